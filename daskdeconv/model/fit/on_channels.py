"""The paper's method: a fit on all channels, with the instrument's width and even weights."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.fit.solver import ROUNDING, Solution
from daskdeconv.model.operators.active_set import (
    CONVERGED,
    local_maxima,
    residual_of,
    stage_one,
    stage_two,
)
from daskdeconv.model.operators.baseline import Walk, make_filter, smooth
from daskdeconv.model.operators.columns import make_columns, without_peaks
from daskdeconv.model.operators.gram import make_gram
from daskdeconv.model.operators.problem import Problem
from daskdeconv.model.operators.reductions import largest
from daskdeconv.model.peaks.templates import PEAK
from daskdeconv.model.result import Status
from daskdeconv.settings import Settings


class _Centred(NamedTuple):
    """A spectrum as `(measured - line) / scale`, and zero where it is missing. The line joins the pins, if any."""

    y: np.ndarray
    weights: np.ndarray  # 1, or 0 where it is missing
    scale: float
    intercept: float
    slope: float


@kernel
def _centred(walk: Walk, spectrum: np.ndarray, pins: np.ndarray) -> _Centred:
    n = len(spectrum)
    y = np.empty(n)
    weights = np.empty(n)
    for t in range(n):
        weights[t] = not np.isnan(spectrum[t])
    intercept = slope = 0.0
    if walk.pinned:
        intercept = pins[0]
        slope = (pins[1] - pins[0]) / (n - 1)
    elif walk.order:
        first = 0
        while not weights[first]:
            first += 1
        intercept = spectrum[first]
    for t in range(n):
        y[t] = spectrum[t] - (intercept + slope * t) if weights[t] else 0.0
    scale = largest(y, True)
    if scale < 1e-300:
        scale = max(abs(intercept), 1e-300)
    for t in range(n):
        y[t] *= 1 / scale
    return _Centred(y, weights, scale, intercept, slope)


def solve_as_published(
    problem: Problem,
    settings: Settings,
    spectrum: np.ndarray,
    pins: np.ndarray,
    noise: np.ndarray,
    baseline: np.ndarray,
) -> Solution:
    """The two stages of Picaud et al., given the `noise` in each channel. The `baseline` is written."""
    grid = problem.grid
    y, weights, scale, intercept, slope = _centred(problem.walk, spectrum, pins)
    if not weights.all():
        problem = problem._replace(filter=make_filter(problem.walk, weights))
    penalty = settings.snr * noise * problem.norms if settings.lambda1 is None else np.full(len(y), settings.lambda1)
    spikes, first_violation = stage_one(problem, y, penalty / scale, settings.lambda2)
    channels = local_maxima(spikes) if settings.debias else spikes.channels
    heights = spikes.heights
    second_violation = 0.0
    while True:
        columns = make_columns(grid, channels, grid.mz[channels])
        if settings.debias:
            gram = make_gram(problem.filter, columns)
            heights, residual, second_violation = stage_two(problem.filter, y, columns, gram)
        else:
            residual = residual_of(problem.filter, y, columns, heights)
        kept = heights >= max(settings.min_height / scale, 1e-300)
        if kept.sum() == np.count_nonzero(heights):
            break
        channels = channels[kept]
        heights = heights[kept]

    baseline[:] = intercept + slope * np.arange(len(y))
    if problem.walk.order:
        baseline += scale * smooth(problem.walk, weights, without_peaks(y, columns, heights))
    channels = channels[kept]
    peaks = np.zeros(len(channels), PEAK)
    peaks["bin"] = channels
    peaks["mz"] = grid.mz[channels]
    peaks["fwhm"] = grid.fwhm[channels]
    peaks["height"] = scale * heights[kept]
    peaks["snr"] = peaks["height"] * problem.norms[channels] / noise[channels]
    peaks["mz_variance"] = peaks["log_area_variance"] = np.nan  # the apexes are not fitted
    violation = max(first_violation, second_violation, ROUNDING)
    status = Status.SOLVED if violation <= CONVERGED else Status.NOT_CONVERGED
    rms = scale * np.sqrt(residual @ residual / weights.sum())
    return Solution(status.value, peaks, np.empty(0), np.nan, noise.mean(), rms, violation, 0.0, 0.0, False)
