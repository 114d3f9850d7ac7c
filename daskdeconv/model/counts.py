"""The noise in spectra whose values repeat exactly, where any robust spread is zero: counts and rounded numbers."""

import numpy as np

from daskdeconv.model.compiled import kernel

_PRECISION = 1e-7  # of single-precision storage, in a spectrum that is scaled to a range of 1
_MIN_REPEATS = 0.15  # the share of channels that must equal the one before, or be zero
_MIN_EVENTS = 8
_NARROW = 0.75  # an island narrower than this share of a peak is a detector event
_RATE_WINDOW = 1000


@kernel
def _order_statistic(values: np.ndarray, share: float) -> float:
    """The smallest of some positive values that `share` of them do not exceed, to 1%."""
    low, high = values.min(), values.max()
    while high > 1.01 * low:
        middle, below = np.sqrt(low * high), 0
        for value in values:
            below += value <= middle
        low, high = (low, middle) if below >= share * len(values) else (middle, high)
    return high


@kernel
def event_size(y: np.ndarray, sigma: np.ndarray) -> float:
    """The area of one detector event if `y` is counts among zeros, and otherwise 0."""
    zeros, negative = 0, 0
    for t in range(len(y)):
        zeros, negative = zeros + (y[t] == 0), negative + (y[t] < 0)
    if negative or zeros < _MIN_REPEATS * len(y):
        return 0.0
    areas, islands, narrow, area, top = np.empty(zeros + 1), 0, 0, 0.0, 0.0
    for t in range(len(y)):
        if y[t] > 0:
            area, top = area + y[t], max(top, y[t])
        elif area > 0:
            narrow += area < _NARROW * top * np.sqrt(2 * np.pi) * sigma[t]
            areas[islands], islands, area, top = area, islands + 1, 0.0, 0.0
    return _order_statistic(areas[:islands], 0.2) if narrow >= max(_MIN_EVENTS, islands / 3) else 0.0


@kernel
def noise_floor(y: np.ndarray, event: float, binning: int) -> np.ndarray:
    """The least noise in the mean of each bin: that of the events around it, or else of rounding."""
    n = len(y)
    floor, repeats = np.full(n // binning, _PRECISION), 0
    if event > 0:
        counted = np.zeros(n + 1)
        for t in range(n):  # the cap keeps peaks from passing for background
            counted[t + 1] = counted[t] + (min(y[t], 2 * event) if y[t] > 0 else 0.0)
        for at in range(len(floor)):
            begin, end = max(at * binning - _RATE_WINDOW // 2, 0), min(at * binning + _RATE_WINDOW // 2, n)
            floor[at] = np.sqrt(event * (counted[end] - counted[begin] + event) / (end - begin) / binning)
        return floor
    for t in range(1, n):
        repeats += y[t] == y[t - 1]
    if _MIN_REPEATS * n <= repeats < n - _MIN_EVENTS:
        step = np.inf
        for t in range(1, n):
            if abs(y[t] - y[t - 1]) > 0:
                step = min(step, abs(y[t] - y[t - 1]))
        floor.fill(max(_PRECISION, step / 2 / np.sqrt(binning) if step < np.inf else 0.0))
    return floor


@kernel
def add_skew(noise: np.ndarray, norms: np.ndarray, event: float, snr: float) -> None:
    """Raise the noise so that `snr` of it is as rare among counts as it is in normal noise (Cornish and Fisher)."""
    cubes_over_squares = np.sqrt(2 / 3)  # of a Gaussian's values
    extra = event * cubes_over_squares * max(snr**2 - 1, 0.0) / (6 * snr)
    for t in range(len(noise)):
        noise[t] += extra / norms[t]
