"""Functions of pixels, and their lazy application to a cube."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import dask
import dask.array as da
import numpy as np
import xarray as xr

from daskdeconv.errors import InputError
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.tiling import block_shape

BLOCK_BYTES = 32 * 2**20
SPECTRA = "spectra"  # a key beside the outputs, for the spectra as they were fitted, if the function changed them
SUMMARISED = "summarised"  # another, for what the summary shows of them, if they are on no axis
GATHERED = "gathered"  # and one for a row of sums, which a run adds up over its blocks


@dataclass(frozen=True)
class Group:
    """A group of a store, beside the root. Its outputs have the trailing dimension `dim` there, with `coords`."""

    name: str
    dim: str
    coords: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Output:
    """One variable that a `PixelMap` makes, and how a store keeps it."""

    dtype: str
    dim: str | None = "mz"  # the trailing dimension, or None for one value per pixel
    fill: float = np.nan  # what a pixel holds in a store until it is written
    attrs: Mapping[str, Any] = field(default_factory=dict)
    group: Group | None = None
    compression: Literal["smooth", "sparse", "padded"] = "smooth"  # what the rows are like: see `StoredArray`
    stored_only: bool = False  # a lazy result leaves it out
    written_last: bool = False  # so that a pixel which has this value has all the others


@dataclass(frozen=True)
class PixelMap:
    """A function that treats each pixel on its own, with a description of what it returns.

    `function` takes spectra as (pixels, channels), in which an unmeasured pixel is all NaN, and leaves them
    unchanged. For each name in `outputs` it returns an array or `Entries`, with a row per pixel. It can be pickled.
    """

    function: Callable[[Any], Mapping[str, Any]]
    outputs: Mapping[str, Output]
    axes: Mapping[str, np.ndarray | range]  # the coordinate of each trailing dimension, or a range if it has none
    attrs: Mapping[str, Any] = field(default_factory=dict)  # values that JSON can hold
    takes: str = SPECTRA  # in a pipeline, the name of an earlier output that it takes in place of the spectra
    takes_points: bool = False  # the spectra may also come as `PointLists`

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {dim: axis for dim, axis in self.axes.items() if not isinstance(axis, range)}


def with_whole_spectra(cube: xr.DataArray) -> da.Array:
    """The data of a checked cube as blocks of whole spectra, of bounded size."""
    spectrum_bytes = max(1, cube.shape[-1]) * cube.dtype.itemsize
    tile = None
    if cube.chunks is not None:
        tile = tuple(max(1, *sizes) for sizes in cube.chunks[:-1])
        if len(cube.chunks[-1]) == 1 and math.prod(tile) * spectrum_bytes <= 4 * BLOCK_BYTES:
            return cube.data
    block = block_shape(cube.shape[:-1], BLOCK_BYTES // spectrum_bytes, tile)
    # Asking for the data first would load a lazily opened file.
    return cube.chunk(dict(zip(cube.dims, (*block, -1), strict=True))).data


def _apply(block: np.ndarray, pixel_map: PixelMap) -> tuple[tuple[int, ...], dict[str, Any]]:
    results = pixel_map.function(block.reshape(math.prod(block.shape[:-1]), block.shape[-1]))
    return block.shape[:-1], {name: results[name] for name in pixel_map.outputs}


def _pick(applied: tuple[tuple[int, ...], dict[str, Any]], name: str, dtype_name: str) -> np.ndarray:
    pixels, results = applied
    rows = results[name]
    if isinstance(rows, Entries):
        rows = rows.dense(dtype_name)
    return rows.reshape(pixels + (rows.shape[1:] or (1,)))


def pixel_coords(cube: xr.DataArray, pixel_map: PixelMap) -> dict[Hashable, Any]:
    """The coordinates that pass from a checked cube to the outputs of a map."""
    coords = {name: coord.variable for name, coord in cube.coords.items() if "mz" not in coord.dims}
    if clash := sorted({*map(str, coords), *map(str, cube.dims[:-1])} & {*pixel_map.outputs, *pixel_map.axes}):
        raise InputError(f"The cube has a coordinate {clash[0]!r}, which is a name in the result. Rename it.")
    return coords


def map_pixels(cube: xr.DataArray, pixel_map: PixelMap) -> xr.Dataset:
    """Apply `pixel_map` lazily to a checked cube. Each block passes through it once, for all outputs."""
    pixel_dims = cube.dims[:-1]
    coords = pixel_coords(cube, pixel_map)
    spectra = with_whole_spectra(cube)
    shared = dask.delayed(pixel_map, traverse=False)  # one graph node, however many blocks use it
    results = spectra.map_blocks(_apply, shared, token="fit", meta=np.empty((0,) * cube.ndim, object))

    variables = {}
    for name, output in pixel_map.outputs.items():
        if output.stored_only:
            continue
        dims = (*pixel_dims, output.dim) if output.dim else pixel_dims
        chunks = (*spectra.chunks[:-1], (len(pixel_map.axes[output.dim]) if output.dim else 1,))
        meta = np.empty((0,) * cube.ndim, output.dtype)
        data = results.map_blocks(_pick, name, output.dtype, token=name, chunks=chunks, meta=meta)
        variables[name] = xr.Variable(dims, data if output.dim else data[..., 0], dict(output.attrs))
    return xr.Dataset(variables, coords | pixel_map.coords, {**cube.attrs, **pixel_map.attrs})
