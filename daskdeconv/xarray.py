"""Importing this module adds the accessor ``.deconv`` to xarray's DataArray and Dataset.

Its methods are the package's functions, by the same names, with the object as their first argument.
"""

from functools import partial, update_wrapper
from typing import Any

import xarray as xr

import daskdeconv

__all__: list[str] = []


class _Accessor:
    _functions: tuple[str, ...]

    def __init__(self, owner: xr.DataArray | xr.Dataset) -> None:
        self._owner = owner

    def __getattr__(self, name: str) -> Any:
        # Looked up on use, so that this import loads neither the solver nor the plotting library.
        if name not in self._functions:
            raise AttributeError(f"This .deconv has no method {name!r}. It has: {', '.join(self._functions)}.")
        function = getattr(daskdeconv, name)
        method = update_wrapper(partial(function, self._owner), function)
        del method.__wrapped__  # or the signature would show the first argument
        return method

    def __dir__(self) -> list[str]:
        return list(self._functions)


@xr.register_dataarray_accessor("deconv")
class _CubeAccessor(_Accessor):
    """daskdeconv's functions of a cube, or of ion images."""

    _functions = (
        "convert",
        "deconvolve",
        "estimate",
        "export",
        "ion_images",
        "preview",
        "run",
        "select_smoothing",
        "whittaker",
    )


@xr.register_dataset_accessor("deconv")
class _ResultAccessor(_Accessor):
    """daskdeconv's functions of a result."""

    _functions = ("export", "peak_table", "write_report")
