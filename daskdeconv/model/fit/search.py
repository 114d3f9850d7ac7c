"""Where the peaks of one spectrum are: the noise, the first stage, and then the support or its refinement."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.fit.refinement import first_apexes, refine
from daskdeconv.model.noise.counts import add_skew, event_size, is_empty, noise_floor
from daskdeconv.model.noise.measurement import measure_noise, noise_level
from daskdeconv.model.noise.model_error import distrust_ends
from daskdeconv.model.operators.active_set import local_maxima, stage_one
from daskdeconv.model.operators.baseline import subtract_baseline
from daskdeconv.model.operators.columns import correlate
from daskdeconv.model.operators.problem import Problem, Signal

# Before refinement the first stage only proposes peaks. Its penalty hides some of the close ones, so it is eased.
# Each idle proposal takes time to drop, which a short spectrum can better afford.
_PROPOSAL_SHARE, _SHORT_PROPOSAL_SHARE, _SHORT = 0.65, 0.5, 1000


class Rules(NamedTuple):
    """The settings that do not shape the matrices."""

    snr: float
    lambda1: float  # negative if the threshold follows from snr
    lambda2: float
    min_height: float
    debias: bool
    refine: bool


class Search(NamedTuple):
    apexes: np.ndarray
    heights: np.ndarray  # of the first stage, if the apexes are its spikes
    noise: np.ndarray  # per channel of the problem that was searched
    kkt_residual: float


@kernel
def _binned(values: np.ndarray, size: int) -> np.ndarray:
    means, bins = np.zeros(len(values) // size), values[: len(values) // size * size].reshape(-1, size)
    for offset in range(size):
        for t in range(len(means)):
            means[t] += bins[t, offset] * (1 / size)
    return means


@kernel
def _threshold(problem: Problem, snr: float, noise: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """What a peak's height times its norm must exceed. Where the spectrum is `empty`, that is its whole range."""
    threshold = np.empty(len(noise))
    for t in range(len(noise)):
        threshold[t] = snr * noise[t] + (problem.norms[t] if empty[t] else 0.0)
    return threshold


@kernel
def _penalty(problem: Problem, threshold: np.ndarray, least: np.ndarray, refined: bool) -> np.ndarray:
    share = _SHORT_PROPOSAL_SHARE if len(problem.samples) < _SHORT else _PROPOSAL_SHARE
    penalty = np.empty(len(threshold))
    for t in range(len(threshold)):
        penalty[t] = max((share if refined else 1.0) * threshold[t], least[t]) * problem.norms[t]
    return penalty


@kernel
def search(
    whole: Problem, problem: Problem, rules: Rules, raw: np.ndarray, y: np.ndarray, observed: np.ndarray
) -> Search:
    """Find the peaks of `y` on `problem`, which is `whole` or a binned version. `raw` is `y` as it was measured."""
    size, mz = problem.binning, problem.grid.mz
    event = event_size(raw, whole.sigma)
    floor = noise_floor(raw, event, size)
    level = noise_level(y, observed, size, floor)
    y = _binned(y, size)
    residual = y.copy()
    subtract_baseline(problem.filter, residual)
    signal = Signal(y, observed[: len(y)], residual, correlate(problem.grid, problem.tiles, residual))
    noise, model_error, guess = measure_noise(problem, signal, level, floor)
    add_skew(noise, problem.norms, event / size, rules.snr)
    distrust_ends(noise, problem)

    refined = rules.refine and rules.debias
    if rules.lambda1 < 0:
        threshold = _threshold(problem, rules.snr, noise, is_empty(raw, whole.sigma, size))
        penalty = _penalty(problem, threshold, rules.snr * model_error, refined)
    else:
        penalty = np.full(len(y), rules.lambda1 / size)
        threshold = penalty / problem.norms
    spikes, violation = stage_one(problem, signal, penalty, rules.lambda2 / size, guess)
    if refined:
        ends = whole.grid.mz[0], whole.grid.mz[-1]
        apexes = refine(problem, residual, first_apexes(mz, spikes), threshold, ends, rules.snr**2 * event / size)
    else:
        apexes = mz[local_maxima(spikes) if rules.debias else spikes.channels]
    return Search(apexes, spikes.heights, noise, violation)
