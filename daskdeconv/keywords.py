"""The fields of `Settings` as the keywords of a function, for editors and for `help`."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, Literal, TypedDict, TypeVar

from numpy.typing import ArrayLike

from daskdeconv.settings import Settings, Shape

Function = TypeVar("Function", bound=Callable[..., Any])

_PLACEHOLDER = "**options"


class SettingsKeywords(TypedDict, total=False):
    """What static tools see of `Settings`, as `**options: Unpack[SettingsKeywords]`. A test holds the two together."""

    fwhm: ArrayLike | None
    resolution: float | None
    shape: Shape | str | None
    snr: float
    lambda1: float | None
    lambda2: float
    mu: float | None
    order: Literal[1, 2]
    boundary: Literal["free", "pinned"] | tuple[float, float]
    min_height: float
    debias: bool
    refine: bool
    width_scatter: float | None
    tail_scatter: float | None
    shape_error: float | None
    shot_noise: float | None
    noise_colour: float | None
    zero_baseline: bool | None


def describe_settings() -> str:
    """Every setting, as the entries of a numpydoc section."""
    indent = " " * 4
    entries = (
        f"{name}\n{textwrap.fill(str(field.description), 116, initial_indent=indent, subsequent_indent=indent)}"
        for name, field in Settings.model_fields.items()
    )
    return "\n".join(entries)


def takes_settings(function: Function) -> Function:
    """Show each setting in the signature of `function`, and in its docstring in place of the line ``**options``."""
    signature = inspect.signature(function)
    named = [parameter for parameter in signature.parameters.values() if parameter.kind != parameter.VAR_KEYWORD]
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in Settings()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=named + keywords)  # type: ignore[attr-defined]
    if function.__doc__:
        function.__doc__ = inspect.cleandoc(function.__doc__).replace(
            f"\n{_PLACEHOLDER}\n", f"\n{describe_settings()}\n"
        )
    return function
