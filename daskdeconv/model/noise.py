"""The noise on a peak's height, measured in each spectrum and along its axis.

It is stated as the standard deviation of the white noise that would disturb a height as much. That is the product
of a level, from second differences, which are many and so can be local; and a colour, from the correlation of the
residual with the peak shape, which is what matters but has few independent values. Peaks would inflate both, so a
rough fit takes them out first.
"""

import numpy as np

from daskdeconv.model.active_set import Spikes, descend, enlarge, residual_of
from daskdeconv.model.columns import correlate, make_columns
from daskdeconv.model.compiled import kernel
from daskdeconv.model.gram import make_gram, solve
from daskdeconv.model.problem import Problem

_TRIM = 2.5  # in standard deviations
_TRIMMED_MEAN = 0.7724  # of |x| below _TRIM, for a standard normal x
_LEVEL_WINDOW = 400  # in second differences
_COLOUR_WINDOW = 300  # in samples one sigma apart
_COLOUR_EVIDENCE = 90.0  # with this many samples the colour is believed by half; with fewer, noise is taken as white
_FIRST_COLOUR = 3.0  # the most that is believed while the peaks are still in
_PEAK_MARGIN = 2.3  # in sigma: this near to a fitted spike, the residual is smaller than the noise
_END_MARGIN = 7.0  # in sigma
_PILOT_SNR = 4.0
_PILOT_ROUNDS = 3


@kernel
def trimmed_spread(magnitudes: np.ndarray) -> float:
    """The standard deviation of the normal core of some values, from their magnitudes. It needs no sorting."""
    limit, spread, kept_before = np.inf, 0.0, len(magnitudes) * 2
    for _ in range(16):
        total, kept = 0.0, 0
        for t in range(len(magnitudes)):
            inside = magnitudes[t] <= limit
            total, kept = total + magnitudes[t] * inside, kept + inside
        spread = total / max(kept, 1) / _TRIMMED_MEAN
        if kept >= 0.995 * kept_before:
            break
        limit, kept_before = _TRIM * spread, kept
    return spread


@kernel
def local_spread(channels: np.ndarray, magnitudes: np.ndarray, window: int, n: int) -> np.ndarray:
    """The spread at each of `n` channels, from half-overlapping windows of the samples taken at `channels`."""
    count = len(channels)
    halves = max(2, round(2 * count / window))
    spread, at, before = np.empty(n), 0, 0.0
    for half in range(halves - 1):
        begin, end = half * count // halves, (half + 2) * count // halves
        value = trimmed_spread(magnitudes[begin:end])
        stretch = spread[at : channels[(begin + end) // 2] if count else 0]
        rise = (value - before) / max(len(stretch), 1) if half else 0.0
        for t in range(len(stretch)):
            stretch[t] = value - rise * (len(stretch) - t)
        at, before = at + len(stretch), value
    spread[at:].fill(before)
    return spread


@kernel
def _level(residual: np.ndarray, usable: np.ndarray, floor: np.ndarray) -> np.ndarray:
    n = len(residual)
    channels, magnitudes, count = np.empty(n, np.int64), np.empty(n), 0
    for t in range(1, n - 1):
        channels[count], magnitudes[count] = t, abs(residual[t - 1] - 2 * residual[t] + residual[t + 1]) * 6**-0.5
        count += usable[t - 1] & usable[t] & usable[t + 1]
    level = local_spread(channels[:count], magnitudes[:count], np.int64(_LEVEL_WINDOW), n)
    for t in range(n):
        level[t] = max(level[t], floor[t])
    return level


@kernel
def _coloured(problem: Problem, c: np.ndarray, usable: np.ndarray, level: np.ndarray, most: float) -> np.ndarray:
    n = len(c)
    channels, magnitudes, count, t = np.empty(n, np.int64), np.empty(n), 0, 0
    while t < n:
        channels[count], magnitudes[count] = t, abs(c[t]) / (problem.norms[t] * level[t])
        count += usable[t]
        t += max(1, int(problem.sigma[t] + 0.5))
    belief = count**2 / (count**2 + _COLOUR_EVIDENCE**2)
    overall = max(trimmed_spread(magnitudes[:count]), 1e-3) ** (belief - 1)
    noise = local_spread(channels[:count], magnitudes[:count], np.int64(_COLOUR_WINDOW), n)
    for t in range(n):
        noise[t] = level[t] * min(max(noise[t] * overall, 0.7) if count else 1.0, most)
    return noise


@kernel
def _away_from(spikes: Spikes, sigma: np.ndarray, observed: np.ndarray) -> np.ndarray:
    usable = observed.copy()
    for channel in spikes.channels:
        margin = int(_PEAK_MARGIN * sigma[channel])
        usable[max(channel - margin, 0) : channel + margin + 1].fill(False)
    return usable


@kernel
def distrust_ends(noise: np.ndarray, problem: Problem) -> None:
    """Raise the noise near the ends, where the baseline is seen from one side only and its bend can pass for a peak."""
    norms, n = problem.norms, len(noise)
    for end, inwards in ((0, 1), (n - 1, -1)):
        inner = end + inwards * min(int(_END_MARGIN * problem.sigma[end]), n // 2)
        for t in range(end, inner, inwards):
            noise[t] *= min(max(norms[inner] / norms[t], 1.0), 2.0)


@kernel
def measure_noise(
    problem: Problem, y: np.ndarray, residual: np.ndarray, c: np.ndarray, observed: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, Spikes]:
    """The noise at each channel, not far below `floor`, and the rough fit. `residual` is `A y`, and `c` is `L' A y`."""
    grid, n = problem.grid, len(y)
    noise = _coloured(problem, c, observed, _level(residual, observed, floor), _FIRST_COLOUR)
    spikes, unexplained, excess = Spikes(np.empty(0, np.int64), np.empty(0)), c, np.empty(n)
    for _ in range(_PILOT_ROUNDS):
        for t in range(n):
            excess[t] = unexplained[t] - _PILOT_SNR * noise[t] * problem.norms[t]
        channels, x = enlarge(spikes, excess, 0.0)
        columns = make_columns(grid, channels, grid.mz[channels], np.int64(1))
        gram, products, rhs = make_gram(problem.filter, columns), c[channels], np.empty(len(x))
        for j, channel in enumerate(channels):
            rhs[j] = c[channel] - _PILOT_SNR * noise[channel] * problem.norms[channel]
        rows = descend(gram, np.arange(len(x)), 0.0, rhs, x, np.bool_(False))
        spikes = Spikes(channels[rows], x[rows])
        for j, height in enumerate(solve(gram, rows, np.zeros(len(x)), products)):  # undo the penalty's shrinkage
            x[rows[j]] = height
        residual = residual_of(problem.filter, y, columns, x)
        unexplained = correlate(grid, problem.tiles, residual)
        usable = _away_from(spikes, problem.sigma, observed)
        noise = _coloured(problem, unexplained, usable, _level(residual, observed, floor), np.inf)
    return noise, spikes
