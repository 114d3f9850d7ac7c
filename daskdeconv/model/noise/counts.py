"""The noise in spectra whose values repeat exactly, where any robust spread is zero: counts and rounded numbers."""

import numpy as np

from daskdeconv.model.compiled import kernel

_PRECISION = 1e-6  # of the model, in a spectrum that is scaled to a range of 1
SPECK = 1e-3  # resampling leaves islands of next to nothing beside the real ones
_MIN_REPEATS = 0.15  # the share of channels that must equal the one before, or be zero
_MIN_EVENTS = 8
_NARROW = 0.75  # an island narrower than this share of a peak is a detector event
_RATE_WINDOW = 1000


@kernel
def _quantile(values: np.ndarray, share: float) -> float:
    """Of positive values, to 1%, by bisection."""
    low, high = values.min(), values.max()
    while high > 1.01 * low:
        middle, below = np.sqrt(low) * np.sqrt(high), 0
        for value in values:
            below += value <= middle
        low, high = (low, middle) if below >= share * len(values) else (middle, high)
    return high


@kernel
def find_islands(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last channel, the area and the height of each positive stretch, if `y` is such stretches among zeros."""
    zeros, negative = 0, 0
    for t in range(len(y)):
        zeros, negative = zeros + (y[t] == 0), negative + (y[t] < 0)
    most = 0 if negative or zeros < _MIN_REPEATS * len(y) else zeros
    channels, areas, heights = np.empty(most, np.int64), np.empty(most), np.empty(most)
    count, area, top = 0, 0.0, 0.0
    for t in range(len(y) if most else 0):
        if y[t] > 0:
            area, top = area + y[t], max(top, y[t])
        elif area > 0:
            channels[count], areas[count], heights[count] = t - 1, area, top
            count, area, top = count + 1, 0.0, 0.0
    return channels[:count], areas[:count], heights[:count]


@kernel
def event_size(y: np.ndarray, sigma: np.ndarray) -> float:
    """The area of one detector event if `y` is counts among zeros, and otherwise 0."""
    channels, areas, heights = find_islands(y)
    if len(areas) < _MIN_EVENTS:
        return 0.0
    least, islands = SPECK * _quantile(areas, 0.9), 0
    narrow, count = np.empty(len(areas)), 0
    for j, channel in enumerate(channels):
        if areas[j] > min(least, SPECK / 10):
            narrow[count], islands = areas[j], islands + 1
            count += areas[j] < _NARROW * heights[j] * np.sqrt(2 * np.pi) * sigma[channel]
    return _quantile(narrow[:count], 0.35) if count >= max(_MIN_EVENTS, islands / 3) else 0.0


@kernel
def is_empty(y: np.ndarray, sigma: np.ndarray, binning: int) -> np.ndarray:
    """Per bin: whether `y` is stretches among zeros and none is near, so that no peak can be there."""
    empty = np.zeros(len(y) // binning, np.bool_)
    for at in range(len(empty) if len(find_islands(y)[0]) else 0):
        margin = int(sigma[at * binning]) + 1
        empty[at] = y[max(at * binning - margin, 0) : (at + 1) * binning + margin].max() < _PRECISION
    return empty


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
