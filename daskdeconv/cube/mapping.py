"""Functions of pixels, and their lazy application to a cube."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from daskdeconv.errors import InputError

BLOCK_BYTES = 32 * 2**20
SPECTRA = "spectra"  # a key beside the outputs, for the spectra as they were fitted, if the function changed them


@dataclass(frozen=True)
class Output:
    """One variable that a `PixelMap` makes."""

    dtype: str
    dim: str | None = "mz"  # the trailing dimension, or None for one value per pixel
    fill: float = np.nan  # what a pixel holds in a store until it is written
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class PixelMap:
    """A function that treats each pixel on its own, with a description of what it returns.

    `function` takes spectra as (pixels, channels), in which an unmeasured pixel is all NaN, and leaves them
    unchanged. For each name in `outputs` it returns an array with a row per pixel. It can be pickled.
    """

    function: Callable[[np.ndarray], Mapping[str, np.ndarray]]
    outputs: Mapping[str, Output]
    axes: Mapping[str, np.ndarray]  # the coordinate of each trailing dimension
    attrs: Mapping[str, Any] = field(default_factory=dict)  # values that JSON can hold

    def apply(self, block: np.ndarray) -> dict[str, np.ndarray]:
        """The outputs for a block with any number of leading dimensions."""
        rows = self.function(block.reshape(-1, block.shape[-1]))
        return {name: rows[name].reshape(block.shape[:-1] + rows[name].shape[1:]) for name in self.outputs}


def with_whole_spectra(cube: xr.DataArray) -> da.Array:
    """The data of a checked cube as blocks of whole spectra, of bounded size."""
    chunks = dict.fromkeys(range(cube.ndim - 1), "auto") | {cube.ndim - 1: -1}
    if cube.chunks is None:  # asking for the data would load a lazily opened file
        sizes = da.core.normalize_chunks(tuple(chunks.values()), cube.shape, limit=BLOCK_BYTES, dtype=cube.dtype)
        return cube.chunk(dict(zip(cube.dims, sizes, strict=True))).data
    data = cube.data
    if data.numblocks[-1] > 1 or np.prod(data.chunksize) * data.itemsize > 4 * BLOCK_BYTES:
        return data.rechunk(chunks, block_size_limit=BLOCK_BYTES)
    return data


def _apply(block: np.ndarray, pixel_map: PixelMap) -> dict[str, np.ndarray]:
    return pixel_map.apply(block)


def _pick(results: dict[str, np.ndarray], name: str, ndim: int) -> np.ndarray:
    values = results[name]
    return values if values.ndim == ndim else values[..., np.newaxis]


def pixel_coords(cube: xr.DataArray, pixel_map: PixelMap) -> dict[Hashable, Any]:
    """The coordinates that pass from a checked cube to the outputs of a map."""
    coords = {name: coord.variable for name, coord in cube.coords.items() if "mz" not in coord.dims}
    if clash := sorted({*map(str, coords), *map(str, cube.dims[:-1])} & {*pixel_map.outputs, *pixel_map.axes}):
        raise InputError(f"The cube has a coordinate {clash[0]!r}, which is a name in the result. Rename it.")
    return coords


def map_pixels(cube: xr.DataArray, pixel_map: PixelMap) -> xr.Dataset:
    """Apply `pixel_map` lazily to a checked cube. Each block passes through it once, for all outputs."""
    pixel_dims, coords = cube.dims[:-1], pixel_coords(cube, pixel_map)
    spectra = with_whole_spectra(cube)
    shared = dask.delayed(pixel_map, traverse=False)  # one graph node, however many blocks use it
    results = spectra.map_blocks(_apply, shared, token="fit", meta=np.empty((0,) * cube.ndim, object))

    variables = {}
    for name, output in pixel_map.outputs.items():
        dims = (*pixel_dims, output.dim) if output.dim else pixel_dims
        chunks = (*spectra.chunks[:-1], (len(pixel_map.axes[output.dim]) if output.dim else 1,))
        meta = np.empty((0,) * cube.ndim, output.dtype)
        data = results.map_blocks(_pick, name, cube.ndim, token=name, chunks=chunks, meta=meta)
        variables[name] = xr.Variable(dims, data if output.dim else data[..., 0], dict(output.attrs))
    return xr.Dataset(variables, coords | dict(pixel_map.axes), {**cube.attrs, **pixel_map.attrs})
