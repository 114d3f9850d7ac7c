"""A bounded sample of a cube's spectra, which is the same however the cube is chunked or transposed.

Only where very few pixels are measured does it matter whether the cube still has its file's index of them.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from daskdeconv.cube.points import PointReader, compute_parts, is_centroided, map_points, pixel_reader, point_reader
from daskdeconv.numerics.point_lists import PointLists, Rows, are_measured, as_point_lists
from daskdeconv.numerics.sampling import golden_steps

_SAMPLE_VALUES = 4_000_000
_VALUES_PER_POINT = 8  # a point takes the room of about this many, once it has its zeros around it again
_MAX_SPECTRA = 128
_MIN_SPECTRA = 4
RUN = 8  # neighbouring pixels are read together, which costs no more than one of them
_MAX_TRIES = 12  # before the measured pixels are looked for
_MAX_DRAWS = 100
_MOSTLY_ZEROS = 0.75

Convert = Callable[[Any], Rows]  # from rows to as many rows, of any length


class Sample(NamedTuple):
    pixels: dict[Hashable, np.ndarray]  # the position of each row along each leading dimension
    rows: Any  # as `convert` gives them


def _draws(pixels: int, wanted: int, run: int) -> Iterator[np.ndarray]:
    """Batches of flat pixel indices, each spread evenly over the cube, and no two with a pixel in common."""
    if pixels <= wanted:
        yield np.arange(pixels)
        return
    runs = -(-pixels // run)
    per_draw = max(wanted // run, 1)
    drawn = np.empty(0, int)
    for turn in range(_MAX_DRAWS):
        fractions = golden_steps(turn * per_draw, (turn + 1) * per_draw, 0.5)
        fresh = np.setdiff1d((fractions * runs).astype(int), drawn)
        drawn = np.r_[drawn, fresh]
        indices = (fresh[:, np.newaxis] * run + np.arange(run)).ravel()
        yield indices[indices < pixels]


def _stacked(parts: Sequence[Any]) -> Rows:
    return PointLists.joined(parts) if isinstance(parts[0], PointLists) else np.concatenate(parts)


def _read(cube: xr.DataArray, pixels: np.ndarray, convert: Convert) -> Rows:
    """The spectra at rising flat indices, as one slice for each stretch along the last pixel dimension."""
    shape = cube.shape[:-1]
    if not shape:
        return convert(cube.values[np.newaxis])
    stretches = np.split(pixels, np.flatnonzero((np.diff(pixels) > 1) | (pixels[1:] % shape[-1] == 0)) + 1)
    parts = []
    for stretch in stretches:
        *outer, first = (int(index) for index in np.unravel_index(stretch[0], shape))
        parts.append(cube.variable[(*outer, slice(first, first + len(stretch)))].data)
    if not isinstance(parts[0], da.Array):
        return _stacked([convert(part) for part in parts])
    # As one array, since dask goes through the whole cube's graph for each that it is given.
    rows = da.concatenate(parts).rechunk({1: -1}, method="tasks")
    shared = dask.delayed(convert, traverse=False)
    return _stacked(dask.compute(*map(shared, rows.to_delayed().ravel())))


def _gathered(
    draws: Iterator[np.ndarray], read: Callable[[np.ndarray], Rows], wanted: int, enough: float
) -> tuple[np.ndarray, Rows]:
    """The measured pixels of as many `draws` as it takes to get `enough`, and their rows."""
    indices = []
    found = []
    for pixels in filter(len, draws):
        rows = read(pixels)
        measured = are_measured(rows)
        indices.append(pixels[measured])
        found.append(rows[measured])
        if sum(map(len, found)) >= enough:
            break
    return np.concatenate(indices)[:wanted], _stacked(found)[:wanted]


def _measured_pixels(cube: xr.DataArray, reader: PointReader | None) -> np.ndarray:
    """Their flat indices. Unless the cube has an index of them, it is read whole."""
    if reader:
        return np.unique(reader.places)
    return np.flatnonzero(cube.variable.notnull().any(cube.dims[-1]).values)


def sample_pixels(
    cube: xr.DataArray, wanted: int, convert: Convert = np.array, *, takes_points: bool = False, run: int = RUN
) -> Sample:
    """Up to `wanted` measured pixels as rows. Each is converted where it is read, and left out if that gives NaN.

    If `convert` takes `PointLists` too, the pixels are read as those where they can be.
    """
    dims = sorted(cube.dims[:-1], key=str, reverse=True)  # as (z, y, x), whatever the cube's order
    cube = cube.transpose(*dims, ...)
    reader = pixel_reader(cube, as_points=takes_points)

    def read(pixels: np.ndarray) -> Rows:
        return _stacked(compute_parts(map_points(reader, pixels, convert))) if reader else _read(cube, pixels, convert)

    everywhere = cube.size // cube.shape[-1]
    indices, rows = _gathered(islice(_draws(everywhere, wanted, run), _MAX_TRIES), read, wanted, wanted / 2)
    if len(indices) < wanted / 2 and everywhere > wanted:  # small regions on a large slide, or a step that drops most
        if not reader and not len(indices):
            indices, rows = _gathered(_draws(everywhere, wanted, run), read, wanted, 1)
        if (reader or not len(indices)) and len(measured := _measured_pixels(cube, reader)):
            draws = (measured[draw] for draw in _draws(len(measured), wanted, run))
            indices, rows = _gathered(draws, read, wanted, wanted / 2)
    places = np.unravel_index(indices, cube.shape[:-1]) if dims else ()
    return Sample(dict(zip(dims, places, strict=True)), rows)


def _wanted(values_per_spectrum: float) -> int:
    return int(np.clip(_SAMPLE_VALUES // max(values_per_spectrum, 1), _MIN_SPECTRA, _MAX_SPECTRA))


def sample_spectra(cube: xr.DataArray) -> np.ndarray:
    """Measured spectra of a checked cube, as (spectra, channels). There may be none."""
    wanted = _wanted(cube.sizes["mz"])
    if (reader := point_reader(cube)) and not reader.is_centroided:
        return sample_pixels(cube, wanted, as_point_lists, takes_points=True).rows.dense()
    return sample_pixels(cube, wanted).rows


def sample_points(cube: xr.DataArray, convert: Callable[[Rows], PointLists] = as_point_lists) -> PointLists:
    """As `sample_spectra`, but bounded by the points that are not zero. So a long, empty axis costs no spectra."""
    wanted = _wanted(cube.sizes["mz"]) if not is_centroided(cube) else _MAX_SPECTRA
    few = sample_pixels(cube, wanted, convert, takes_points=True).rows
    if not is_sparse(few) or (more := _wanted(_VALUES_PER_POINT * len(few.value) / len(few))) <= wanted:
        return few
    return sample_pixels(cube, more, convert, takes_points=True).rows


def is_sparse(sample: PointLists) -> bool:
    """Whether profile spectra are mostly zeros."""
    most_points = (1 - _MOSTLY_ZEROS) * len(sample) * (sample.channels or 0)
    return len(sample.value) < most_points and bool(sample.is_finite.any())


def sample_for_settings(cube: xr.DataArray) -> Rows:
    """The spectra that the settings of a checked cube are learned from."""
    if point_reader(cube) is None:
        dense = sample_spectra(cube)
        if np.count_nonzero(dense) >= (1 - _MOSTLY_ZEROS) * dense.size:
            return dense
    return sample_points(cube)
