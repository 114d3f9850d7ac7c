"""Everything about a fit that does not depend on the pixel, built once per process and shared between threads."""

import threading
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model.compiled import kernel
from daskdeconv.model.operators.baseline import Filter, Walk, even_walk, make_filter
from daskdeconv.model.operators.columns import TILE, PeakGrid, Tiles, make_columns, make_grid, make_tiles
from daskdeconv.model.operators.gram import make_gram
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Settings

_CACHED_PROBLEMS = 3
_LOCK = threading.Lock()


class Problem(NamedTuple):
    """The matrices of the fit on channels, where every peak has the instrument's width."""

    grid: PeakGrid
    walk: Walk
    filter: Filter
    tiles: Tiles
    norms: np.ndarray  # per channel: the root of Q's diagonal entry


@kernel
def _column_norms(grid: PeakGrid, filter: Filter) -> np.ndarray:
    n = len(grid.mz)
    norms = np.empty(n)
    for lane in range(min(n, TILE * TILE)):  # far apart, so that no time goes into overlaps
        channels = np.arange(lane, n, TILE * TILE)
        gram = make_gram(filter, make_columns(grid, channels, grid.mz[channels]))
        for j, channel in enumerate(channels):
            norms[channel] = np.sqrt(max(gram.near[gram.diagonal[j]], 1e-30))
    return norms


@lru_cache(_CACHED_PROBLEMS)
def _cached_problem(axis: bytes, settings: Settings) -> Problem:
    if settings.mu is None or settings.shape is None:
        raise InputError("These settings are not resolved. Pass them through estimate first.")
    mz = np.frombuffer(axis).copy()
    grid = make_grid(mz, fwhm_at(settings, mz), settings.shape)
    walk = even_walk(len(mz), settings.mu, settings.order, settings.boundary != "free")
    if settings.zero_baseline:
        walk = walk._replace(order=0, pinned=False)
    filter = make_filter(walk, np.ones(len(mz)))
    return Problem(grid, walk, filter, make_tiles(grid), _column_norms(grid, filter))


def matrix_settings(settings: Settings) -> Settings:
    """Only the settings that shape the matrices, so that a cache serves all that share them."""
    boundary: Literal["free", "pinned"] = "free" if settings.boundary == "free" else "pinned"
    shared = settings.model_dump(include={"fwhm", "shape", "mu", "order", "zero_baseline"})
    return Settings(**shared, boundary=boundary)


def problem_for(mz: np.ndarray, settings: Settings) -> Problem:
    with _LOCK:
        return _cached_problem(np.asarray(mz, np.float64).tobytes(), matrix_settings(settings))
