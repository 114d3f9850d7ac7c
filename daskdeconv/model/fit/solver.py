"""The whole fit of a batch of spectra, in one compiled call."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.fit.search import Rules, search
from daskdeconv.model.limits import MAX_INTENSITY, MAX_MISSING
from daskdeconv.model.operators.active_set import CONVERGED, residual_of, stage_two
from daskdeconv.model.operators.baseline import Filter, baseline_across_gaps, make_filter
from daskdeconv.model.operators.columns import Grid, channels_below, make_columns, without_peaks
from daskdeconv.model.operators.gram import make_gram
from daskdeconv.model.operators.problem import Problem
from daskdeconv.model.operators.reductions import dot, largest
from daskdeconv.model.result import Status

# A smaller KKT residual is all rounding, which differs between processors and would make equal results unequal.
_ROUNDING = 1e-13


class Solution(NamedTuple):
    """The fit of one spectrum, but for its baseline."""

    status: int
    channels: np.ndarray  # the nearest to each apex
    apexes: np.ndarray
    heights: np.ndarray
    snr: np.ndarray
    noise: float
    residual_rms: float
    kkt_residual: float


class _Scaled(NamedTuple):
    """A spectrum as `(measured - line) / scale`, and zero where it is missing. The line joins the pins, if any."""

    y: np.ndarray
    observed: np.ndarray
    missing: int
    filter: Filter
    scale: float
    intercept: float
    slope: float


@kernel
def _status_of(spectrum: np.ndarray) -> int:
    missing, unusable = 0, 0
    for t in range(len(spectrum)):
        missing, unusable = missing + np.isnan(spectrum[t]), unusable + (abs(spectrum[t]) > MAX_INTENSITY)
    if missing == len(spectrum):
        return Status.NOT_MEASURED.value
    return Status.INVALID.value if unusable or missing > MAX_MISSING * len(spectrum) else Status.SOLVED.value


@kernel
def _scaled(filter: Filter, spectrum: np.ndarray, pins: np.ndarray) -> _Scaled:
    n = len(spectrum)
    y, observed, count = np.empty(n), np.empty(n, np.bool_), 0
    for t in range(n):
        observed[t] = not np.isnan(spectrum[t])
        count += observed[t]
    if count < n:
        filter = make_filter(observed, filter.mu, filter.order, filter.pinned)
    intercept, slope = (pins[0], (pins[1] - pins[0]) / (n - 1)) if filter.pinned else (spectrum[observed.argmax()], 0.0)
    for t in range(n):
        y[t] = spectrum[t] - (intercept + slope * t) if observed[t] else 0.0
    scale = largest(y, True)
    if scale < 1e-300:
        scale = max(abs(intercept), 1e-300)
    inverse = 1 / scale
    for t in range(n):
        y[t] *= inverse
    return _Scaled(y, observed, n - count, filter, scale, intercept, slope)


@kernel
def _nearest_channels(mz: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    channels = channels_below(mz, apexes)
    for j, below in enumerate(channels):
        channels[j] += below + 1 < len(mz) and mz[below + 1] - apexes[j] < apexes[j] - mz[below]
    return channels


@kernel
def _one_per_channel(mz: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    channels, merged, count = _nearest_channels(mz, apexes), np.empty(len(apexes)), 0
    for j, apex in enumerate(apexes):
        if j > 0 and channels[j] == channels[j - 1]:
            merged[count - 1] = (merged[count - 1] + apex) / 2
        else:
            merged[count], count = apex, count + 1
    return merged[:count]


@kernel
def _finish(
    grid: Grid, scaled: _Scaled, rules: Rules, apexes: np.ndarray, heights: np.ndarray, baseline: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The peaks that are tall enough with their final heights, the residual, and the KKT residual of stage two."""
    y, observed, filter = scaled.y, scaled.observed, scaled.filter
    violation = 0.0
    while True:
        columns = make_columns(grid, channels_below(grid.mz, apexes), apexes, 1)
        if rules.debias:
            heights, residual, violation = stage_two(filter, y, columns, make_gram(filter, columns))
        else:
            residual = residual_of(filter, y, columns, heights)
        kept = np.flatnonzero(heights >= max(rules.min_height, 1e-300))
        if len(kept) == np.count_nonzero(heights):
            break
        apexes, heights = apexes[kept], heights[kept]

    rest = without_peaks(y, columns, heights)
    if not scaled.missing:
        for t in range(len(y)):
            rest[t] -= residual[t]
    else:
        rest = baseline_across_gaps(filter, rest, observed)
    for t in range(len(y)):
        baseline[t] = rest[t] * scaled.scale + (scaled.intercept + scaled.slope * t)
    return apexes[kept], heights[kept], residual, violation


@kernel
def _fit(
    whole: Problem, binned: Problem, rules: Rules, spectrum: np.ndarray, pins: np.ndarray, baseline: np.ndarray
) -> Solution:
    scaled, mz = _scaled(whole.filter, spectrum, pins), whole.grid.mz
    scale = scaled.scale
    rules = Rules(rules.snr, rules.lambda1 / scale, rules.lambda2, rules.min_height / scale, rules.debias, rules.refine)
    problem = binned
    if scaled.missing:  # a mean of channels with one missing would be biased on a peak's flank
        problem = Problem(
            whole.grid, scaled.filter, whole.tiles, whole.norms, whole.sigma, whole.samples, whole.binning
        )
    found = search(whole, problem, rules, spectrum * (1 / scale), scaled.y, scaled.observed)
    apexes, heights, residual, violation = _finish(
        whole.grid, scaled, rules, _one_per_channel(mz, found.apexes), found.heights, baseline
    )

    channels, snr = _nearest_channels(mz, apexes), np.empty(len(apexes))
    for j, channel in enumerate(channels):
        at = min(channel // problem.binning, len(found.noise) - 1)
        snr[j], heights[j] = heights[j] * problem.norms[at] / found.noise[at], heights[j] * scale
    violation = max(violation, found.kkt_residual, _ROUNDING)
    status = Status.SOLVED.value if violation <= CONVERGED else Status.NOT_CONVERGED.value
    noise = found.noise.sum() / len(found.noise) * np.sqrt(problem.binning) * scale
    rms = np.sqrt(dot(residual, residual) / (len(mz) - scaled.missing)) * scale
    return Solution(status, channels, apexes, heights, snr, noise, rms, violation)


@kernel
def fit_batch(
    whole: Problem, binned: Problem, rules: Rules, spectra: np.ndarray, pins: np.ndarray, baselines: np.ndarray
) -> list[Solution]:
    """Fit each of `spectra`, and write its baseline to `baselines`."""
    solutions = []
    for row in range(len(spectra)):
        status, none = _status_of(spectra[row]), np.empty(0)
        if status == Status.SOLVED.value:
            solutions.append(_fit(whole, binned, rules, spectra[row], pins[row], baselines[row]))
        else:
            baselines[row].fill(np.nan)
            solutions.append(Solution(status, np.empty(0, np.int64), none, none, none, np.nan, np.nan, np.nan))
    return solutions


@kernel
def heights_batch(problem: Problem, apexes: np.ndarray, spectra: np.ndarray, pins: np.ndarray) -> np.ndarray:
    """Stage two on the same rising `apexes` in each of `spectra`. NaN where it cannot be solved."""
    columns = make_columns(problem.grid, channels_below(problem.grid.mz, apexes), apexes, 1)
    shared, heights = make_gram(problem.filter, columns), np.full((len(spectra), len(apexes)), np.nan)
    for row in range(len(spectra)):
        if _status_of(spectra[row]) == Status.SOLVED.value:
            scaled = _scaled(problem.filter, spectra[row], pins[row])
            gram = make_gram(scaled.filter, columns) if scaled.missing else shared
            x, _, violation = stage_two(scaled.filter, scaled.y, columns, gram)
            for j in range(len(x)):
                heights[row, j] = x[j] * scaled.scale if violation <= CONVERGED else np.nan
    return heights
