"""An immutable sequence of steps, applied lazily or written to a store."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from daskdeconv.cube.chain import INTENSITY
from daskdeconv.cube.compounds import AMOUNT
from daskdeconv.cube.ions import HEIGHT, images_in
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import decoded
from daskdeconv.io.fs.locations import PathOrUrl, locate
from daskdeconv.io.fs.write_whole import written_whole
from daskdeconv.pipeline import composition
from daskdeconv.pipeline.file import from_toml, provenance, to_toml
from daskdeconv.pipeline.intensity_steps import Apply
from daskdeconv.pipeline.opening import Source
from daskdeconv.pipeline.stages import apply_lazily, stages_of
from daskdeconv.pipeline.step import Step
from daskdeconv.runtime.options import RunOptions

_LARGEST_FILE = 64 * 2**20


@dataclass(frozen=True, init=False, repr=False)
class Pipeline:
    """Steps from `daskdeconv.steps`, in order. `Deconvolve`, `IonImages` and `Deisotope`, if there, come last.

    Examples
    --------
    >>> from daskdeconv import steps
    >>> Pipeline(steps.Crop(2000, 15000), steps.Normalize("tic"))
    Pipeline(Crop(low=2000.0, high=15000.0), Normalize(method='tic'))
    """

    steps: tuple[Step, ...]

    def __init__(self, *steps: Step) -> None:
        composition.check_steps(steps)
        object.__setattr__(self, "steps", steps)

    def __iter__(self) -> Iterator[Step]:
        return iter(self.steps)

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, index: int | slice) -> "Step | Pipeline":
        return Pipeline(*self.steps[index]) if isinstance(index, slice) else self.steps[index]

    def __repr__(self) -> str:
        return f"Pipeline({', '.join(map(repr, self.steps))})"

    def __call__(self, cube: xr.DataArray) -> Any:
        """Let the steps learn what they need from `cube` now, and apply them lazily.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The changed cube, or what `deconvolve`, `ion_images` or `deisotope` returns if the pipeline ends in
            that step. After `Deconvolve`, the Dataset also holds any ion images as ``height``, with the coordinate
            ``feature_mz``, and any compounds as ``amount``, with ``compound_mz`` and ``charge``.

        Examples
        --------
        >>> from daskdeconv import steps
        >>> cube = xr.DataArray([[1.0, 2.0, 3.0, 4.0]], {"mz": [100, 101, 102, 103]}, ("spectrum", "mz"))
        >>> Pipeline(steps.Crop(101, 103))(cube).values
        array([[2., 3., 4.]])
        """
        spectra = PreparedSpectra.of(composition.select_pixels(self.steps, cube))
        result = apply_lazily(stages_of(self.steps, spectra, is_stored=False))
        result = result.assign_attrs(provenance(self.steps))
        if list(result) == [INTENSITY]:
            return result[INTENSITY].assign_attrs(result.attrs)
        if "status" in result:
            return result
        return images_in(result, AMOUNT if AMOUNT in result else HEIGHT)

    def run(
        self,
        source: Source,
        target: PathOrUrl,
        *,
        baseline: bool = True,
        cubes: bool = True,
        overwrite: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        scheduler_file: str | os.PathLike[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        reader_options: Mapping[str, Any] | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Write the outcome of the steps to a zarr store, or finish the store that an earlier call began.

        What the steps learn is stored, and a resumed run uses the same. See `daskdeconv.run` for the parameters.

        Returns
        -------
        xarray.Dataset
            The stored result. Without a fit it holds the changed cube, as ``intensity``. With `IonImages` and no
            `Deconvolve`, it is the store's group ``ions``, or after `Deisotope` its group ``compounds``.

        Examples
        --------
        >>> import tempfile
        >>> from daskdeconv import steps
        >>> cube = xr.DataArray([[1.0, 2.0, 3.0, 4.0]], {"mz": [100, 101, 102, 103]}, ("spectrum", "mz"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     stored = Pipeline(steps.Crop(101, 103)).run(cube, f"{folder}/out.zarr", workers=1, progress=False)
        ...     stored["intensity"].values
        array([[2., 3., 4.]])
        """
        # Importing the cluster takes time that a lazy pipeline need not spend.
        from daskdeconv.pipeline.running import run_steps

        options = RunOptions(
            workers=workers,
            scheduler=scheduler,
            scheduler_file=scheduler_file,
            overwrite=overwrite,
            storage_options=storage_options,
            progress=progress,
        )
        return run_steps(self.steps, source, target, options, reader_options or {}, baseline=baseline, cubes=cubes)

    def save(self, file: PathOrUrl, *, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write the steps to a TOML file, which `Pipeline.load` and ``daskdeconv run --pipeline`` read.

        Examples
        --------
        >>> import tempfile
        >>> from daskdeconv import steps
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Pipeline(steps.Crop(2000, 15000)).save(f"{folder}/recipe.toml")
        ...     Pipeline.load(f"{folder}/recipe.toml")
        Pipeline(Crop(low=2000.0, high=15000.0))
        """
        _check_savable(self.steps)
        with written_whole(locate(file, storage_options)) as (draft,):
            draft.write_text(to_toml(self.steps), encoding="utf-8")

    @classmethod
    def load(cls, file: PathOrUrl, *, storage_options: Mapping[str, Any] | None = None) -> Self:
        """Read a pipeline from a TOML file. No code in the file is run.

        Examples
        --------
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = Path(folder, "recipe.toml")
        ...     _ = file.write_text('version = 1\\n[[steps]]\\nstep = "normalize"\\nmethod = "tic"')
        ...     Pipeline.load(file)
        Pipeline(Normalize(method='tic'))
        """
        location = locate(file, storage_options)
        with location.reading(), location.fs.open(location.path, "rb") as stream:
            content = stream.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise InputError(f"{location} is over {_LARGEST_FILE // 2**20} MB. Give a pipeline file, in TOML.")
        try:
            return cls(*from_toml(decoded(content)))
        except InputError as error:
            raise InputError(f"{location}: {error}") from None


def _check_savable(steps: Sequence[Step]) -> None:
    if not steps:
        raise InputError("This pipeline has no steps to save. Give it at least one.")
    for step in steps:
        if isinstance(step, Apply):
            raise InputError(
                f"The step {step.name} is a function of your own, and a pipeline file holds no code. "
                "Keep this pipeline in a Python script, or save its other steps."
            )
