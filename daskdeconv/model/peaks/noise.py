"""The variance of each bin: a floor, shot noise that grows with the signal, and the error of the peaks' shape.

The floor is the white noise that would disturb a peak's height as much as the real noise does. It is a level times a
colour. The level comes from second differences, which are many and so can be local. The colour comes from the
residual at the scale of a peak, which is what matters but has few independent values.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.operators.columns import Columns
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.spread import local_spread

PRECISION = 1e-6  # of the model, in a spectrum that is scaled to at most 1
LEVEL_WINDOW = 300  # in second differences
_COLOUR_BLOCK = 256  # in bins. A window is three blocks.
_COLOUR_INERTIA = 200.0  # the number of bins that the colour so far counts as
_SNR_LEFT = 0.9  # the share of the snr that fitting a baseline leaves
_BROAD = 1.6  # in the log of the width. The baseline takes up part of a wider hump, and so changes its shape
_HUMP_ERROR = 0.03  # by about this much
_UNCROWDED = 0.3  # the share of the bins that count, out of a half in pure noise
_BY_CHANCE = 4.0  # times the count: a squared log ratio that chance seldom exceeds
_CLIP = 3.0  # in deviations


class Noise(NamedTuple):
    floor: np.ndarray  # a standard deviation
    excess: np.ndarray  # the variance that peaks add. It is infinite where a bin is missing.
    signal: np.ndarray  # the sum of the peaks
    shot: float  # the variance that a unit of signal adds in one channel
    shape_error: float


@inlined
def variance_at(noise: Noise, t: int) -> float:
    return noise.floor[t] ** 2 + noise.excess[t]


@inlined
def effective_variance(without: float, own: float) -> float:
    """The variance at which the squared height of a peak is its Poisson deviance, given the shot noise of its `own`."""
    ratio = own / without
    if ratio < 1:
        return without + own / 3
    return without * ratio**2 / (2 * ((1 + ratio) * np.log1p(ratio) - ratio))


@kernel
def noise_level(bins: Bins, spectrum: np.ndarray, scale: float) -> np.ndarray:
    """Per bin: the noise in one channel over `scale`, if it is white.

    Flat stretches are passed over. They are padding, or counts and rounded values whose noise is under one step.
    """
    n = len(bins.size)
    stride = max(1, len(spectrum) // max(n, 4 * LEVEL_WINDOW))
    places = np.empty(len(spectrum) // stride + 1, np.int64)
    magnitudes = np.empty(len(places))
    count = np.uint64(0)
    for channel in range(1, len(spectrum) - 1, stride):
        before = np.uint64(channel - 1)
        bend = abs(spectrum[before] - 2 * spectrum[before + np.uint64(1)] + spectrum[before + np.uint64(2)])
        places[count] = bins.of_channel[before]
        magnitudes[count] = bend
        count += np.uint64(bend > 0)
    level = local_spread(places[:count], magnitudes[:count], LEVEL_WINDOW, n)
    for t in range(n):
        level[t] = max(level[t] * (6**-0.5 / scale), PRECISION)
    return level


@inlined
def _log_ratio(squares: float, count: float) -> float:
    """Of the measured noise to the assumed."""
    return np.log((squares + 1e-9) / (count + 1e-9)) / 2


@inlined
def _beyond_chance(squares: float, count: float) -> float:
    """By how much the noise was misjudged, less the part that so few values would show by chance (James and Stein)."""
    log_ratio = _log_ratio(squares, count)
    return np.exp(log_ratio * max(1 - _BY_CHANCE / (count * log_ratio**2 + 1e-9), 0.0))


@kernel
def recolour(noise: Noise, response: np.ndarray, least: np.ndarray, left: float) -> None:
    """Correct the floor by the spread of the filtered residual, in which the baseline has `left` a share of the noise.

    Only negative values away from the peaks count, since peaks that are not yet found would pass for noise.
    """
    n = len(response)
    blocks = max(1, n // _COLOUR_BLOCK)
    squares = np.zeros(blocks + 2)
    counts = np.zeros(blocks + 2)
    for block in range(blocks):
        part = slice(block * n // blocks, (block + 1) * n // blocks)
        own_response = response[part]
        signal = noise.signal[part]
        floor = noise.floor[part]
        total = count = 0.0
        for t in range(len(floor)):
            counted = 1.0 if (own_response[t] < 0) & (signal[t] < floor[t]) else 0.0
            total += min((own_response[t] / floor[t]) ** 2, _CLIP**2) * counted
            count += counted
        squares[block + 1] = total / left**2
        counts[block + 1] = count
    pooled = np.exp(_log_ratio(squares.sum(), counts.sum()))
    overall = pooled ** (counts.sum() / (counts.sum() + _COLOUR_INERTIA))
    before = 1.0
    start = 0
    for block in range(blocks + 1):
        middle = min(block, blocks - 1) + 1
        total = squares[middle - 1] + squares[middle] + squares[middle + 1]
        count = counts[middle - 1] + counts[middle] + counts[middle + 1]
        factor = overall * _beyond_chance(total / pooled**2, count)
        if factor > 1:  # among crowded peaks, a baseline that is still too high passes for noise
            factor **= min(count * blocks / (min(blocks, 3) * n * _UNCROWDED), 1.0) ** 2
        before = before if block else factor
        floor = noise.floor[start : (2 * block + 1) * n // (2 * blocks)]
        slope = (factor - before) / len(floor)
        for t in range(len(floor)):
            floor[t] = max(floor[t] * (before + t * slope), least[np.uint64(start + t)])
        before = factor
        start += len(floor)


@kernel
def add_peaks(noise: Noise, bins: Bins, columns: Columns, peaks: np.ndarray, residual: np.ndarray) -> None:
    """Move `peaks` from `residual` to the signal, and add their variance.

    A peak's shape may be off by `shape_error` of a Lorentzian that is twice as wide.
    """
    start, offset, values = columns
    floor, excess, signal, shot, shape_error = noise
    for j in range(len(peaks)):
        height = peaks[j]["height"]
        apex_bin = peaks[j]["bin"]
        own_shot = shot / bins.size[apex_bin]
        first = np.uint64(start[j])
        own = np.uint64(offset[j])
        for t in range(np.uint64(offset[j + 1]) - own):
            value = height * values[own + t]
            signal[first + t] += value
            residual[first + t] -= value
            excess[first + t] += own_shot * abs(value)
        # The error is smooth, so it does not average out over the bins of a peak.
        own_error = max(shape_error, _HUMP_ERROR * (peaks[j]["stretch"] > _BROAD))
        error = (own_error * height) ** 2 * bins.per_fwhm[apex_bin]
        negligible = floor[apex_bin] ** 2 / 4
        if error > negligible:
            apex = peaks[j]["mz"]
            narrowness = 1 / peaks[j]["fwhm"]
            bins_per_width = bins.per_fwhm[apex_bin] / (bins.fwhm[apex_bin] * narrowness)
            reach = int(min((error / negligible) ** 0.25, 30.0) * bins_per_width)
            for t in range(np.uint64(max(apex_bin - reach, 0)), np.uint64(min(apex_bin + reach + 1, len(floor)))):
                excess[t] += error / (1 + ((bins.mz[t] - apex) * narrowness) ** 2) ** 2


@kernel
def record_snr(noise: Noise, bins: Bins, columns: Columns, peaks: np.ndarray, has_baseline: bool) -> None:
    """Give each peak its height over the noise on it. The error of its shape is no noise."""
    start, offset, values = columns
    for j in range(len(peaks)):
        own_shot = noise.shot / bins.size[peaks[j]["bin"]]
        first = np.uint64(start[j])
        own = np.uint64(offset[j])
        information = 0.0
        for t in range(np.uint64(offset[j + 1]) - own):
            variance = noise.floor[first + t] ** 2 + own_shot * abs(noise.signal[first + t])
            information += values[own + t] ** 2 / variance
        peaks[j]["snr"] = peaks[j]["height"] * np.sqrt(information) * (_SNR_LEFT if has_baseline else 1.0)
