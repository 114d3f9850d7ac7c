"""Cubes that can also be read as lists of points, and functions of such lists."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskdeconv.numerics.point_lists import POINT_READER, Rows

POINTS_PER_TASK = 2**20
_FEWEST_TASKS = 4


class PointReader(Protocol):
    """Reads the pixels of a cube at the cost of their points. `open_cube` leaves one in the cube's encoding."""

    @property
    def array_name(self) -> str:
        """Of the dask array that has the same spectra."""

    @property
    def axis(self) -> Any:
        """What every `part` is called with. It is large, so a graph should hold it once."""

    @property
    def is_centroided(self) -> bool: ...

    @property
    def typical_points(self) -> int: ...

    @property
    def most_points(self) -> int: ...

    @property
    def places(self) -> np.ndarray:
        """The flat index of each spectrum, rising."""

    @property
    def expands(self) -> bool:
        """Whether it gives dense rows, and no points."""

    def expanding(self) -> Self: ...

    def has_axis(self, mz: np.ndarray) -> bool: ...

    def part(self, pixels: np.ndarray) -> Callable[[Any], Rows]:
        """What reads the pixels at some flat indices. It is small, and can be pickled."""

    def only(self, kept: np.ndarray, array_name: str) -> Self:
        """The reader of the array in which just the `kept` pixels, by flat index, are measured."""


def is_centroided(cube: xr.DataArray | xr.Dataset) -> bool:
    return cube.attrs.get("spectrum_type") == "centroid"


def point_reader(cube: xr.DataArray) -> PointReader | None:
    """The reader of a cube that can be read as points."""
    reader = _reader(cube)
    return None if reader is None or reader.expands else reader


def pixel_reader(cube: xr.DataArray, *, as_points: bool) -> PointReader | None:
    """What reads some pixels without the rest of their chunks: as points if those are wanted and to be had."""
    reader = _reader(cube)
    return reader if as_points or reader is None else reader.expanding()


def _reader(cube: xr.DataArray) -> PointReader | None:
    """None if the cube has been changed since it was opened."""
    reader = cube.encoding.get(POINT_READER)
    if reader is None or cube.chunks is None or cube.data.name != reader.array_name or cube.dims[-1] != "mz":
        return None
    if reader.is_centroided != is_centroided(cube) or not reader.has_axis(cube["mz"].values):
        return None
    return reader


def with_reader_of(source: xr.DataArray, masked: xr.DataArray, kept: xr.Variable) -> xr.DataArray:
    """`masked`, which has just the `kept` pixels of `source`, as a cube that can still be read as points."""
    if reader := _reader(source):
        flat = kept.set_dims(dict(zip(source.dims[:-1], source.shape, strict=False))).values.ravel()
        masked.encoding = masked.encoding | {POINT_READER: reader.only(flat, masked.data.name)}
    return masked


def _call(function: Callable[[Rows], Any], read: Callable[[Any], Rows], axis: Any) -> Any:
    return function(read(axis))


def map_points(reader: PointReader, pixels: np.ndarray, function: Callable[[Rows], Any]) -> list[Delayed]:
    """`function` of the pixels at some flat indices, a bounded part at a time."""
    tasks = max(_FEWEST_TASKS, math.ceil(len(pixels) * reader.typical_points / POINTS_PER_TASK))
    shared = dask.delayed(function, traverse=False)
    axis = dask.delayed(reader.axis, traverse=False)
    parts = (reader.part(part) for part in np.array_split(pixels, min(tasks, len(pixels))))
    return [dask.delayed(_call)(shared, dask.delayed(part, traverse=False), axis) for part in parts]


def compute_parts(parts: Sequence[Delayed]) -> tuple[Any, ...]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # a long axis has no other way to travel
        return dask.compute(*parts)
