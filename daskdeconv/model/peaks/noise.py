"""The variance of each bin: a floor, shot noise that grows with the signal, and the error of the peaks' shape.

The floor is the white noise that would disturb a peak's height as much as the real noise does. It is a level times a
colour. The level comes from second differences over part of a FWHM, which are many and so can be local. The colour
comes from the residual at the scale of a peak, which is what matters but has few independent values.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from daskdeconv.model.compiled import inlined, inner, kernel
from daskdeconv.model.operators.columns import Columns
from daskdeconv.model.peaks.bins import Bins

Heights = TypeVar("Heights", float, np.ndarray)

_COLOUR_BLOCK = 256  # in bins. A window is three blocks.
_COLOUR_INERTIA = 200.0  # the number of bins that the colour so far counts as
_SNR_LEFT = 0.9  # the share of the snr that fitting a baseline leaves
_BROAD = 1.6  # in the log of the width. The baseline takes up part of a wider hump, and so changes its shape
_HUMP_ERROR = 0.03  # by about this much
_DISTORTION = 3.0  # times the error of the shape, which the tallest peak has more,
_MOST_DISTORTION = 0.035  # up to this error
_UNCROWDED = 0.3  # the share of the bins that count, out of a half in pure noise
_BY_CHANCE = 4.0  # times the count: a squared log ratio that chance seldom exceeds
_CLIP = 3.0  # in deviations
_FLAT = 1e-3  # of the floor: a smaller response is that of padding
_STEPS = 2.0**40  # in a unit. Only sums of whole numbers vectorise, since their order does not matter.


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


@inlined
def error_of_shape(shape_error: float, height: Heights) -> Heights:
    """As a share of a `height`, in a spectrum that is scaled to at most 1. A detector distorts its tallest peaks.

    Of a clipped peak only the flanks count, which are no higher than the spectrum.
    """
    distorted = np.minimum(shape_error * (1 + _DISTORTION * np.minimum(height, 1) ** 2), _MOST_DISTORTION)
    return np.maximum(shape_error, distorted) / np.maximum(height / 2, 1)


@inlined
def _log_ratio(squares: float, count: float) -> float:
    """Of the measured noise to the assumed."""
    return np.log((squares + 1e-9) / (count + 1e-9)) / 2


@inlined
def _beyond_chance(squares: float, count: float) -> float:
    """By how much the noise was misjudged, less the part that so few values would show by chance (James and Stein)."""
    log_ratio = _log_ratio(squares, count)
    return np.exp(log_ratio * max(1 - _BY_CHANCE / (count * log_ratio**2 + 1e-9), 0.0))


@inlined
def _negative_squares(response: np.ndarray, signal: np.ndarray, floor: np.ndarray) -> tuple[float, int]:
    """The sum of squares of the negative responses away from the peaks, in units of the floor, and their number."""
    total = count = 0
    for t in range(len(floor)):
        is_counted = (response[t] < -_FLAT * floor[t]) & (signal[t] < floor[t])
        total += int(min((response[t] / floor[t]) ** 2, _CLIP**2) * _STEPS) * is_counted
        count += is_counted
    return total / _STEPS, count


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
        total, counts[block + 1] = _negative_squares(response[part], noise.signal[part], noise.floor[part])
        squares[block + 1] = total / left**2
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


@inner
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
        own_error = max(error_of_shape(shape_error, height), _HUMP_ERROR * (peaks[j]["stretch"] > _BROAD))
        error = (own_error * height) ** 2 * bins.per_fwhm[apex_bin]
        negligible = floor[apex_bin] ** 2 / 4
        if error > negligible:
            apex = peaks[j]["mz"]
            narrowness = 1 / peaks[j]["fwhm"]
            bins_per_width = bins.per_fwhm[apex_bin] / (bins.fwhm[apex_bin] * narrowness)
            reach = int(min(np.sqrt(np.sqrt(error / negligible)), 30.0) * bins_per_width)
            for t in range(np.uint64(max(apex_bin - reach, 0)), np.uint64(min(apex_bin + reach + 1, len(floor)))):
                excess[t] += error / (1 + ((bins.mz[t] - apex) * narrowness) ** 2) ** 2


@inner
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
