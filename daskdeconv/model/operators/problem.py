"""Everything about a fit that does not depend on the pixel, built once per process and shared between threads."""

import threading
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model.compiled import kernel
from daskdeconv.model.limits import sigma_in_channels
from daskdeconv.model.operators.baseline import Filter, make_filter
from daskdeconv.model.operators.columns import TILE, Grid, Tiles, make_columns, make_grid, make_tiles
from daskdeconv.model.operators.gram import make_gram
from daskdeconv.model.shapes import FWHM_PER_SIGMA, fwhm_at
from daskdeconv.settings import Settings, Shape

_TYPICAL_BINNED_SIGMA = 1.1
_LEAST_BINNED_SIGMA = 0.92
_MIN_BINS = 256  # a short spectrum is quick anyway, and needs all its channels to tell its noise
_BINNED_REACH = 0.8  # a search needs less of the tails than the final heights do
_CACHED_PROBLEMS = 6  # a fit uses one on the channels and one on bins
_LOCK = threading.Lock()


class Problem(NamedTuple):
    """The matrices of the fit, on an axis whose channels are the means of `binning` channels of the spectrum."""

    grid: Grid
    filter: Filter
    tiles: Tiles
    norms: np.ndarray  # per channel: the root of Q's diagonal entry
    sigma: np.ndarray  # per channel: the peak's sigma, in channels
    samples: np.ndarray  # channels about one sigma apart
    binning: int


class Signal(NamedTuple):
    """One spectrum on a problem's axis."""

    y: np.ndarray
    observed: np.ndarray
    residual: np.ndarray  # A y
    c: np.ndarray  # L' A y


@kernel
def _column_norms(grid: Grid, filter: Filter) -> np.ndarray:
    n = len(grid.mz)
    norms = np.empty(n)
    for lane in range(min(n, TILE * TILE)):  # far apart, so that no time goes into overlaps
        channels = np.arange(lane, n, TILE * TILE)
        gram = make_gram(filter, make_columns(grid, channels, grid.mz[channels], 1))
        for j, channel in enumerate(channels):
            norms[channel] = np.sqrt(max(gram.near[gram.diagonal[j]], 1e-30))
    return norms


def bin_size(mz: np.ndarray, settings: Settings) -> int:
    """How many channels can be averaged, with next to no loss, to search for peaks that are refined afterwards."""
    steps = np.diff(mz)
    if not (settings.refine and settings.debias) or np.abs(np.diff(np.log(steps))).max() > np.log(1.5):
        return 1
    sharpest_flank = 2 * min(1, tail := (settings.shape or Shape()).tail) / (1 + tail)
    sigma = sigma_in_channels(mz, fwhm_at(settings, mz)) * sharpest_flank**0.5
    size = min(np.median(sigma) / _TYPICAL_BINNED_SIGMA, sigma.min() / _LEAST_BINNED_SIGMA, len(mz) / _MIN_BINS)
    return max(1, int(size))


@lru_cache(_CACHED_PROBLEMS)
def _cached_problem(axis: bytes, settings: Settings, binning: int, searched: bool) -> Problem:
    if settings.mu is None or settings.shape is None:
        raise InputError("These settings are not resolved. Pass them through estimate first.")
    mz = np.frombuffer(axis)
    mz = mz[: len(mz) // binning * binning].reshape(-1, binning).mean(axis=1)
    blur = FWHM_PER_SIGMA * np.gradient(mz) * np.sqrt((1 - binning**-2) / 12)  # what averaging adds to the width
    grid = make_grid(mz, np.hypot(fwhm_at(settings, mz), blur), settings.shape, 1.0 if binning == 1 else _BINNED_REACH)
    mu = settings.mu / binning ** (2 * settings.order)
    filter = make_filter(np.ones(len(mz), bool), mu, settings.order, settings.boundary != "free")
    tiles = make_tiles(grid) if searched else make_tiles(grid, budget=0)
    norms = _column_norms(grid, filter) if searched else np.empty(0)
    sigma = sigma_in_channels(mz, grid.fwhm)
    samples = np.unique(np.cumsum(1 / sigma).astype(int), return_index=True)[1]
    return Problem(grid, filter, tiles, norms, sigma, samples, binning)


def problem_for(mz: np.ndarray, settings: Settings, binning: int = 1, *, searched: bool = True) -> Problem:
    """The shared problem. Unless it is `searched` for peaks, it goes without the tables that only a search needs."""
    boundary: Literal["free", "pinned"] = "free" if settings.boundary == "free" else "pinned"
    matrices = Settings(
        fwhm=settings.fwhm, shape=settings.shape, mu=settings.mu, order=settings.order, boundary=boundary
    )
    with _LOCK:
        return _cached_problem(np.asarray(mz, np.float64).tobytes(), matrices, binning, searched)
