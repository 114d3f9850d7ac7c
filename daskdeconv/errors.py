"""The errors that callers can catch."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The data, a setting or a location cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import daskdeconv
    >>> try:
    ...     daskdeconv.Settings(snrr=5)
    ... except daskdeconv.InputError as error:
    ...     print(error)
    Settings has no option 'snrr'. Did you mean 'snr'?
    """


class RunError(RuntimeError):
    """A run left its store unfinished, though its input was good.

    Blocks kept failing, the target stopped taking writes, or the scheduler was lost. The message names the cause.
    The finished blocks are kept, and the same call resumes. Ctrl-C raises a `KeyboardInterrupt` instead.

    Examples
    --------
    >>> import tempfile
    >>> import xarray as xr
    >>> import daskdeconv
    >>> def broken(intensity, mz):
    ...     raise ArithmeticError("a bad pixel")
    >>> cube = xr.DataArray([[1.0] * 50], {"mz": range(100, 150)}, ("x", "mz"))
    >>> pipeline = daskdeconv.Pipeline(daskdeconv.steps.Apply(broken))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     try:
    ...         pipeline.run(cube, f"{folder}/out.zarr", workers=1, progress=False)
    ...     except daskdeconv.RunError as error:
    ...         print(str(error).splitlines()[1].strip())
    x 0: ArithmeticError: a bad pixel
    """


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt word, or else all the choices."""
    names = sorted(choices)
    nearest = difflib.get_close_matches(word.lower(), names, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names)}."
