"""A robust standard deviation that follows the axis."""

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.lanes import LANES, clipped, read, repeated
from daskdeconv.model.operators.reductions import total
from daskdeconv.model.peaks.bins import Bins

PRECISION = 1e-6  # of the model, in a spectrum that is scaled to at most 1
WINDOW = 400  # in samples
_ROUNDING = 1e-6  # of a value
_CORRECTION = 1e-3  # of a value, as for dead time
_FAR_FLATTER = 0.02  # than the typical second difference
_TRIM = 2.5  # in standard deviations
_TRIMMED_MEAN = 0.7724  # of |x| below _TRIM, for a standard normal x
_STEP = 2.5  # a larger ratio between windows is a step in the noise, which a window that straddles it misses


@kernel
def _trimmed_spread(magnitudes: np.ndarray) -> float:
    """The standard deviation of the normal core of some values, from their magnitudes. It needs no sorting."""
    limit = 1e100
    spread = 0.0
    kept_before = 2.0 * len(magnitudes)
    for _ in range(16):
        sums = counts = repeated(0.0)
        for t in range(0, len(magnitudes), LANES):
            values = read(magnitudes, t)
            inside = clipped((limit - values) * 1e200, 0.0, 1.0)
            sums += values * inside
            counts += inside
        kept = total(counts) - (-len(magnitudes) % LANES)
        spread = total(sums) / max(kept, 1.0) / _TRIMMED_MEAN
        if kept >= 0.995 * kept_before or not spread:
            break
        limit = _TRIM * spread
        kept_before = kept
    return spread


@kernel
def _local_spread(channels: np.ndarray, magnitudes: np.ndarray, n: int, window: int) -> np.ndarray:
    """The spread at each of `n` channels, from half-overlapping windows of the samples taken at `channels`."""
    count = len(channels)
    halves = max(2, round(2 * count / window))
    nodes = np.empty(halves + 1, np.int64)
    measured = np.empty(halves + 1)
    for node in range(1, halves):
        begin = (node - 1) * count // halves
        end = (node + 1) * count // halves
        nodes[node] = channels[(begin + end) // 2] if count else 0
        measured[node] = _trimmed_spread(magnitudes[begin:end])
    for end, beside, beyond in ((0, 1, min(2, halves - 1)), (halves, halves - 1, max(halves - 2, 1))):
        nodes[end] = n if end else 0  # a rise towards an end is taken to go on
        measured[end] = measured[beside] + min(max(measured[beside] - measured[beyond], 0.0), measured[beside] / 2)

    spread = np.empty(n)
    before = 0.0
    for node in range(halves + 1):
        lowest = highest = measured[node]
        for other in range(max(node - 2, 0), min(node + 3, halves + 1)):
            lowest = min(lowest, measured[other])
            highest = max(highest, measured[other])
        beside_step = highest > _STEP * measured[node] or measured[node] > _STEP**2 * lowest
        value = highest if beside_step else measured[node]
        stretch = spread[nodes[max(node - 1, 0)] : nodes[node]]
        for t in range(len(stretch)):
            stretch[t] = before + t * ((value - before) / len(stretch))
        before = value
    return spread


@kernel
def spread_of_bends(places: np.ndarray, bends: np.ndarray, values: np.ndarray, n: int, window: int) -> np.ndarray:
    """The noise at each of `n` places, from the magnitudes of some second differences and of the `values` there.

    Flat stretches are passed over. They are padding, or counts and rounded values whose noise is under one step.
    Once corrected, those are only nearly flat, but still far flatter than the rest. `places` and `bends` are spoilt.
    """
    some = np.empty(WINDOW + 1)
    count = np.uint64(0)
    for t in range(0, len(bends), len(bends) // WINDOW + 1):
        some[count] = bends[t]
        count += np.uint64(bends[t] > _ROUNDING * values[t])
    flat = _FAR_FLATTER * _trimmed_spread(some[:count])
    count = np.uint64(0)
    for t in range(len(bends)):
        bend = bends[t]
        places[count] = places[t]
        bends[count] = bend
        count += np.uint64(bend > max(_ROUNDING * values[t], min(_CORRECTION * values[t], flat)))
    return _local_spread(places[:count], bends[:count], n, window)


@kernel
def noise_level(bins: Bins, spectrum: np.ndarray, scale: float) -> np.ndarray:
    """Per bin: the noise in one channel over `scale`, if it is white. It comes from second differences over boxes."""
    n = len(bins.size)
    per_bin = -(-4 * WINDOW // n)
    places = np.empty(n * per_bin, np.int64)
    magnitudes = np.empty(len(places))
    values = np.empty(len(places))
    count = np.uint64(0)
    box = np.uint64(0)
    to_one_channel = 0.0
    for t in range(n):
        if box != np.uint64(bins.box[t]):
            box = np.uint64(bins.box[t])
            to_one_channel = 1 / np.sqrt(6.0 * box)
        first = bins.edges[t]
        stop = min(bins.edges[t + 1], len(spectrum) + 1 - 3 * bins.box[t])
        while first < stop:
            middle = outer = 0.0
            for channel in range(np.uint64(first), np.uint64(first) + box):
                middle += spectrum[channel + box]
                outer += spectrum[channel] + spectrum[channel + box + box]
            places[count] = t
            magnitudes[count] = abs(outer - 2 * middle) * to_one_channel
            values[count] = abs(middle) * to_one_channel
            count += np.uint64(1)
            first += bins.edges[t + 1] if per_bin == 1 else int(np.ceil(bins.size[t] / per_bin))
    window = int(np.int64(WINDOW))  # for a literal, the kernel would be compiled once more
    level = spread_of_bends(places[:count], magnitudes[:count], values[:count], n, window)
    for t in range(n):
        level[t] = max(level[t] * (1 / scale), PRECISION)
    return level
