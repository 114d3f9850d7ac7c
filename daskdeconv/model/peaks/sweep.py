"""One pass along the axis, in which each group of neighbouring peaks is fitted and tested on a window of its own."""

import numpy as np

from daskdeconv.model.compiled import inlined, inner, spliced
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.group import copy_peaks
from daskdeconv.model.peaks.moves import overlap
from daskdeconv.model.peaks.noise import Noise, variance_at
from daskdeconv.model.peaks.normal_equations import MAX_PEAKS, Workspace, make_workspace
from daskdeconv.model.peaks.rules import CLOSEST, RIGID, Rules, threshold_at, with_scatter
from daskdeconv.model.peaks.selection import BEYOND_DOUBT, Site, settle
from daskdeconv.model.peaks.templates import PEAK, Templates, nearest_bin, support
from daskdeconv.model.peaks.window import MAX_BINS, TARGET, Window, add_to_target, cut_window, look_ahead

_COUPLED = 1.1  # times the sum of their widths: peaks that are further apart are fitted one after the other
_ROW = 4  # so many coupled peaks hide each other's tails
_WINDOW_HALVINGS = 5  # a window reaches to 3% of a peak's height,
_WINDOW_MARGIN = 0.8  # and this many FWHM further
_BASELINE_SUPPORT = 3.0  # in FWHM: the baseline under a window is known as well as the mean of so much of the axis


@inlined
def _gap_before(peaks: np.ndarray, j: int) -> float:
    """Over the sum of the two widths. It is infinite at both ends."""
    return overlap(peaks, j - 1, j) if 0 < j < len(peaks) else np.inf


@inlined
def _group_end(peaks: np.ndarray, first: int) -> int:
    """Where the group that starts at `first` ends: at a gap, or else at the widest that leaves room for splits."""
    best = first + 1
    widest = 0.0
    for j in range(first + 1, first + MAX_PEAKS - 1):
        gap = _gap_before(peaks, j)
        if gap > _COUPLED:
            return j
        if gap > widest:
            best = j
            widest = gap
    return best


@inlined
def _is_settled(noise: Noise, response: np.ndarray, rules: Rules, peaks: np.ndarray) -> bool:
    """Whether a group passed the test by a wide margin in the last round, and neither baseline nor noise has moved."""
    for j in range(len(peaks)):
        t = peaks[j]["bin"]
        is_clear = peaks[j]["height"] ** 2 > BEYOND_DOUBT**2 * rules.snr**2 * peaks[j]["height_variance"] > 0
        is_same = abs(peaks[j]["floor"] / noise.floor[t] - 1) < 0.05 and response[t] ** 2 < variance_at(noise, t)
        if not (is_clear and is_same and len(peaks) == 1):
            return False
    return True


@inlined
def _open_window(
    templates: Templates,
    bins: Bins,
    noise: Noise,
    rules: Rules,
    residual: np.ndarray,
    peaks: np.ndarray,
    room: np.ndarray,
    has_baseline: bool,
    is_row: bool,
) -> tuple[Window, Site]:
    """The bins around a group of `peaks`, copied into `room`."""
    middle = peaks[len(peaks) // 2]["bin"]
    start = stop = middle
    for j in range(len(peaks)):
        low, high = support(templates, bins.mz, peaks[j], _WINDOW_HALVINGS, _WINDOW_MARGIN)
        start = max(min(start, low), middle - MAX_BINS // 2)
        stop = min(max(stop, high), middle + MAX_BINS // 2)
    per_fwhm = bins.per_fwhm[middle]
    offset_precision = _BASELINE_SUPPORT * per_fwhm / noise.floor[middle] ** 2 if has_baseline else np.inf
    offset_precision += cut_window(bins, noise, residual, start, stop, room)
    site = Site(
        start=start,
        signal=noise.signal[start:stop],
        floor=noise.floor[middle],
        shot=noise.shot / bins.size[middle],
        bins_per_fwhm=per_fwhm,
        shape_error=noise.shape_error,
        price=threshold_at(rules, bins, noise.floor[middle], middle) ** 2,
        closest=bins.fwhm[middle] * max(CLOSEST, 1 / per_fwhm),
    )
    return Window(bins.mz[start:stop], room, offset_precision, is_row), site


@inner
def sweep(
    templates: Templates,
    bins: Bins,
    noise: Noise,
    rules: Rules,
    residual: np.ndarray,
    response: np.ndarray,
    peaks: np.ndarray,
    selected: np.ndarray,
    trial: np.ndarray,
    room: np.ndarray,
    work: Workspace,
    has_baseline: bool,
) -> int:
    end = total = 0
    while end < len(peaks):
        first = end
        end = _group_end(peaks, first)
        look_ahead(bins, noise, residual, response, peaks[min(end + 1, len(peaks) - 1)]["bin"])
        group = selected[total : total + MAX_PEAKS]
        copy_peaks(peaks[first:end], group)
        if rules.lambda1 < 0 and rules.width_scatter > RIGID and _is_settled(noise, response, rules, peaks[first:end]):
            total += end - first
            continue
        is_row = end - first >= _ROW or min(_gap_before(peaks, first), _gap_before(peaks, end)) <= _COUPLED
        window, site = _open_window(
            templates, bins, noise, rules, residual, peaks[first:end], room, has_baseline, is_row
        )
        add_to_target(templates, window, peaks[first:end], 1.0)
        for j in range((end - first) * is_row):
            group[j]["extra_tail"] = 0.0
        own_rules = with_scatter(rules, rules.width_scatter, RIGID if is_row else rules.tail_scatter)
        count = settle(templates, site, own_rules, window, group, end - first, trial, work)
        if end < len(peaks) and peaks[end]["mz"] - 3 * peaks[end]["fwhm"] < window.mz[-1]:  # or no group will look
            add_to_target(templates, window, group[:count], -1.0)
            for t in range(np.uint64(len(window.mz))):
                residual[np.uint64(site.start) + t] = room[TARGET, t]
        for j in range(count):
            group[j]["bin"] = nearest_bin(bins.mz, group[j]["bin"], group[j]["mz"])
            group[j]["floor"] = noise.floor[group[j]["bin"]]
        total += count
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


@spliced
def select_peaks(
    templates: Templates,
    bins: Bins,
    noise: Noise,
    rules: Rules,
    residual: np.ndarray,
    response: np.ndarray,
    peaks: np.ndarray,
    has_baseline: bool,
) -> np.ndarray:
    """Fit and test `peaks` group by group, given the `residual`, which is spoilt, and its filtered `response`."""
    selected = np.empty(MAX_PEAKS * (len(peaks) + 1), PEAK)
    trial = np.zeros(MAX_PEAKS, PEAK)
    room = np.empty((4, MAX_BINS))
    work = make_workspace()
    count = sweep(templates, bins, noise, rules, residual, response, peaks, selected, trial, room, work, has_baseline)
    return selected[: _put_in_order(selected[:count], bins, trial)]
