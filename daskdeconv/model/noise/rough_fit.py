"""A quick, greedy fit, good enough to take the peaks out of a spectrum so that its noise can be seen."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.operators.active_set import residual_of
from daskdeconv.model.operators.columns import channels_below, make_columns, project
from daskdeconv.model.operators.gram import entry, make_gram, solve
from daskdeconv.model.operators.problem import Problem, Signal

_MAX_STEP = 0.15  # in FWHM, as is the next
_LEAST_DISTANCE = 0.25
_DAMPING = 1e-4
_HYSTERESIS = 0.8
_CLEAR = 1.3  # a new peak nearer to the bar than this makes no difference to the noise


class RoughFit(NamedTuple):
    apexes: np.ndarray
    channels: np.ndarray
    heights: np.ndarray
    residual: np.ndarray


@kernel
def _summits(problem: Problem, c: np.ndarray, bar: np.ndarray) -> np.ndarray:
    """The m/z of each summit of `c` that clears the bar, from a parabola through it."""
    mz, norms, n = problem.grid.mz, problem.norms, len(c)
    summits, count = np.empty(n), 0
    for t in range(n):
        if c[t] > bar[t] * norms[t]:
            left, right = max(t - 1, 0), min(t + 1, n - 1)
            if c[left] <= c[t] >= c[right]:
                shift = (c[right] - c[left]) / (2 * c[t] - c[left] - c[right] + 1e-300) if left < t < right else 0.0
                summits[count], count = mz[t] + shift * (mz[right] - mz[left]) / 4, count + 1
    return summits[:count]


@kernel
def revised_apexes(problem: Problem, fit: RoughFit, c: np.ndarray, bar: np.ndarray) -> tuple[np.ndarray, int]:
    """The apexes of `fit` that still clear the bar, with new ones from `c`; and how many changes matter."""
    summits, k = _summits(problem, c, bar), len(fit.apexes)
    channels = channels_below(problem.grid.mz, summits)
    merged, count, old, new, changes = np.empty(k + len(summits)), 0, 0, 0, 0
    while old < k or new < len(summits):
        is_new = old == k or (new < len(summits) and summits[new] < fit.apexes[old])
        apex, channel = (summits[new], channels[new]) if is_new else (fit.apexes[old], fit.channels[old])
        kept = is_new or fit.heights[old] * problem.norms[channel] > _HYSTERESIS * bar[channel]
        kept &= count == 0 or apex - merged[count - 1] > _LEAST_DISTANCE * problem.grid.fwhm[channel]
        merged[count] = apex
        changes += kept and c[channel] > _CLEAR * bar[channel] * problem.norms[channel] if is_new else not kept
        count, old, new = count + kept, old + (not is_new), new + is_new
    return merged[:count], changes


@kernel
def rough_fit(problem: Problem, signal: Signal, apexes: np.ndarray) -> RoughFit:
    """One Gauss-Newton step in all heights and positions."""
    grid, k = problem.grid, len(apexes)
    channels = channels_below(grid.mz, apexes)
    columns = make_columns(grid, channels, apexes, 2)
    gram, ridge = make_gram(problem.filter, columns), np.empty(2 * k)
    for j in range(2 * k):
        ridge[j] = _DAMPING * entry(gram, j, j) * (1 if j % 2 else 1e-3)
    solution = solve(gram, np.arange(2 * k), ridge, project(columns, signal.residual))
    moved, heights = np.empty(k), np.empty(k)
    for j in range(k):
        heights[j] = solution[2 * j]
        step = min(max(solution[2 * j + 1] / heights[j], -_MAX_STEP), _MAX_STEP) if heights[j] > 0 else 0.0
        moved[j] = min(max(apexes[j] + step * grid.fwhm[channels[j]], grid.mz[0]), grid.mz[-1])
    return RoughFit(moved, channels, heights, residual_of(problem.filter, signal.y, columns, solution))
