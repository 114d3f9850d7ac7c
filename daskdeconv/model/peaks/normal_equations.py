"""The normal equations of a group of peaks, and their solution.

A peak's four parameters fill one set of `Lanes`, so the matrix is handled in blocks of four columns. Only its upper
triangle counts. The group's offset is eliminated first, and has no column.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.lanes import LANES, load, multiply_add, repeated, store, totals
from daskdeconv.model.peaks.templates import PEAK
from daskdeconv.model.peaks.window import MAX_BINS

MAX_PEAKS = 8
OFFSET = LANES * MAX_PEAKS  # the rows of a workspace that follow those of the parameters
RESIDUAL = OFFSET + 1


class Workspace(NamedTuple):
    rows: np.ndarray  # the weighted derivative by each parameter, then by the offset, and then the weighted residual
    normal: np.ndarray  # their products with the parameters' rows. After `solve` the upper triangle is D L'.
    step: np.ndarray
    inverse_pivots: np.ndarray
    previous: np.ndarray  # the peaks before the step


@kernel
def make_workspace() -> Workspace:
    rows = np.zeros((RESIDUAL + 1, MAX_BINS))
    normal = np.zeros((RESIDUAL + 1, OFFSET))
    return Workspace(rows, normal, np.zeros(OFFSET), np.zeros(OFFSET), np.zeros(MAX_PEAKS, PEAK))


@inlined
def _multiply_pair(work: Workspace, row: int, first: int, bins: int) -> None:
    """One block of `row` and of the next, which share their loads."""
    rows = work.rows
    a = b = c = d = e = f = g = h = repeated(0.0)
    for t in range(0, bins, LANES):
        upper = load(rows, row, t)
        lower = load(rows, row + 1, t)
        a = multiply_add(upper, load(rows, first, t), a)
        b = multiply_add(upper, load(rows, first + 1, t), b)
        c = multiply_add(upper, load(rows, first + 2, t), c)
        d = multiply_add(upper, load(rows, first + 3, t), d)
        e = multiply_add(lower, load(rows, first, t), e)
        f = multiply_add(lower, load(rows, first + 1, t), f)
        g = multiply_add(lower, load(rows, first + 2, t), g)
        h = multiply_add(lower, load(rows, first + 3, t), h)
    store(work.normal, row, first, totals(a, b, c, d))
    store(work.normal, row + 1, first, totals(e, f, g, h))


@inlined
def multiply_rows(work: Workspace, size: int, bins: int) -> None:
    """Fill the normal matrix of `size` parameters from the rows, which are so many `bins` long."""
    for first in range(0, size, LANES):
        for row in range(0, first + LANES, 2):
            _multiply_pair(work, row, first, bins)
        _multiply_pair(work, OFFSET, first, bins)


@inlined
def _eliminate(normal: np.ndarray, pivot: int, inverse: float, first: int, size: int, right_side: float) -> None:
    """Take the row `pivot` out of the rows from `first` on, and out of the right-hand side."""
    for block in range(first // LANES * LANES, size, LANES):
        scaled = load(normal, pivot, block) * -inverse
        for row in range(first, block + LANES):
            factor = normal[np.uint64(pivot), np.uint64(row)]
            store(normal, row, block, multiply_add(factor, scaled, load(normal, row, block)))
        store(normal, RESIDUAL, block, multiply_add(right_side, scaled, load(normal, RESIDUAL, block)))


@inlined
def solve(work: Workspace, size: int, offset_precision: float, pull: float, damping: float) -> float:
    """Find the step by an LDL' factorisation, and return the fall in the cost that it promises.

    `pull` is the offset's own right-hand side.
    """
    normal = work.normal
    step = work.step
    inverses = work.inverse_pivots
    for pivot in range(size):
        i = np.uint64(pivot)
        step[i] = normal[i, i]  # kept here until its turn
    _eliminate(normal, OFFSET, 1 / (offset_precision * (1 + damping)), 0, size, pull)
    gain = pull**2 / offset_precision * (1 / (1 + damping) - 1)  # the cost has the best offset already
    for pivot in range(size):
        i = np.uint64(pivot)
        diagonal = step[i]
        inverse = 1 / max(normal[i, i] + damping * diagonal, 1e-12 * diagonal + 1e-300)
        right_side = normal[RESIDUAL, i]
        inverses[i] = inverse
        step[i] = right_side
        gain += right_side**2 * inverse
        _eliminate(normal, pivot, inverse, pivot + 1, size, right_side)
    for pivot in range(size - 1, -1, -1):
        i = np.uint64(pivot)
        step[i] *= inverses[i]
        for row in range(i):
            step[row] -= normal[row, i] * step[i]
    return gain
