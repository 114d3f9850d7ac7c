"""Which peaks exist. One test decides: without a peak, once its neighbours have adjusted, the cost grows by snr²."""

import numpy as np

from daskdeconv.model.compiled import inlined, inner, kernel
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.group import (
    MAX_BINS,
    MAX_PEAKS,
    Window,
    Workspace,
    copy_peaks,
    first_crowded,
    fit_group,
    make_workspace,
    prior_cost,
    record_errors,
)
from daskdeconv.model.peaks.noise import Noise, effective_variance, variance_at
from daskdeconv.model.peaks.rules import CLOSEST, RIGID, Rules, threshold_at, with_scatter
from daskdeconv.model.peaks.templates import PEAK, Peak, Templates, look_up, nearest_bin, support
from daskdeconv.model.shapes import FWHM_PER_SIGMA

_COUPLED = 1.1  # times the sum of their widths: peaks that are further apart are fitted one after the other
_WINDOW_HALVINGS = 5  # a window reaches to 3% of a peak's height,
_WINDOW_MARGIN = 0.5  # and this many FWHM further
_BASELINE_SUPPORT = 4.0  # in FWHM: the baseline under a window is known as well as the mean of so much of the axis
_BEYOND_DOUBT = 2.0  # times the threshold: the linearised test, which is free, is never wrong by that much


@inlined
def _group_end(peaks: np.ndarray, first: int, rules: Rules) -> int:
    """Where the group that starts at `first` ends: at a gap, or else at the widest that leaves room for splits."""
    best, widest = first + 1, 0.0
    for j in range(first + 1, first + MAX_PEAKS - 1):
        if j == len(peaks):
            return j
        gap = (peaks[j]["mz"] - peaks[j - 1]["mz"]) / (peaks[j]["fwhm"] + peaks[j - 1]["fwhm"])
        if gap > rules.knobs[6]:
            return j
        if gap > widest:
            best, widest = j, gap
    return best


@inner
def _add_peaks(templates: Templates, window: Window, peaks: np.ndarray, sign: float) -> None:
    for j in range(len(peaks)):
        apex = peaks[j]["mz"]
        height = sign * peaks[j]["height"]
        extra_tail = peaks[j]["extra_tail"]
        narrowness = 1 / peaks[j]["fwhm"]
        for t in range(len(window.mz)):
            offset = (window.mz[t] - apex) * narrowness
            window.target[t] += height * look_up(templates, offset, window.blur[t] * narrowness**2, extra_tail)[0]


@inlined
def _absorb(keeper: Peak, lost: Peak) -> None:
    """Give one peak the area, the centre and the variance of two."""
    area = keeper["height"] * keeper["fwhm"] + lost["height"] * lost["fwhm"]
    share = lost["height"] * lost["fwhm"] / area
    apart = lost["mz"] - keeper["mz"]
    fwhm = np.sqrt(
        (1 - share) * keeper["fwhm"] ** 2
        + share * lost["fwhm"] ** 2
        + share * (1 - share) * (FWHM_PER_SIGMA * apart) ** 2
    )
    keeper["mz"] += share * apart
    keeper["stretch"] += np.log(fwhm / keeper["fwhm"])
    keeper["fwhm"] = fwhm
    keeper["height"] = area / fwhm


@inner
def _without(peaks: np.ndarray, lost: int, trial: np.ndarray, rules: Rules) -> None:
    """Where the fit starts without one peak: a neighbour that overlaps it takes it up."""
    copy_peaks(peaks[:lost], trial)
    copy_peaks(peaks[lost + 1 :], trial[lost:])
    keeper, closest = -1, 0.75
    for j in range(max(lost - 1, 0), min(lost + 1, len(peaks) - 1)):
        apart = abs(trial[j]["mz"] - peaks[lost]["mz"]) / (trial[j]["fwhm"] + peaks[lost]["fwhm"])
        if apart < closest:
            keeper, closest = j, apart
    if keeper >= 0 and rules.width_scatter > RIGID:
        _absorb(trial[keeper], peaks[lost])


@inner
def _split(peaks: np.ndarray, wide: int, parts: int, trial: np.ndarray) -> None:
    """Where the fit starts with a wide peak as a row of `parts` that have the instrument's width."""
    copy_peaks(peaks[:wide], trial)
    copy_peaks(peaks[wide + 1 :], trial[wide + parts :])
    ratio = np.exp(peaks[wide]["stretch"])
    # Evenly spaced, with the same variance, and with heights that fall towards the ends.
    spacing = max(np.sqrt((ratio**2 - 1) * 20 / (parts**2 + 2 * parts - 3)) / FWHM_PER_SIGMA, 1.2 * CLOSEST)
    for i in range(parts):
        trial[wide + i] = peaks[wide]
        part = trial[wide + i]
        part["fwhm"] /= ratio
        part["stretch"] = 0.0
        part["height"] *= ratio * 6 * (i + 1) * (parts - i) / (parts * (parts + 1) * (parts + 2))
        part["mz"] += (i - (parts - 1) / 2) * spacing * part["fwhm"]


@inner
def _price(noise: Noise, bins: Bins, rules: Rules, peak: Peak, alone: bool) -> float:
    """What a peak must gain: snr², corrected for two ways in which the weights are not those of the test.

    They hold the peak's own noise, which would not be there without it. And they hold its neighbours' misfit as it is
    on average, while some peaks fit far worse.
    """
    t = peak["bin"]
    variance = variance_at(noise, t)
    if variance == np.inf:
        return threshold_at(rules, bins, noise.floor[t], t) ** 2
    # The weights come from a first guess at its height, which may have been somewhat more.
    height = min(1.5 * peak["height"], noise.signal[t]) * alone
    own_shot = noise.shot / bins.size[t] * height
    own_error = (noise.shape_error * height) ** 2 * bins.per_fwhm[t]
    others = max(noise.excess[t] - own_shot - own_error, 0.0)
    without = noise.floor[t] ** 2 + rules.knobs[8] * others + own_error
    return threshold_at(rules, bins, noise.floor[t], t) ** 2 * effective_variance(without, own_shot) / variance


@inlined
def _stands_alone(peaks: np.ndarray, j: int) -> bool:
    for other in range(len(peaks)):
        if other != j and abs(peaks[other]["mz"] - peaks[j]["mz"]) < peaks[other]["fwhm"]:
            return False
    return True


@inner
def _surcharge(noise: Noise, bins: Bins, rules: Rules, peaks: np.ndarray) -> float:
    """What makes a hump cost nearly as much as the row of peaks that would cover it, so that it must fit as well."""
    total = 0.0
    for j in range(len(peaks)):
        if peaks[j]["stretch"] > 0.5:
            row = rules.knobs[9] * _price(noise, bins, rules, peaks[j], False) * (np.exp(peaks[j]["stretch"]) - 1)
            total += max(row - prior_cost(peaks[j : j + 1], rules), 0.0)
    return total


@inner
def _record(templates: Templates, bins: Bins, peaks: np.ndarray, work: Workspace) -> None:
    record_errors(templates, peaks, work)
    for j in range(len(peaks)):
        peaks[j]["bin"] = nearest_bin(bins.mz, peaks[j]["bin"], peaks[j]["mz"])


@inner
def _settle(
    templates: Templates,
    bins: Bins,
    noise: Noise,
    rules: Rules,
    window: Window,
    closest: float,
    group: np.ndarray,
    count: int,
    trial: np.ndarray,
    work: Workspace,
) -> int:
    """Fit the first `count` peaks of `group`, then drop and split them while that pays. Return their new number."""
    cost = fit_group(templates, window, group[:count], rules, work, np.inf) + _surcharge(
        noise, bins, rules, group[:count]
    )
    _record(templates, bins, group[:count], work)
    kept = 0  # a bit for each peak that has passed the test
    whole = 0  # and for each that is no pair
    parts = 0  # of the split that was tried last
    for _ in range(6 * MAX_PEAKS):
        peaks = group[:count]
        weakest = first_crowded(peaks, closest)
        least = rules.knobs[4] ** 2
        price = 0.0
        crowded = weakest >= 0
        widest, most = -1, 2 * rules.width_scatter
        for j in range(count * (not crowded)):
            own_price = _price(noise, bins, rules, peaks[j], _stands_alone(peaks, j))
            evidence = peaks[j]["height"] ** 2 / peaks[j]["height_variance"] / own_price
            if evidence < least and not kept >> j & 1:
                weakest, least, price = j, evidence, own_price
            if peaks[j]["stretch"] > most and not whole >> j & 1:
                widest, most = j, peaks[j]["stretch"]

        if weakest >= 0:
            size = count - 1
            _without(peaks, weakest, trial, rules)
            to_beat = np.inf if crowded else cost + price
            kept |= 1 << weakest
        elif widest >= 0:
            parts = (
                parts - 1 if parts else min(max(int(rules.knobs[13] * np.exp(most) + 0.7), 2), MAX_PEAKS + 1 - count)
            )
            if parts < 2:
                whole |= 1 << widest
                parts = 0
                continue
            size = count + parts - 1
            to_beat = cost - (parts - 1) * _price(noise, bins, rules, peaks[widest], False)
            # Whatever the peaks, the noise leaves a cost of about one for each bin that no parameter takes up.
            if to_beat < 0.5 * (len(window.mz) - 3 * size):
                continue
            _split(peaks, widest, parts, trial)
            if parts > 2:  # or one of the row would swell to take the hump's place
                fit_group(templates, window, trial[:size], with_scatter(rules, RIGID), work, to_beat)
        else:
            break
        trial_cost = fit_group(templates, window, trial[:size], rules, work, to_beat) + _surcharge(
            noise, bins, rules, trial[:size]
        )
        if trial_cost <= to_beat and (size < count or first_crowded(trial[:size], closest) < 0):
            _record(templates, bins, trial[:size], work)
            copy_peaks(trial[:size], group)
            count, cost = size, trial_cost
            kept = whole = 0
            parts = 0
    return count


@inner
def _sweep(
    templates: Templates,
    bins: Bins,
    noise: Noise,
    rules: Rules,
    residual: np.ndarray,
    peaks: np.ndarray,
    selected: np.ndarray,
    trial: np.ndarray,
    work: Workspace,
    has_baseline: bool,
) -> int:
    first = total = 0
    while first < len(peaks):
        end = _group_end(peaks, first, rules)
        start, stop = len(residual), 0
        for j in range(first, end):
            low, high = support(templates, bins.mz, peaks[j], _WINDOW_HALVINGS, rules.knobs[7])
            start, stop = min(start, low), max(stop, high)
        middle = peaks[(first + end) // 2]["bin"]
        start = max(start, middle - MAX_BINS // 2)
        stop = min(stop, middle + MAX_BINS // 2)
        offset_precision = rules.knobs[3] * bins.per_fwhm[middle] / noise.floor[middle] ** 2
        root_weight = work.rows[-1, : stop - start]
        for t in range(stop - start):
            root_weight[t] = 1 / np.sqrt(variance_at(noise, start + t))
        window = Window(
            bins.mz[start:stop],
            bins.blur[start:stop],
            residual[start:stop],
            root_weight,
            offset_precision if has_baseline else np.inf,
        )
        closest = bins.fwhm[middle] * max(CLOSEST, 1 / bins.per_fwhm[middle])
        group = selected[total : total + MAX_PEAKS]
        copy_peaks(peaks[first:end], group)
        _add_peaks(templates, window, peaks[first:end], 1.0)
        count = _settle(templates, bins, noise, rules, window, closest, group, end - first, trial, work)
        _add_peaks(templates, window, group[:count], -1.0)
        for j in range(count):
            group[j]["floor"] = noise.floor[group[j]["bin"]]
        total += count
        first = end
    return total


@inner
def _put_in_order(peaks: np.ndarray, bins: Bins, spare: np.ndarray) -> int:
    """Sort peaks that have passed those of another group, and keep the higher of two that have met."""
    for j in range(1, len(peaks)):
        while j > 0 and peaks[j]["mz"] < peaks[j - 1]["mz"]:
            spare[0] = peaks[j]
            peaks[j] = peaks[j - 1]
            peaks[j - 1] = spare[0]
            j -= 1
    count = min(len(peaks), 1)
    for j in range(1, len(peaks)):
        last = peaks[count - 1]
        if peaks[j]["bin"] != last["bin"] and peaks[j]["mz"] - last["mz"] >= CLOSEST * bins.fwhm[last["bin"]]:
            peaks[count] = peaks[j]
            count += 1
        elif peaks[j]["height"] > last["height"]:
            peaks[count - 1] = peaks[j]
    return count


@kernel
def select_peaks(
    templates: Templates,
    bins: Bins,
    noise: Noise,
    rules: Rules,
    residual: np.ndarray,
    peaks: np.ndarray,
    has_baseline: bool,
) -> np.ndarray:
    """Fit and test `peaks` group by group, and keep `residual` up to date near them."""
    selected = np.empty(MAX_PEAKS * (len(peaks) + 1), PEAK)
    trial = np.zeros(MAX_PEAKS, PEAK)
    work = make_workspace()
    count = _sweep(templates, bins, noise, rules, residual, peaks, selected, trial, work, has_baseline)
    return selected[: _put_in_order(selected[:count], bins, trial)]
