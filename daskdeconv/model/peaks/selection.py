"""Which peaks exist. One test decides: without a peak, once its neighbours have adjusted, the cost grows by snr²."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, inner
from daskdeconv.model.peaks.group import copy_peaks, first_crowded, fit_group, prior_cost, record_errors
from daskdeconv.model.peaks.moves import merge, overlap, split, straighten, without
from daskdeconv.model.peaks.noise import effective_variance
from daskdeconv.model.peaks.normal_equations import MAX_PEAKS, Workspace
from daskdeconv.model.peaks.rules import RIGID, Rules, with_scatter
from daskdeconv.model.peaks.templates import Peak, Templates, nearest_bin
from daskdeconv.model.peaks.window import ROOT_WEIGHT, Window

BEYOND_DOUBT = 2.0  # times the threshold: the linearised test, which is free, is never wrong by that much
_HUMP = 0.8  # the least log of its width
_ON_A_HUMP = 0.7  # the most `overlap` of a peak that is part of it
_CLUSTER_PRICE = 2.0  # in peaks for each FWHM: more than the row that would replace it costs
_PER_FWHM = 1.3  # the peaks of such a row


class Site(NamedTuple):
    """What the test needs to know of the place of a window."""

    start: int  # its first bin
    signal: np.ndarray  # the sum of the peaks that its weights were made for
    floor: float
    shot: float  # the variance that a unit of signal adds to a bin
    squared_error: float  # and that a squared unit of height adds
    caution: float
    price: float  # of a peak, in the sum of squares
    closest: float  # the least distance of two peaks


@inlined
def _price(window: Window, site: Site, peak: Peak, alone: bool) -> float:
    """What a peak must gain: snr², corrected for two ways in which the weights are not those of the test.

    They hold the peak's own noise, which would not be there without it. And they hold its neighbours' misfit as it is
    on average, while some peaks fit far worse.
    """
    t = nearest_bin(window.mz, min(max(peak["bin"] - site.start, 0), len(window.mz) - 1), peak["mz"])
    if window.bins[ROOT_WEIGHT, t] == 0:
        return site.price
    variance = 1 / window.bins[ROOT_WEIGHT, t] ** 2
    # The weights come from a first guess at its height, which may have been somewhat more.
    height = min(1.5 * peak["height"], site.signal[t]) * alone
    own_shot = site.shot * height
    own_error = site.squared_error * height**2
    others = max(variance - site.floor**2 - own_shot - own_error, 0.0)
    bare = min(site.floor**2, variance) + site.caution * others + own_error
    return site.price * effective_variance(bare, own_shot) / variance


@inlined
def _stands_alone(peaks: np.ndarray, j: int) -> bool:
    for other in range(len(peaks)):
        if other != j and abs(peaks[other]["mz"] - peaks[j]["mz"]) < peaks[other]["fwhm"]:
            return False
    return True


@inlined
def _widest(peaks: np.ndarray, passed_over: int, rules: Rules) -> int:
    """The peak that is most likely a cluster, or -1."""
    widest = -1
    most = 2 * rules.width_scatter
    for j in range(len(peaks)):
        if peaks[j]["stretch"] > most and not passed_over >> j & 1:
            widest = j
            most = peaks[j]["stretch"]
    return widest


@inner
def _surcharge(peaks: np.ndarray, cost: float, bins: int, rules: Rules) -> float:
    """A hump that one peak describes is one peak. One that leaves a residual or needs company is a cluster instead."""
    total = 0.0
    for j in range(len(peaks)):
        if peaks[j]["stretch"] > _HUMP:
            is_cluster = cost - prior_cost(peaks, rules) > bins - 4 * len(peaks) + 2.5 * np.sqrt(2 * bins)
            for other in range(len(peaks)):
                is_cluster |= other != j and overlap(peaks, j, other) < _ON_A_HUMP
            total += is_cluster * _CLUSTER_PRICE * rules.snr**2 * (np.exp(peaks[j]["stretch"]) - 1)
    return total


@inner
def settle(
    templates: Templates,
    site: Site,
    rules: Rules,
    window: Window,
    group: np.ndarray,
    count: int,
    trial: np.ndarray,
    work: Workspace,
) -> int:
    """Fit the first `count` peaks of `group`, then drop, merge and split them while that pays. Return their number."""
    copy_peaks(group[:count], trial)
    size = count
    cost = to_beat = np.inf
    kept = whole = parts = 0  # a bit for each peak that has passed the test, and for each that is no cluster
    may_merge = False
    may_straighten = rules.width_scatter > RIGID
    for _ in range(6 * MAX_PEAKS):
        trial_cost = fit_group(templates, window, trial[:size], rules, work, to_beat)
        trial_cost += _surcharge(trial[:size], trial_cost, len(window.mz), rules)
        if trial_cost <= to_beat and (size <= count or first_crowded(trial[:size], site.closest) < 0):
            record_errors(templates, trial[:size], work)
            copy_peaks(trial[:size], group)
            may_merge = size <= count and rules.width_scatter > RIGID
            count = size
            cost = trial_cost
            kept = whole = parts = 0

        peaks = group[:count]
        weakest = first_crowded(peaks, site.closest)
        price = np.inf
        if weakest < 0:
            least = BEYOND_DOUBT**2
            for j in range(count):
                own_price = _price(window, site, peaks[j], _stands_alone(peaks, j))
                evidence = peaks[j]["height"] ** 2 / peaks[j]["height_variance"] / own_price
                if evidence < least and not kept >> j & 1:
                    weakest = j
                    least = evidence
                    price = own_price
        if weakest >= 0:
            without(peaks, weakest, trial)
            kept |= 1 << weakest
            size = count - 1
            to_beat = cost + price
            continue
        size = count
        if may_straighten and straighten(peaks, trial, rules.width_scatter):
            may_straighten = False
            to_beat = cost
            fit_group(templates, window, trial[:size], with_scatter(rules, RIGID), work, np.inf)
            continue
        size = merge(peaks, trial) if may_merge else count
        may_merge = False
        if size < count:
            to_beat = cost + (count - size) * (_price(window, site, trial[0], False) if count == 2 else site.price)
            continue
        while size == count:
            widest = _widest(peaks, whole, rules)
            if widest < 0:
                return count
            ratio = np.exp(peaks[widest]["stretch"])
            parts = parts - 1 if parts else min(max(int(_PER_FWHM * ratio + 0.7), 2), MAX_PEAKS + 1 - count)
            to_beat = cost - (parts - 1) * (_price(window, site, peaks[widest], False) if parts == 2 else site.price)
            if parts < 2:
                whole |= 1 << widest
                parts = 0
            # Whatever the peaks, the noise leaves a cost of about one for each bin that no parameter takes up.
            elif to_beat > 0.5 * (len(window.mz) - 3 * (count + parts - 1)):
                size = count + parts - 1
                split(peaks, widest, parts, trial)
        if parts > 2:  # or one of the row would swell to take the hump's place
            fit_group(templates, window, trial[:size], with_scatter(rules, RIGID), work, to_beat)
    return count
