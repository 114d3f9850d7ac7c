"""The amount of each compound in each pixel, by non-negative least squares.

Envelopes overlap only their neighbours, so their Gram matrix is banded, and so is that of many pixels in a row. One
banded solve then serves a whole block, at a cost that is linear in pixels and in features.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.optimize import nnls
from scipy.sparse.csgraph import connected_components

from daskdeconv.model.compounds.envelopes import Envelope

_MOST_EXCHANGES = 12
_BATCH_VALUES = 2**18


def pattern_matrix(envelopes: Sequence[Envelope], features: int) -> sparse.csr_array:
    """The heights that a unit of each compound gives, as (compounds, features)."""
    starts = np.cumsum([0, *(len(each.features) for each in envelopes)])
    shares = np.concatenate([np.empty(0), *(each.shares for each in envelopes)])
    columns = np.concatenate([np.empty(0, int), *(each.features for each in envelopes)])
    return sparse.csr_array((shares, columns, starts), shape=(len(envelopes), features))


def fit_amounts(heights: np.ndarray, patterns: sparse.csr_array) -> np.ndarray:
    """The amounts as (pixels, compounds). A compound is NaN where a feature that bears on it is not finite."""
    gram = patterns @ patterns.T
    count, cluster = connected_components(gram, directed=False)
    projections = np.asarray(heights, float) @ patterns.T
    pixel, compound = np.nonzero(~np.isfinite(projections))
    projections[pixel, compound] = 0
    unknown = np.zeros((len(heights), count), bool)
    unknown[pixel, cluster[compound]] = True

    amounts = np.maximum(projections / gram.diagonal(), 0)
    by_cluster = np.argsort(cluster, kind="stable")  # which keeps the band narrow
    coupled = by_cluster[np.bincount(cluster)[cluster[by_cluster]] > 1]
    if len(coupled):
        gram = gram[coupled][:, coupled]
        step = max(_BATCH_VALUES // len(coupled), 1)
        for start in range(0, len(heights), step):
            batch = slice(start, start + step)
            amounts[batch, coupled] = _solve_nonnegative(gram, projections[batch, coupled])
    amounts[unknown[:, cluster]] = np.nan
    return amounts.astype(np.float32)


def _solve_nonnegative(gram: sparse.csr_array, projections: np.ndarray) -> np.ndarray:
    """Block principal pivoting: every amount that is on the wrong side of its bound changes sides at once."""
    rows, columns = gram.nonzero()
    bands = np.array([np.pad(gram.diagonal(-band), (0, band)) for band in range((rows - columns).max() + 1)])
    rounding = 1e-12 * np.abs(projections).max(axis=1, keepdims=True)
    amounts = np.zeros_like(projections)
    free = projections > 0
    pending = np.arange(len(projections))
    for _ in range(_MOST_EXCHANGES):
        solved = _solve_free(bands, projections[pending], free[pending])
        amounts[pending] = solved
        descent = projections[pending] - solved @ gram
        wrong = np.where(free[pending], solved < 0, descent > rounding[pending])
        free[pending] ^= wrong
        pending = pending[wrong.any(axis=1)]
        if not len(pending):
            return amounts
    # Exchanges can cycle, though rarely. Lawson and Hanson's method cannot.
    factor = np.linalg.cholesky(gram.toarray())
    for pixel in pending:
        amounts[pixel] = nnls(factor.T, np.linalg.solve(factor, projections[pixel]))[0]
    return amounts


def _solve_free(bands: np.ndarray, projections: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The least-squares amounts where `free`, with the others held at zero."""
    flat = free.ravel()
    system = np.tile(bands, len(free))
    for band in range(1, len(bands)):
        system[band, :-band] *= flat[:-band] & flat[band:]
    return solveh_banded(system, projections.ravel() * flat, lower=True, check_finite=False).reshape(free.shape)
