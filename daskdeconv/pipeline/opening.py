"""The source of a run: a cube, or the place to open one from."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskdeconv.errors import InputError, suggest
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.sources import open_cube, read_source

Source = PathOrUrl | Sequence[PathOrUrl] | xr.DataArray


def source_cube(
    source: Source | Location,
    storage_options: Mapping[str, Any] | None,
    options: Mapping[str, Any],
    *,
    as_peak_lists: bool,
) -> tuple[xr.DataArray, Location | None, Sequence[str]]:
    """The cube, where its first file is, and what was assumed of it.

    With `as_peak_lists`, centroids need no common axis.
    """
    if isinstance(source, xr.DataArray | xr.Dataset | np.ndarray):
        if options:
            raise InputError("reader_options apply to files, and the source is a cube. Give them to open_cube.")
        return source, None, ()  # type: ignore[return-value]
    known = inspect.signature(open_cube).parameters.keys() - {"source", "storage_options"}
    for name in sorted(options.keys() - known):
        raise InputError(f"There is no reader option {name!r}. {suggest(name, known)}")
    opened = read_source(source, as_peak_lists=as_peak_lists, storage_options=storage_options, **options)
    first = source if isinstance(source, str) or not isinstance(source, Sequence) else source[0]
    return opened.cube, locate(first, storage_options), opened.notes
