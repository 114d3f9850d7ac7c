"""A bounded sample of a cube's spectra, which is the same however the cube is chunked or transposed."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from daskdeconv.numerics.sampling import golden_steps

_SAMPLE_VALUES = 4_000_000
_MAX_SPECTRA = 128
_MIN_SPECTRA = 4
_RUN = 8  # neighbouring pixels are read together, which costs no more than one of them
_MAX_TRIES = 12
_MAX_FRUITLESS_TRIES = 100  # a small section on a large slide takes finding

Convert = Callable[[np.ndarray], np.ndarray]  # from rows to as many rows, of any length


class Sample(NamedTuple):
    pixels: dict[Hashable, np.ndarray]  # the position of each row along each leading dimension
    rows: np.ndarray


def _draws(pixels: int, wanted: int) -> Iterator[np.ndarray]:
    """Batches of flat pixel indices, each spread evenly over the cube, and no two with a pixel in common."""
    if pixels <= wanted:
        yield np.arange(pixels)
        return
    runs = -(-pixels // _RUN)
    per_draw = max(wanted // _RUN, 1)
    drawn = np.empty(0, int)
    for turn in range(_MAX_FRUITLESS_TRIES):
        fractions = golden_steps(turn * per_draw, (turn + 1) * per_draw, 0.5)
        fresh = np.setdiff1d((fractions * runs).astype(int), drawn)
        drawn = np.r_[drawn, fresh]
        indices = (fresh[:, np.newaxis] * _RUN + np.arange(_RUN)).ravel()
        yield indices[indices < pixels]


def _read(cube: xr.DataArray, pixels: np.ndarray, convert: Convert) -> np.ndarray:
    """The spectra at rising flat indices, as one slice for each stretch along the last pixel dimension."""
    shape = cube.shape[:-1]
    if not shape:
        return convert(cube.values[np.newaxis])
    stretches = np.split(pixels, np.flatnonzero((np.diff(pixels) > 1) | (pixels[1:] % shape[-1] == 0)) + 1)
    shared = dask.delayed(convert, traverse=False)
    parts = []
    for stretch in stretches:
        *outer, first = (int(index) for index in np.unravel_index(stretch[0], shape))
        part = cube.variable[(*outer, slice(first, first + len(stretch)))].data
        parts.append(shared(part) if isinstance(part, da.Array) else convert(part))
    return np.concatenate(dask.compute(*parts))


def sample_pixels(cube: xr.DataArray, wanted: int, convert: Convert = np.array) -> Sample:
    """Up to `wanted` measured pixels as rows. Each is converted where it is read, and left out if that gives NaN."""
    dims = sorted(cube.dims[:-1], key=str, reverse=True)  # as (z, y, x), whatever the cube's order
    cube = cube.transpose(*dims, ...)
    indices = []
    found = []
    for tries, pixels in enumerate(_draws(cube.size // cube.shape[-1], wanted), 1):
        if len(pixels):
            rows = _read(cube, pixels, convert)
            measured = ~np.isnan(rows).all(axis=1)
            indices.append(pixels[measured])
            found.append(rows[measured])
        if sum(map(len, found)) >= (wanted / 2 if tries < _MAX_TRIES else 1):
            break
    places = np.unravel_index(np.concatenate(indices)[:wanted], cube.shape[:-1]) if dims else ()
    return Sample(dict(zip(dims, places, strict=True)), np.concatenate(found)[:wanted])


def sample_spectra(cube: xr.DataArray) -> np.ndarray:
    """Measured spectra of a checked cube, as (spectra, channels). There may be none."""
    return sample_pixels(cube, int(np.clip(_SAMPLE_VALUES // cube.sizes["mz"], _MIN_SPECTRA, _MAX_SPECTRA))).rows
