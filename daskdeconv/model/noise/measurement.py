"""The noise on a peak's height, measured in each spectrum and along its axis.

It is stated as the standard deviation of the white noise that would disturb a height as much. That is the product
of a level, from second differences, which are many and so can be local; and a colour, from the correlation of the
residual with the peak shape, which is what matters but has few independent values. Peaks would inflate both, so a
rough fit takes them out, and finds more of them as the noise comes down.
"""

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.noise.model_error import allow_for_bend, ripple
from daskdeconv.model.noise.rough_fit import RoughFit, revised_apexes, rough_fit
from daskdeconv.model.noise.spread import local_spread, trimmed_spread
from daskdeconv.model.operators.active_set import Guess
from daskdeconv.model.operators.columns import correlate
from daskdeconv.model.operators.problem import Problem, Signal

_LEVEL_WINDOW = 300  # in second differences
_COLOUR_WINDOW = 300  # in samples one sigma apart
_COLOUR_ERROR = 2.5  # over the root of the number of samples: a smaller log of the colour may be chance
_WHITE = 0.92  # the colour of white noise, of which the baseline absorbs a little
_PEAK_MARGIN = 2.3  # in sigma: this near to a fitted peak, the residual is smaller than the noise

# What a peak of the rough fit must exceed, in units of the noise and of the level.
_BAR = 4.5
_USUAL = (_BAR, 0.0)
_FIRST = (1.2, 0.0)  # the peaks are all still in that noise
_HUNTING = (0.4, 6.0)  # while crowded peaks pass for noise
_AS_WHITE = (0.0, 3.0)  # in a spectrum that is too short to tell peaks from colour

_SHORT = 100  # samples
_WHITE_RATIO = 1.35
_STRONG_COLOUR = 8.0
_CROWDED_SKEW = 0.3
_SKEW_ERROR = 8.0  # over the root of the number of samples
_FEW_SAMPLES = 0.1
_FEW_PEAKS, _FEW_CROWDED_PEAKS = 0.05, 0.01  # the share of the peaks whose change is not worth another round
_MAX_ROUNDS = 14


@kernel
def noise_level(y: np.ndarray, observed: np.ndarray, binning: int, floor: np.ndarray) -> np.ndarray:
    """Per bin of `y`: what its second differences say of the noise in the bin's mean, and at least `floor`."""
    bins = len(y) // binning
    channels, magnitudes, count = np.empty(bins, np.int64), np.empty(bins), 0
    for at in range(min(bins, (len(y) - 3) // binning + 1)):
        t = np.uint64(at * binning)
        before, here, after = t, t + np.uint64(1), t + np.uint64(2)
        channels[count], magnitudes[count] = at, abs(y[before] - 2 * y[here] + y[after])
        count += observed[before] & observed[here] & observed[after]
    level = local_spread(channels[:count], magnitudes[:count], _LEVEL_WINDOW, bins)
    for at in range(bins):
        level[at] = max(level[at] * (6 * binning) ** -0.5, floor[at])
    return level


@kernel
def _coloured(problem: Problem, c: np.ndarray, usable: np.ndarray, level: np.ndarray) -> np.ndarray:
    n, norms, samples = len(c), problem.norms, problem.samples
    channels, magnitudes, count = np.empty(len(samples), np.int64), np.empty(len(samples)), 0
    for t in samples:
        channels[count], magnitudes[count] = t, abs(c[t]) / (norms[t] * level[t])
        count += usable[t]
    noise = local_spread(channels[:count], magnitudes[:count], _COLOUR_WINDOW, n)
    correction, least, most = 1.0, _WHITE / 4, np.inf
    if count < 2 * _COLOUR_WINDOW:  # few values: believe only the part that chance does not explain
        excess = np.log(max(trimmed_spread(magnitudes[:count]) / _WHITE, 1e-3))
        correction = np.exp(-excess * min(_COLOUR_ERROR**2 / (count * excess**2 + 1e-9), 1.0))
    if count < 4:
        least = most = _WHITE
    for t in range(n):
        noise[t] = level[t] * min(max(noise[t] * correction, least), most)
    return noise


@kernel
def _away_from(channels: np.ndarray, sigma: np.ndarray, observed: np.ndarray) -> np.ndarray:
    usable = observed.copy()
    for channel in channels:
        margin = int(_PEAK_MARGIN * sigma[channel])
        usable[max(channel - margin, 0) : channel + margin + 2].fill(False)
    return usable


@kernel
def _is_crowded(problem: Problem, c: np.ndarray, noise: np.ndarray, level: np.ndarray) -> bool:
    """Whether what passes for noise of a strong colour is really peaks. Noise is symmetric, and they are not."""
    squares, cubes, count = 0.0, 0.0, 0
    for t in problem.samples:
        if noise[t] > _STRONG_COLOUR * level[t]:
            z = min(max(c[t] / (problem.norms[t] * noise[t]), -_BAR), _BAR)
            squares, cubes, count = squares + z**2, cubes + z**3, count + 1
    if count < _FEW_SAMPLES * len(problem.samples) or squares == 0:
        return False
    return cubes / count / (squares / count) ** 1.5 > max(_CROWDED_SKEW, _SKEW_ERROR / np.sqrt(count))


@kernel
def _looks_white(y: np.ndarray, observed: np.ndarray) -> bool:
    """Whether second differences are about as large over two channels as over one."""
    near, far, count = np.empty(len(y)), np.empty(len(y)), 0
    for t in range(2, len(y) - 2):
        near[count], far[count] = abs(y[t - 1] - 2 * y[t] + y[t + 1]), abs(y[t - 2] - 2 * y[t] + y[t + 2])
        count += bool(observed[t - 2 : t + 3].all())
    return trimmed_spread(far[:count]) < _WHITE_RATIO * trimmed_spread(near[:count])


@kernel
def _bar(noise: np.ndarray, level: np.ndarray, model_error: np.ndarray, rule: tuple[float, float]) -> np.ndarray:
    """What a peak of the rough fit must exceed: `rule` times the noise and the level, but never more than usual."""
    bar = np.empty(len(noise))
    for t in range(len(noise)):
        bar[t] = max(min(max(rule[0] * noise[t], rule[1] * level[t]), _BAR * noise[t]), _BAR * model_error[t])
    return bar


@kernel
def measure_noise(
    problem: Problem, signal: Signal, level: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Guess]:
    """Per channel, the noise and the model's part in it. Then the peaks that were taken out."""
    observed = signal.observed
    taken_as_white = len(problem.samples) < _SHORT and _looks_white(signal.y, observed)
    fit, unexplained = RoughFit(np.empty(0), np.empty(0, np.int64), np.empty(0), signal.residual), signal.c
    noise, hunt_until = _coloured(problem, unexplained, observed, level), -1
    for turn in range(_MAX_ROUNDS):
        early = turn < _MAX_ROUNDS // 2  # the later rounds only let go of peaks that prove to be noise
        if early and turn > 0 and _is_crowded(problem, unexplained, noise, level):
            hunt_until = turn + 1
        rule = _USUAL if turn else _FIRST
        rule = _AS_WHITE if early and taken_as_white else _HUNTING if turn <= hunt_until else rule
        model_error = ripple(problem, signal, unexplained if turn else np.zeros(len(noise)))
        allow_for_bend(model_error, problem, fit.residual)
        apexes, changes = revised_apexes(problem, fit, unexplained, _bar(noise, level, model_error, rule))
        if changes <= (_FEW_PEAKS if hunt_until < 0 else _FEW_CROWDED_PEAKS) * len(apexes) and turn >= hunt_until:
            break
        fit = rough_fit(problem, signal, apexes)
        unexplained = correlate(problem.grid, problem.tiles, fit.residual)
        if problem.binning == 1:  # such narrow peaks reach into the second differences
            level = noise_level(fit.residual, observed, problem.binning, floor)
        noise = _coloured(problem, unexplained, _away_from(fit.channels, problem.sigma, observed), level)
    for t in range(len(noise)):
        noise[t] = max(noise[t], _WHITE * floor[t], model_error[t])
    return noise, model_error, Guess(fit.channels, unexplained)
