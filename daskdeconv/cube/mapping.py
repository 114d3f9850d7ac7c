"""Functions of pixels, and their lazy application to a cube."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr

from daskdeconv.cube.block import Block
from daskdeconv.errors import InputError
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.numerics.sums import Sums, add_sums
from daskdeconv.numerics.tiling import block_shape

BLOCK_BYTES = 32 * 2**20
SUMS = "sums"  # a key beside the outputs, for what is added up over all blocks
SPECTRA = "spectra"  # another, for what the summary shows of the spectra

Learned = dict[str, Any]  # numpy arrays, and what JSON can hold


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
    gives_way: bool = False  # to a coordinate of the cube that has its name


class Findings(NamedTuple):
    """What the sums over all pixels show."""

    notes: tuple[str, ...] = ()  # which a run says at its end
    warnings: tuple[str, ...] = ()
    attrs: Mapping[str, Any] = {}  # of the outputs' groups in a store
    about_list: tuple[str, ...] = ()  # warnings of listed m/z, which matter only if a user gave the list


def no_findings(sums: Sums) -> Findings:
    return Findings()


@dataclass(frozen=True)
class PixelMap:
    """A function that treats each pixel on its own, with a description of what it returns.

    `function` leaves its block unchanged. For each name in `outputs` it returns an array or `Entries`, with a row per
    pixel, and under `SUMS` whatever is to be added up. It can be pickled.
    """

    function: Callable[[Block], Mapping[str, Any]]
    outputs: Mapping[str, Output]
    axes: Mapping[str, np.ndarray | range]  # the coordinate of each trailing dimension, or a range if it has none
    attrs: Mapping[str, Any] = field(default_factory=dict)  # values that JSON can hold
    takes_points: bool = False  # the spectra may also come as `PointLists`
    prepare: Callable[[Rows], Block] = Block.of  # the steps before it
    findings: Callable[[Sums], Findings] = no_findings

    def __call__(self, rows: Rows) -> dict[str, Any]:
        """From spectra as they were read, of which a dense one that was not measured is all NaN."""
        block = self.prepare(rows)
        results = {SPECTRA: block.spectra, **self.function(block)}
        return results | {SUMS: add_sums(block.sums, results.get(SUMS, {}))}

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {dim: axis for dim, axis in self.axes.items() if not isinstance(axis, range)}

    def without(self, names: Collection[Hashable]) -> Self:
        return replace(self, outputs={name: output for name, output in self.outputs.items() if name not in names})

    def beside(self, cube: xr.DataArray) -> Self:
        """Without the outputs that give way to a coordinate of the cube."""
        return self.without([name for name, output in self.outputs.items() if output.gives_way and name in cube.coords])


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
    results = pixel_map(block.reshape(math.prod(block.shape[:-1]), block.shape[-1]))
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
    pixel_map = pixel_map.beside(cube)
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
