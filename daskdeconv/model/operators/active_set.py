"""The two stages of Picaud et al. (2018), solved to the optimum by a block active-set method.

Both minimise `x'(Q + ridge)x / 2 - (c - penalty)'x` over `x >= 0`. Each round adds many columns at once, then
solves on the support, which costs time in proportion to its size.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.operators.baseline import Filter, subtract_baseline
from daskdeconv.model.operators.columns import (
    TILE,
    Columns,
    PeakGrid,
    correlate,
    correlate_within,
    make_columns,
    project,
    without_peaks,
)
from daskdeconv.model.operators.gram import Gram, entry, make_gram, solve
from daskdeconv.model.operators.problem import Problem
from daskdeconv.model.operators.reductions import largest

TOLERANCE = 1e-11  # of the largest |c|: a smaller gradient adds no column
CONVERGED = 1e-7  # the largest KKT residual that counts as the optimum
_MIN_SCALE = 1e-3  # spectra are scaled to a range of 1, so a smaller c says that there is next to no peak
_MAX_ROUNDS = 500
_FIRST_LOCAL = 2  # the rounds after which local ones pay: most changes are over, and none cycles
_LAST_LOCAL = 8
_LOCAL_ROUNDS = 30
_FEW_COLUMNS = 120  # for which the safe step is quick enough
_MAX_SETBACKS = 3
_NEIGHBOURLY = 0.1  # the correlation above which columns share a ratio test


class Spikes(NamedTuple):
    channels: np.ndarray
    heights: np.ndarray


@kernel
def residual_of(filter: Filter, y: np.ndarray, columns: Columns, heights: np.ndarray) -> np.ndarray:
    """`A (y - L heights)`: what neither the peaks nor the baseline explain."""
    rest = without_peaks(y, columns, heights)
    subtract_baseline(filter, rest)
    return rest


@kernel
def _share_steps(gram: Gram, rows: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The smallest limit among each row and the rows that resemble it."""
    steps = limits.copy()
    for j, row in enumerate(rows):
        if limits[j] <= 1:
            for direction in (-1, 1):
                i = j + direction
                while 0 <= i < len(rows):
                    other = rows[i]
                    shared = entry(gram, row, other)
                    if shared <= _NEIGHBOURLY * gram.near[gram.diagonal[row]]:
                        break
                    steps[i] = min(steps[i], limits[j])
                    i += direction
    return steps


@kernel
def _descend(gram: Gram, rows: np.ndarray, ridge: float, rhs: np.ndarray, x: np.ndarray, safe: bool) -> np.ndarray:
    """Move `x` to the optimum on a subset of `rows` on which it is positive, and return that subset.

    Each neighbourhood steps towards the solution until one of its own heights reaches zero. That is quick, but
    may raise the objective. If `safe`, all take the same step, as in Lawson and Hanson's method, which cannot.
    """
    rows = rows.copy()
    ridges = np.full(len(x), ridge)
    while True:
        z = solve(gram, rows, ridges, rhs)
        limits = np.full(len(rows), 2.0)
        shortest = 2.0
        for j, row in enumerate(rows):
            if not z[j] > 0:
                limits[j] = x[row] / (x[row] - z[j]) if x[row] > 0 and z[j] <= 0 else 0.0
                shortest = min(shortest, limits[j])
        if shortest > 1:
            for j, row in enumerate(rows):
                x[row] = z[j]
            return rows
        steps = np.full(len(rows), shortest) if safe else _share_steps(gram, rows, limits)
        kept = 0
        for j, row in enumerate(rows):
            if limits[j] <= min(steps[j], 1.0):
                x[row] = 0.0
                continue
            if steps[j] > 0:
                x[row] += min(steps[j], 1.0) * (z[j] - x[row])
            rows[kept] = row
            kept += 1
        rows = rows[:kept]


@inlined
def _is_local_maximum(values: np.ndarray, at: int) -> bool:
    return (at == 0 or values[at] > values[at - 1]) and (at == len(values) - 1 or values[at] >= values[at + 1])


@kernel
def _enlarge(spikes: Spikes, gradient: np.ndarray, least: float) -> Spikes:
    """Add spikes of no height where the gradient exceeds `least`: at its local maxima, and beside present spikes.

    An apex between two channels needs both, so a maximum brings its better neighbour.
    """
    n = len(gradient)
    chosen = np.zeros(n + 1, np.bool_)
    for channel in spikes.channels:
        chosen[channel] = True
        for beside in (max(channel - 1, 0), min(channel + 1, n - 1)):
            chosen[beside] |= gradient[beside] > least
    for at in range(n):
        if gradient[at] > least and _is_local_maximum(gradient, at) and not chosen[at]:
            left = max(at - 1, 0)
            right = min(at + 1, n - 1)
            better = left if gradient[left] > gradient[right] else right
            chosen[better] |= gradient[better] > least
            chosen[at] = True
    channels = np.flatnonzero(chosen)
    heights = np.zeros(len(channels))
    j = 0
    for channel, height in zip(spikes.channels, spikes.heights):  # noqa: B905  (numba has no strict)
        while channels[j] != channel:
            j += 1
        heights[j] = height
    return Spikes(channels, heights)


@inlined
def _scale_of(c: np.ndarray) -> float:
    return max(largest(c, True), _MIN_SCALE)


@kernel
def _unsettled_tiles(grid: PeakGrid, spikes: Spikes) -> np.ndarray:
    """Per tile: whether a spike that has just been added reaches into it."""
    unsettled = np.zeros(-(-len(grid.mz) // TILE), np.bool_)
    for j, channel in enumerate(spikes.channels):
        if spikes.heights[j] == 0:
            unsettled[grid.start[channel] // TILE : (grid.stop[channel] - 1) // TILE + 1].fill(True)
    return unsettled


@kernel
def _settle_locally(
    problem: Problem, rest: np.ndarray, penalty: np.ndarray, ridge: float, spikes: Spikes, least: float
) -> Spikes:
    """Rounds that revisit only the regions that still change, and hold the others. `rest` is `y - L x`."""
    grid = problem.grid
    gradient = np.empty(len(rest))
    for _ in range(_LOCAL_ROUNDS):
        unsettled = _unsettled_tiles(grid, spikes)
        moving = np.flatnonzero(unsettled[spikes.channels // TILE])
        if not len(moving):
            break
        channels = spikes.channels[moving]
        x = spikes.heights[moving]
        columns = make_columns(grid, channels, grid.mz[channels])
        rest = without_peaks(rest, columns, -x)
        rhs = project(columns, residual_of(problem.filter, rest, columns, np.zeros(len(x)))) - penalty[channels]
        safe = len(x) < _FEW_COLUMNS
        _descend(make_gram(problem.filter, columns), np.arange(len(x)), ridge, rhs, x, safe)
        products = correlate_within(grid, problem.tiles, residual_of(problem.filter, rest, columns, x), unsettled)
        rest = without_peaks(rest, columns, x)
        for at in range(len(gradient)):
            gradient[at] = products[at] - penalty[at]
        for j, channel in enumerate(channels):
            spikes.heights[moving[j]] = x[j]
            gradient[channel] *= x[j] == 0
        kept = np.flatnonzero(spikes.heights)
        spikes = _enlarge(Spikes(spikes.channels[kept], spikes.heights[kept]), gradient, least)
    return spikes


@kernel
def stage_one(problem: Problem, y: np.ndarray, penalty: np.ndarray, ridge: float) -> tuple[Spikes, float]:
    """The optimum over all channels, and its KKT residual relative to the largest |c|."""
    grid = problem.grid
    residual = y.copy()
    subtract_baseline(problem.filter, residual)
    c = correlate(grid, problem.tiles, residual)
    scale = _scale_of(c)
    spikes = _enlarge(Spikes(np.empty(0, np.int64), np.empty(0)), c - penalty, TOLERANCE * scale)
    gradient = np.zeros(len(c))
    setbacks = 0
    violation = np.inf
    comparable = False
    for iteration in range(_MAX_ROUNDS):
        channels, before = spikes
        columns = make_columns(grid, channels, grid.mz[channels])
        x = before.copy()
        rhs = np.empty(len(channels))
        slopes = np.empty(len(channels))
        for j, channel in enumerate(channels):
            rhs[j] = c[channel] - penalty[channel]
            slopes[j] = gradient[channel]
        gram = make_gram(problem.filter, columns)
        rows = _descend(gram, np.arange(len(x)), ridge, rhs, x, setbacks >= _MAX_SETBACKS)
        spikes = Spikes(channels[rows], x[rows])

        gradient = correlate(grid, problem.tiles, residual_of(problem.filter, y, columns, x))
        for at in range(len(gradient)):
            gradient[at] -= penalty[at]
        gain = 0.0
        on_support = 0.0
        moved = False
        for j, channel in enumerate(channels):
            gradient[channel] -= ridge * x[j]
            gain += (x[j] - before[j]) * (slopes[j] + gradient[channel])  # twice the fall of the objective
            moved |= (x[j] > 0) != (before[j] > 0)
            if x[j] > 0:
                on_support = max(on_support, abs(gradient[channel]))
                gradient[channel] = 0.0
        off_support = largest(gradient, False)
        violation = max(on_support, off_support) / scale
        least = max(TOLERANCE * scale, 2 * on_support)  # below the solve's own error, the gradient is noise
        if off_support <= least or (setbacks >= _MAX_SETBACKS and not moved):
            break
        setbacks += comparable and gain <= 0
        spikes = _enlarge(spikes, gradient, least)
        comparable = not _FIRST_LOCAL <= iteration < _LAST_LOCAL  # or else `gradient` will not be that of `spikes`
        if not comparable:
            spikes = _settle_locally(problem, without_peaks(y, columns, x), penalty, ridge, spikes, least)
    rows = np.flatnonzero(spikes.heights)
    return Spikes(spikes.channels[rows], spikes.heights[rows]), violation


@kernel
def local_maxima(spikes: Spikes) -> np.ndarray:
    """The paper's support: the channels whose spike is as high as both neighbours, and higher than one."""
    channels, heights = spikes
    kept = np.zeros(len(channels), np.bool_)
    for j, channel in enumerate(channels):
        left = heights[j - 1] if j > 0 and channels[j - 1] == channel - 1 else 0.0
        right = heights[j + 1] if j + 1 < len(channels) and channels[j + 1] == channel + 1 else 0.0
        kept[j] = heights[j] >= max(left, right) and heights[j] > min(left, right)
    return channels[kept]


@kernel
def stage_two(filter: Filter, y: np.ndarray, columns: Columns, gram: Gram) -> tuple[np.ndarray, np.ndarray, float]:
    """The non-negative heights of `columns` with no penalty, the residual, and the relative KKT residual."""
    k = len(columns.start)
    x = np.zeros(k)
    free = np.ones(k, np.bool_)
    residual = residual_of(filter, y, columns, x)
    c = project(columns, residual)
    scale = _scale_of(c)
    violation = 0.0
    for attempt in range(_MAX_ROUNDS):
        _descend(gram, np.flatnonzero(free), 0.0, c, x, attempt > 2 * _MAX_SETBACKS)
        residual = residual_of(filter, y, columns, x)
        gradient = project(columns, residual)
        on_support = 0.0
        off_support = 0.0
        for j in range(k):
            if x[j] > 0:
                on_support = max(on_support, abs(gradient[j]))
            else:
                off_support = max(off_support, gradient[j])
        violation = max(on_support, off_support) / scale
        least = max(TOLERANCE * scale, 2 * on_support)
        if off_support <= least:
            break
        for j in range(k):
            free[j] = x[j] > 0 or gradient[j] > least
    return x, residual, violation


@kernel
def without_baseline(gram: Gram, c: np.ndarray) -> np.ndarray:
    """The heights of stage two where there is no baseline, so that `Q` is a band and the spectrum is not needed."""
    x = np.zeros(len(c))
    gradient = c.copy()
    least = TOLERANCE * largest(c, True)
    coupled = np.empty(len(c), np.int64)
    overlapping = 0
    for j in range(len(c)):
        if gram.first[j] < j or (j + 1 < len(c) and gram.first[j + 1] <= j):
            coupled[overlapping] = j
            overlapping += 1
        elif c[j] > least:
            x[j] = c[j] / gram.near[gram.diagonal[j]]
    for attempt in range(_MAX_ROUNDS):
        rows = np.empty(overlapping, np.int64)
        count = entering = 0
        for j in coupled[:overlapping]:
            rows[count] = j
            count += x[j] > 0 or gradient[j] > least
            entering += x[j] == 0 and gradient[j] > least
        if not entering:
            break
        _descend(gram, rows[:count], 0.0, c, x, attempt > 2 * _MAX_SETBACKS)
        gradient = c.copy()
        for j in coupled[:overlapping]:
            for i in range(gram.first[j], j):
                gradient[j] -= entry(gram, j, i) * x[i]
                gradient[i] -= entry(gram, j, i) * x[j]
    return x
