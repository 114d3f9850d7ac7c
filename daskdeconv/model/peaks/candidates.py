"""Where new peaks may be: at the local maxima of the residual, after a filter as wide as a peak."""

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.noise import Noise, effective_variance, variance_at
from daskdeconv.model.peaks.rules import CLOSEST, RIGID, Rules, threshold_at
from daskdeconv.model.peaks.templates import PEAK

# The share of the threshold that makes a candidate. The baseline hides some of a peak, and a neighbour hides more.
_IN_THE_OPEN = 0.7
_BESIDE_A_PEAK = 0.5
_REACH = 3  # of the filter, in bins


@kernel
def apply_filter(bins: Bins, residual: np.ndarray, response: np.ndarray) -> None:
    """Correlate with a Gaussian of the instrument's width. White noise keeps its size."""
    n = len(residual)
    centre = bins.centre_tap[_REACH:]
    falloff = bins.falloff[_REACH:]
    inner = response[_REACH:]
    for t in range(n - 2 * _REACH):
        tap = falloff[t]
        total = residual[t + 3] + tap * (residual[t + 2] + residual[t + 4])
        total += tap**4 * (residual[t + 1] + residual[t + 5]) + tap**9 * (residual[t] + residual[t + 6])
        inner[t] = centre[t] * total
    for edge in range(min(2 * _REACH, n)):
        t = edge if edge < _REACH else max(n - 2 * _REACH + edge, edge)
        total = squares = 0.0
        for near in range(max(t - _REACH, 0), min(t + _REACH + 1, n)):
            tap = bins.falloff[t] ** float((near - t) ** 2)
            total += tap * residual[near]
            squares += tap**2
        response[t] = total / np.sqrt(squares)


@inlined
def _half_width(response: np.ndarray, top: int, direction: int) -> float:
    """In bins, to half height. It is 0 if the response passes its top or the axis ends first."""
    half = response[top] / 2
    t = top
    while 0 <= t + direction < len(response) and response[t + direction] <= response[top]:
        if response[t + direction] < half:
            return abs(t - top) + (response[t] - half) / (response[t] - response[t + direction])
        t += direction
    return 0.0


@kernel
def _tops(bins: Bins, noise: Noise, rules: Rules, response: np.ndarray) -> np.ndarray:
    n = len(response)
    floor = noise.floor
    least = _BESIDE_A_PEAK * (rules.snr if rules.lambda1 < 0 else 1.0)
    places = np.empty(n + 1, np.int64)
    above = np.uint64(0)
    for t in range(n):  # with no branch, since noise would make it unpredictable
        places[above] = t
        above += np.uint64(response[t] > least * floor[t])
    maxima = np.uint64(0)
    for t in places[:above]:
        places[maxima] = t
        is_top = (response[t] >= response[min(t + 1, n - 1)]) & ((t == 0) | (response[t] > response[max(t - 1, 0)]))
        maxima += np.uint64(is_top)
    count = 0
    for t in places[:maxima]:
        share = _BESIDE_A_PEAK if noise.signal[t] > floor[t] else _IN_THE_OPEN
        # A bound, well below the test's.
        own_shot = noise.shot / bins.size[t] * response[t] * bins.centre_tap[t] / 3
        variance = effective_variance(variance_at(noise, t), own_shot)
        places[count] = t
        count += response[t] ** 2 > (share * threshold_at(rules, bins, floor[t], t)) ** 2 * variance
    return places[:count]


@kernel
def find_candidates(bins: Bins, noise: Noise, rules: Rules, response: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """A new peak at each local maximum of `response` that is high enough, and not on one of `peaks`."""
    n = len(response)
    tops = _tops(bins, noise, rules, response)
    candidates = np.zeros(len(tops), PEAK)
    count = above = 0
    for t in tops:
        apex = bins.mz[t]
        if 0 < t < n - 1:  # the top of a parabola
            shift = (response[t + 1] - response[t - 1]) / (2 * (2 * response[t] - response[t - 1] - response[t + 1]))
            apex += shift * bins.fwhm[t] / bins.per_fwhm[t]
        while above < len(peaks) and peaks[above]["mz"] < apex:
            above += 1
        gap = apex - peaks[above - 1]["mz"] if above else np.inf
        gap = min(gap, peaks[above]["mz"] - apex if above < len(peaks) else np.inf)
        if gap < CLOSEST * bins.fwhm[t]:
            continue
        # A narrow prior would hold a hump at the instrument's width, so it starts at its own. The filter adds one.
        breadth = (_half_width(response, t, -1) + _half_width(response, t, 1)) / bins.per_fwhm[t]
        is_hump = breadth > 2 and rules.width_scatter > RIGID and noise.signal[t] < noise.floor[t]
        ratio = np.sqrt(min(breadth**2 - 1, 64.0)) if is_hump else 1.0
        new = candidates[count]
        new["bin"] = t
        new["mz"] = apex
        new["floor"] = noise.floor[t]
        new["fwhm"] = ratio * bins.fwhm[t]
        new["stretch"] = np.log(ratio)
        new["height"] = response[t] * bins.centre_tap[t] * np.sqrt((1 + ratio**2) / 2) / ratio
        count += 1
    return candidates[:count]


@kernel
def in_order(some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Two lists of peaks in rising m/z, as one."""
    merged = np.empty(len(some) + len(others), PEAK)
    i = 0
    for j in range(len(merged)):
        if j - i == len(others) or (i < len(some) and some[i]["mz"] < others[j - i]["mz"]):
            merged[j] = some[i]
            i += 1
        else:
            merged[j] = others[j - i]
    return merged
