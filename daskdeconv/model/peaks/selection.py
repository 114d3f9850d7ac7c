"""Which peaks of a group exist: those without which, once their neighbours have adjusted, the cost grows by snr²."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, inner
from daskdeconv.model.peaks.group import copy_peaks, first_crowded, fit_group, record_errors
from daskdeconv.model.peaks.moves import merge, split, without
from daskdeconv.model.peaks.noise import effective_variance, error_of_shape
from daskdeconv.model.peaks.normal_equations import MAX_PEAKS, Workspace
from daskdeconv.model.peaks.rules import RIGID, Rules, with_scatter
from daskdeconv.model.peaks.templates import Peak, Templates, nearest_bin
from daskdeconv.model.peaks.window import ROOT_WEIGHT, Window

BEYOND_DOUBT = 2.0  # times the threshold: the linearised test, which is free, is never wrong by that much
_WORST_MISFIT = 3.0  # how many times their average a neighbour's shot noise and misfit may be
_LEAST_PRICE_OF_A_PART = 3.0**2  # a lower threshold is for faint peaks, and would split the clear ones by chance
_PER_FWHM = 1.3  # the peaks that a hump is tried as, for each FWHM of its width


class Site(NamedTuple):
    """What the test needs to know of the place of a window."""

    start: int  # its first bin
    signal: np.ndarray  # the sum of the peaks that its weights were made for
    floor: float
    shot: float  # the variance that a unit of signal adds to a bin
    bins_per_fwhm: float
    shape_error: float
    price: float  # of a peak, in the sum of squares
    closest: float  # the least distance of two peaks


@inlined
def _price(window: Window, site: Site, peak: Peak, alone: bool) -> float:
    """What a peak must gain: snr², corrected for two ways in which the weights are not those of the test.

    They hold the peak's own noise, which would not be there without it. And they hold its neighbours' misfit as it is
    on average, while some peaks fit far worse.
    """
    price = site.price if alone else max(site.price, _LEAST_PRICE_OF_A_PART)
    t = nearest_bin(window.mz, min(max(peak["bin"] - site.start, 0), len(window.mz) - 1), peak["mz"])
    if window.bins[ROOT_WEIGHT, t] == 0:
        return price
    variance = 1 / window.bins[ROOT_WEIGHT, t] ** 2
    # The weights come from a first guess at its height, which may have been somewhat more.
    height = min(1.5 * peak["height"], site.signal[t]) * alone
    own_shot = site.shot * height
    own_error = (error_of_shape(site.shape_error, height) * height) ** 2 * site.bins_per_fwhm
    others = max(variance - site.floor**2 - own_shot - own_error, 0.0)
    bare = min(site.floor**2, variance) + _WORST_MISFIT * others + own_error
    return price * effective_variance(bare, own_shot) / variance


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


@inlined
def _weakest(window: Window, site: Site, peaks: np.ndarray, passed: int) -> tuple[int, float]:
    """The peak to test next and its price, or -1. `passed` has a bit for each that has been tested."""
    weakest = first_crowded(peaks, site.closest)
    price = np.inf
    least = BEYOND_DOUBT**2
    for j in range(len(peaks) * (weakest < 0)):
        own_price = _price(window, site, peaks[j], _stands_alone(peaks, j))
        evidence = peaks[j]["height"] ** 2 / peaks[j]["height_variance"] / own_price
        if evidence < least and not passed >> j & 1:
            weakest = j
            least = evidence
            price = own_price
    return weakest, price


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
    """Fit the first `count` peaks of `group`, then drop, merge and split them while that pays. Return their number.

    Each turn fits one `trial` of `size` peaks, keeps it if its cost is at most `to_beat`, and sets up the next.
    """
    copy_peaks(group[:count], trial)
    size = count
    cost = to_beat = np.inf
    passed = unsplit = 0  # a bit for each peak that has passed the test, and for each that no row has replaced
    parts = 0  # of the last split that was tried
    may_merge = False
    for _ in range(6 * MAX_PEAKS):
        trial_cost = fit_group(templates, window, trial[:size], rules, work, to_beat)
        if trial_cost <= to_beat and (size <= count or first_crowded(trial[:size], site.closest) < 0):
            record_errors(templates, trial[:size], work)
            copy_peaks(trial[:size], group)
            may_merge = size <= count and rules.width_scatter > RIGID
            count = size
            cost = trial_cost
            passed = unsplit = parts = 0

        peaks = group[:count]
        weakest, price = _weakest(window, site, peaks, passed)
        if weakest >= 0:
            without(peaks, weakest, trial)
            passed |= 1 << weakest
            size = count - 1
            to_beat = cost + price
            continue
        size = merge(peaks, trial) if may_merge else count
        may_merge = False
        if size < count:
            to_beat = cost + (count - size) * (_price(window, site, trial[0], False) if count == 2 else site.price)
            continue
        while size == count:
            widest = _widest(peaks, unsplit, rules)
            if widest < 0:
                return count
            most = min(max(int(_PER_FWHM * np.exp(peaks[widest]["stretch"]) + 0.7), 2), MAX_PEAKS + 1 - count)
            parts = parts - 1 if parts else most
            to_beat = cost - (parts - 1) * (_price(window, site, peaks[widest], False) if parts == 2 else site.price)
            if parts < 2:
                unsplit |= 1 << widest
                parts = 0
            # Whatever the peaks, the noise leaves a cost of about one for each bin that no parameter takes up.
            elif to_beat > 0.5 * (len(window.mz) - 3 * (count + parts - 1)):
                size = count + parts - 1
                split(peaks, widest, parts, trial)
        if parts > 2:  # or one of the row would swell to take the hump's place
            fit_group(templates, window, trial[:size], with_scatter(rules, RIGID, rules.tail_scatter), work, to_beat)
    return count
