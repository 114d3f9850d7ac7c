"""From spikes on the grid to peaks: Gauss-Newton steps move each apex, while peaks that explain too little go."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.operators.active_set import Spikes
from daskdeconv.model.operators.columns import channels_below, make_columns, project, width_at
from daskdeconv.model.operators.gram import Gram, entry, make_gram, solve
from daskdeconv.model.operators.problem import Problem

# No shape is exact. Beside a peak, this share of its height may be misfit, falling off as a Lorentzian.
_SHAPE_ERROR = 0.11
_TWIN = 6.0  # and this much more for two close peaks of like height, which may be a single wide one
_SHAPE_ERROR_REACH = 4.0  # in FWHM, as are the next three
_MAX_STEP = 0.2
_NEARLY_SETTLED = 0.05
_MERGE_DISTANCE = 0.6
_NEIGHBOURS = 2  # on each side, that may take over from a peak
_MIN_DAMPING = 1e-3
_PATIENCE = 3  # turns, after which less precision will do, and weak peaks go whether they have settled or not
_MAX_STEPS = 100


class _Peaks(NamedTuple):
    apex: np.ndarray
    damping: np.ndarray
    last_step: np.ndarray


@kernel
def first_apexes(mz: np.ndarray, spikes: Spikes) -> np.ndarray:
    """The centre of each pair of adjacent spikes, which is how the grid renders an apex between channels."""
    channels, heights = spikes
    apexes, count, j = np.empty(len(channels)), 0, 0
    while j < len(channels):
        apexes[count] = mz[channels[j]]
        if j + 1 < len(channels) and channels[j + 1] == channels[j] + 1:
            apexes[count] += (mz[channels[j + 1]] - apexes[count]) * heights[j + 1] / (heights[j] + heights[j + 1])
            j += 1
        count, j = count + 1, j + 1
    return apexes[:count]


@kernel
def _own_shares(gram: Gram) -> np.ndarray:
    """For each peak, the squared norm of what its neighbours cannot imitate by changing height and position."""
    count = len(gram.first) // 2
    shares, rows = np.empty(count), np.empty(4 * _NEIGHBOURS + 1, np.int64)
    factor = np.empty((len(rows), len(rows)))
    for peak in range(count):
        size = 0
        for other in range(max(peak - _NEIGHBOURS, 0), min(peak + _NEIGHBOURS + 1, count)):
            if other != peak and gram.first[2 * max(peak, other)] <= 2 * min(peak, other):
                rows[size], rows[size + 1] = 2 * other, 2 * other + 1
                size += 2
        rows[size] = 2 * peak
        for a in range(size + 1):  # the last pivot of a small Cholesky factorisation
            for b in range(a + 1):
                value = entry(gram, rows[a], rows[b]) * (1 + 1e-9 * (a == b))
                for c in range(b):
                    value -= factor[a, c] * factor[b, c]
                factor[a, b] = value * factor[b, b] if b < a else 1 / np.sqrt(max(value, 1e-30))
        shares[peak] = factor[size, size] ** -2
    return shares


@kernel
def _merits(
    gram: Gram, apex: np.ndarray, fwhm: np.ndarray, heights: np.ndarray, least: np.ndarray, shot: float
) -> np.ndarray:
    """How much worse the fit would be without each peak, over what noise or shape error allow. It takes 1 to stay."""
    shares, merits = _own_shares(gram), np.empty(len(apex))
    for j, height in enumerate(heights):
        misfit, beneath = 0.0, 0.0
        for direction in (-1, 1):
            i = j + direction
            while 0 <= i < len(apex) and abs(apex[i] - apex[j]) < _SHAPE_ERROR_REACH * fwhm[j]:
                distance = (apex[i] - apex[j]) / fwhm[j]
                if heights[i] > height:
                    twin = _TWIN * max(height, 0.0) * np.exp2(-4 * distance**2)
                    misfit = max(misfit, _SHAPE_ERROR * (heights[i] + twin) / (1 + distance**2))
                    beneath += heights[i] * np.exp2(-2 * distance**2)
                i += direction
        allowed = max(least[j] ** 2 + shot * beneath, entry(gram, 2 * j, 2 * j) * misfit**2, 1e-300)
        merits[j] = height * np.sqrt(shares[j] / allowed)
    return merits


@kernel
def _weakest(apex: np.ndarray, fwhm: np.ndarray, merits: np.ndarray, steps: np.ndarray, force: bool) -> np.ndarray:
    """The peaks to drop now: only one in each neighbourhood, since its going may save the others."""
    drop = np.zeros(len(apex), np.bool_)
    for j, merit in enumerate(merits):
        if not merit >= 1:
            lowest, settled = True, abs(steps[j]) < _NEARLY_SETTLED
            for i in range(max(j - _NEIGHBOURS, 0), min(j + _NEIGHBOURS + 1, len(apex))):
                if i != j and abs(apex[i] - apex[j]) < 1.5 * fwhm[j]:
                    lowest &= not (merits[i] < merit or drop[i])
                    settled &= abs(steps[i]) < _NEARLY_SETTLED
            drop[j] = lowest and (settled or force or merit < 0.5)
    return drop


@kernel
def _advance(peaks: _Peaks, fwhm: np.ndarray, heights: np.ndarray, steps: np.ndarray, drop: np.ndarray) -> _Peaks:
    """Take the steps, and let each dropped peak pull its nearest neighbour towards their common centre."""
    apex, damping, last_step = peaks
    k, moved = len(apex), apex.copy()
    for j in range(k):
        overshot = abs(steps[j]) > _MAX_STEP or steps[j] * last_step[j] < -0.5 * last_step[j] ** 2
        damping[j] = min(max(10 * damping[j], 0.1), 10.0) if overshot else max(damping[j] / 3, _MIN_DAMPING)
        last_step[j] = min(max(steps[j], -_MAX_STEP), _MAX_STEP)
        moved[j] += last_step[j] * fwhm[j]
    for j in range(k):
        i = j - 1 if j == k - 1 or (j > 0 and apex[j] - apex[j - 1] < apex[j + 1] - apex[j]) else j + 1
        if (
            drop[j]
            and i >= 0
            and abs(apex[i] - apex[j]) < _MERGE_DISTANCE * fwhm[j]
            and heights[i] > abs(heights[j]) / 2
        ):
            share = max(heights[j] / (heights[i] + abs(heights[j])), -0.2)
            moved[i], last_step[i], damping[i] = moved[i] + share * (moved[j] - moved[i]), 0.0, _MIN_DAMPING
    kept = np.flatnonzero(~drop)
    for j in range(1, len(kept)):  # neighbours may have changed places
        while j > 0 and moved[kept[j]] < moved[kept[j - 1]]:
            kept[j], kept[j - 1], j = kept[j - 1], kept[j], j - 1
    return _Peaks(moved[kept], damping[kept], last_step[kept])


@kernel
def refine(
    problem: Problem,
    residual: np.ndarray,
    apexes: np.ndarray,
    threshold: np.ndarray,
    ends: tuple[float, float],
    shot: float,
) -> np.ndarray:
    """The apexes of the significant peaks, between the m/z values `ends`.

    `residual` is `A y`. A peak must lower the sum of squares by the square of its channel's `threshold`, and in
    counts by `shot` more for each unit of height that other peaks have there.
    """
    grid = problem.grid
    peaks = _Peaks(apexes, np.full(len(apexes), _MIN_DAMPING), np.zeros(len(apexes)))
    for turn in range(_MAX_STEPS):
        apex, k = peaks.apex, len(peaks.apex)
        channels = channels_below(grid.mz, apex)
        columns = make_columns(grid, channels, apex, 2)
        gram, ridge = make_gram(problem.filter, columns), np.zeros(2 * k)
        for j in range(k):
            ridge[2 * j] = 1e-9 * entry(gram, 2 * j, 2 * j)
            ridge[2 * j + 1] = peaks.damping[j] * entry(gram, 2 * j + 1, 2 * j + 1)
        solution = solve(gram, np.arange(2 * k), ridge, project(columns, residual))

        fwhm, heights, steps, least, moving = np.empty(k), np.empty(k), np.zeros(k), threshold[channels], False
        slack = 0.1 if turn < _PATIENCE else 0.3
        for j in range(k):
            fwhm[j], heights[j] = width_at(grid.mz, grid.fwhm, channels[j], apex[j]), solution[2 * j]
            if heights[j] > 0:
                steps[j] = solution[2 * j + 1] / heights[j]
                steps[j] = min(max(steps[j], (ends[0] - apex[j]) / fwhm[j]), (ends[1] - apex[j]) / fwhm[j])
                # A step within the noise is not worth another turn.
                moving |= abs(steps[j]) > max(1e-3, slack * least[j] / (heights[j] * problem.norms[channels[j]]))
        drop = _weakest(
            apex, fwhm, _merits(gram, apex, fwhm, heights, least, shot), steps, turn >= _PATIENCE or not moving
        )
        peaks = _advance(peaks, fwhm, heights, steps, drop)
        if not drop.any() and (not moving or turn >= 4 * _PATIENCE):
            break
    return peaks.apex
