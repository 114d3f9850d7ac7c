"""A bounded sample of a cube's spectra, which is the same however the cube is chunked or transposed."""

from collections.abc import Iterator

import dask
import dask.array as da
import numpy as np
import xarray as xr

_SAMPLE_VALUES = 4_000_000
_MAX_SPECTRA = 128
_MIN_SPECTRA = 4
_RUN = 8  # neighbouring pixels are read together, which costs no more than one of them
_MAX_TRIES = 12
_MAX_FRUITLESS_TRIES = 100  # a small section on a large slide takes finding
GOLDEN_RATIO = (5**0.5 - 1) / 2


def _draws(pixels: int, wanted: int) -> Iterator[np.ndarray]:
    """Batches of flat pixel indices, each spread evenly over the cube, and no two with a pixel in common."""
    if pixels <= wanted:
        yield np.arange(pixels)
        return
    runs, per_draw, drawn = -(-pixels // _RUN), max(wanted // _RUN, 1), np.empty(0, int)
    for turn in range(_MAX_FRUITLESS_TRIES):
        # Steps of the golden ratio never fall into step with the rows of an image.
        fractions = (0.5 + GOLDEN_RATIO * np.arange(turn * per_draw, (turn + 1) * per_draw)) % 1
        fresh = np.setdiff1d((fractions * runs).astype(int), drawn)
        drawn = np.r_[drawn, fresh]
        indices = (fresh[:, np.newaxis] * _RUN + np.arange(_RUN)).ravel()
        yield indices[indices < pixels]


def _read(cube: xr.DataArray, pixels: np.ndarray) -> np.ndarray:
    """The spectra at rising flat indices, as one slice for each stretch along the last pixel dimension."""
    shape = cube.shape[:-1]
    if not shape:
        return cube.values[np.newaxis]
    stretches = np.split(pixels, np.flatnonzero((np.diff(pixels) > 1) | (pixels[1:] % shape[-1] == 0)) + 1)
    parts = []
    for stretch in stretches:
        *outer, first = (int(index) for index in np.unravel_index(stretch[0], shape))
        part = cube.variable[(*outer, slice(first, first + len(stretch)))].data
        parts.append(part.map_blocks(np.array, meta=part._meta) if isinstance(part, da.Array) else part)
    return np.concatenate(dask.compute(*parts))


def sample_spectra(cube: xr.DataArray) -> np.ndarray:
    """Measured spectra of a checked cube, as (spectra, channels). There may be none."""
    cube = cube.transpose(*sorted(cube.dims[:-1], key=str, reverse=True), "mz")  # as (z, y, x), whatever its order
    channels = cube.sizes["mz"]
    wanted = int(np.clip(_SAMPLE_VALUES // channels, _MIN_SPECTRA, _MAX_SPECTRA))
    found = [np.empty((0, channels), cube.dtype)]
    for tries, pixels in enumerate(_draws(cube.size // channels, wanted), 1):
        if len(pixels):
            spectra = _read(cube, pixels)
            found.append(spectra[~np.isnan(spectra).all(axis=1)])
        if sum(map(len, found)) >= (wanted / 2 if tries < _MAX_TRIES else 1):
            break
    return np.concatenate(found)[:wanted]
