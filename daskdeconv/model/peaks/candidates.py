"""Where new peaks may be: where the residual bends sharply, or has a maximum after a filter as wide as a peak."""

import numpy as np

from daskdeconv.model.compiled import inlined, inner, kernel
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.noise import Noise, effective_variance, variance_at
from daskdeconv.model.peaks.rules import CLOSEST, RIGID, Rules, threshold_at
from daskdeconv.model.peaks.templates import PEAK

# The share of the threshold that makes a candidate. The baseline hides some of a peak, and a neighbour hides more.
_IN_THE_OPEN = 0.7
_BESIDE_A_PEAK = 0.5
_SHARP = 4.0  # the standard deviations from which a bend is no noise
_SAME_TOP = 0.8  # in FWHM
_REACH = 3  # of the filter, in bins
_TOP = np.dtype([("bin", np.int64), ("mz", float), ("is_sharp", np.bool_)], align=True)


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


@inlined
def _bend(residual: np.ndarray, t: int, lag: int) -> float:
    return residual[t] - (residual[t - lag] + residual[t + lag]) / 2


@inlined
def _sharp_apex(bins: Bins, noise: Noise, residual: np.ndarray, t: int) -> float:
    """Where in its bin the residual bends as sharply as at the top of a peak, or NaN.

    The filter blurs a row with shallow valleys into a hump. The row's bends still show each of its peaks.
    """
    lag = 1 + (bins.per_fwhm[t] > 4)
    if not 3 * lag <= t < len(residual) - 3 * lag:
        return np.nan
    before = _bend(residual, t - 1, lag)
    bend = _bend(residual, t, lag)
    after = _bend(residual, t + 1, lag)
    variance = variance_at(noise, t) + noise.shot / bins.size[t] * abs(residual[t])
    if bend <= max(before, 0.0) or bend < after or bend**2 < 1.5 * _SHARP**2 * variance:
        return np.nan
    for side in (-lag, lag):  # a hump is still concave there
        if min(_bend(residual, t + side, lag), _bend(residual, t + 2 * side, lag)) > 0:
            return np.nan
    return _vertex(before, bend, after)


@inlined
def _vertex(before: float, top: float, after: float) -> float:
    """Of a parabola, in bins from the middle one."""
    return (after - before) / (2 * (2 * top - before - after))


@inlined
def _smooth_apex(bins: Bins, noise: Noise, rules: Rules, response: np.ndarray, t: int) -> float:
    """Where in its bin the response has a maximum that is high enough, or NaN."""
    before = response[max(t - 1, 0)]
    after = response[min(t + 1, len(response) - 1)]
    if response[t] < after or (t > 0 and response[t] <= before):
        return np.nan
    share = _BESIDE_A_PEAK if noise.signal[t] > noise.floor[t] else _IN_THE_OPEN
    own_shot = noise.shot / bins.size[t] * response[t] * bins.centre_tap[t] / 3  # a bound, well below the test's
    variance = effective_variance(variance_at(noise, t), own_shot)
    if not response[t] ** 2 > (share * threshold_at(rules, bins, noise.floor[t], t)) ** 2 * variance:
        return np.nan
    return _vertex(before, response[t], after) if 0 < t < len(response) - 1 else 0.0


@inner
def _tops(
    bins: Bins,
    noise: Noise,
    rules: Rules,
    residual: np.ndarray,
    response: np.ndarray,
    places: np.ndarray,
    tops: np.ndarray,
) -> int:
    """Write the apexes at some `places` to `tops`, and count them. A sharp one replaces the smooth ones beside it."""
    count = 0
    for t in places:
        shift = _sharp_apex(bins, noise, residual, t) if response[t] > 2 * _SHARP * noise.floor[t] else np.nan
        is_sharp = not np.isnan(shift)
        if not is_sharp:
            shift = _smooth_apex(bins, noise, rules, response, t)
        if np.isnan(shift):
            continue
        apex = bins.mz[t] + shift * bins.fwhm[t] / bins.per_fwhm[t]
        last = tops[max(count - 1, 0)]
        if count and is_sharp != last["is_sharp"] and apex - last["mz"] < _SAME_TOP * bins.fwhm[t]:
            if not is_sharp:
                continue
            count -= 1
        tops[count]["bin"] = t
        tops[count]["mz"] = apex
        tops[count]["is_sharp"] = is_sharp
        count += 1
    return count


@kernel
def find_candidates(
    bins: Bins, noise: Noise, rules: Rules, residual: np.ndarray, response: np.ndarray, peaks: np.ndarray
) -> np.ndarray:
    """A new peak at each top of the `residual` and its filtered `response` that is not on one of `peaks`."""
    floor = noise.floor
    least = _BESIDE_A_PEAK * (rules.snr if rules.lambda1 < 0 else 1.0)
    places = np.empty(len(response) + 1, np.int64)
    high = np.uint64(0)
    for t in range(len(response)):  # with no branch, since noise would make it unpredictable
        places[high] = t
        high += np.uint64(response[t] > least * floor[t])
    tops = np.empty(high, _TOP)
    tops = tops[: _tops(bins, noise, rules, residual, response, places[:high], tops)]
    candidates = np.zeros(len(tops), PEAK)
    count = above = 0
    for top in tops:
        t = top["bin"]
        apex = top["mz"]
        while above < len(peaks) and peaks[above]["mz"] < apex:
            above += 1
        gap = apex - peaks[above - 1]["mz"] if above else np.inf
        gap = min(gap, peaks[above]["mz"] - apex if above < len(peaks) else np.inf)
        if gap < CLOSEST * bins.fwhm[t]:
            continue
        # A narrow prior would hold a hump at the instrument's width, so it starts at its own. The filter adds one.
        breadth = (_half_width(response, t, -1) + _half_width(response, t, 1)) / bins.per_fwhm[t]
        is_in_the_open = noise.signal[t] < noise.floor[t]
        is_hump = breadth > 2 and not top["is_sharp"] and rules.width_scatter > RIGID and is_in_the_open
        ratio = np.sqrt(min(breadth**2 - 1, 64.0)) if is_hump else 1.0
        new = candidates[count]
        new["bin"] = t
        new["mz"] = apex
        new["floor"] = noise.floor[t]
        new["fwhm"] = ratio * bins.fwhm[t]
        new["stretch"] = np.log(ratio)
        new["height"] = response[t] * bins.centre_tap[t] * np.sqrt((1 + ratio**2) / 2) / ratio
        if top["is_sharp"] and residual[t] > 0:
            new["height"] = min(new["height"], residual[t])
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
