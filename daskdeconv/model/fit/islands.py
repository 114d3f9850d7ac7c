"""The fit of spectra that are mostly zeros, at a cost that follows their other points.

The instrument has cut away the baseline and the noise, and left islands. Those that are one clean peak are fitted at
once. The others that could hold a peak are put side by side, with some zeros around each, and that short spectrum is
fitted like any other.
"""

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.fit.binned import BinnedAxis
from daskdeconv.model.fit.lone_peaks import Lone, fit_lone_peaks
from daskdeconv.model.fit.solver import ROUNDING, Solution, as_solution, on_bins, status_of, unsolved
from daskdeconv.model.operators.taking import take
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.candidates import in_order
from daskdeconv.model.peaks.noise import effective_variance
from daskdeconv.model.peaks.rules import Rules, rescaled
from daskdeconv.model.peaks.search import find_peaks
from daskdeconv.model.peaks.templates import PEAK
from daskdeconv.model.result import Status

NEGLIGIBLE = 1e-3  # of the mean point: resampling leaves values of next to nothing beside the real ones
_CUT_OFF = 0.25  # the quantile of the points that stands for the noise that was cut away
_MARGIN = 1.5  # in FWHM: the zeros that part two islands, and that are fitted beside each


@kernel
def cut_off_level(values: np.ndarray) -> float:
    """The noise of a spectrum from its points other than zero, to 1%, by bisection."""
    total = count = 0.0
    for t in range(len(values)):
        total += abs(values[t]) if abs(values[t]) > 0 else 0.0
        count += abs(values[t]) > 0
    negligible = NEGLIGIBLE * total / max(count, 1.0)
    low = np.inf
    high = count = 0.0
    for value in values:
        if abs(value) > negligible:
            low = min(low, abs(value))
            high = max(high, abs(value))
            count += 1
    while high > 1.01 * low:
        middle = np.sqrt(low) * np.sqrt(high)
        above = 0
        for t in range(len(values)):
            above += abs(values[t]) > middle
        if above > (1 - _CUT_OFF) * count:
            low = middle
        else:
            high = middle
    return high


@kernel
def _bins_worth_fitting(bins: Bins, rules: Rules, level: float, channels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The bins around each island whose sum of squares, which no peak can gain more than, reaches the threshold."""
    least = 1.0 if rules.lambda1 >= 0 else rules.snr**2
    places = np.empty(len(values), np.int64)
    evidence = np.empty(len(values))
    count = 0
    for point in range(len(values)):  # in a loop of their own, the reads from all over the axis overlap
        ratio = values[point] / level
        places[count] = bins.of_channel[channels[point]]
        evidence[count] = ratio
        count += ratio > NEGLIGIBLE
    for point in range(count):
        ratio = evidence[point]
        evidence[point] = ratio**2 / effective_variance(rules.noise_colour**2, rules.shot_noise * ratio)

    ranges = np.empty((count, 2), np.int64)
    islands = size = stop = end = 0
    while end < count:
        first = places[end]
        margin = int(_MARGIN * bins.per_fwhm[first]) + 1
        total = evidence[end]
        end += 1
        while end < count and places[end] - places[end - 1] <= margin:
            total += evidence[end]
            end += 1
        if total >= least:
            ranges[islands, 0] = start = max(first - margin, stop)
            ranges[islands, 1] = stop = max(min(places[end - 1] + margin + 1, len(bins.size)), start)
            size += stop - start
            islands += 1
    chosen = np.empty(size, np.int64)
    size = 0
    for island in range(islands):
        for t in range(ranges[island, 0], ranges[island, 1]):
            chosen[size] = t
            size += 1
    return chosen


@kernel
def _side_by_side(axis: BinnedAxis, chosen: np.ndarray) -> tuple[BinnedAxis, np.ndarray]:
    """The axis of the `chosen` bins alone, and the number of each of its channels on the whole axis."""
    bins = axis.bins
    edges = np.zeros(len(chosen) + 1, np.int64)
    place = np.empty(len(chosen))
    for j, t in enumerate(chosen):
        edges[j + 1] = edges[j] + bins.edges[t + 1] - bins.edges[t]
        place[j] = (edges[j] + edges[j + 1] - 1) / 2
    channels = np.empty(edges[-1], np.int64)
    for j, t in enumerate(chosen):
        for own in range(edges[j], edges[j + 1]):
            channels[own] = own - edges[j] + bins.edges[t]
    few = Bins(
        edges=edges,
        size=take(bins.size, chosen),
        mz=take(bins.mz, chosen),
        blur=take(bins.blur, chosen),
        fwhm=take(bins.fwhm, chosen),
        per_fwhm=take(bins.per_fwhm, chosen),
        place=place,
        falloff=take(bins.falloff, chosen),
        centre_tap=take(bins.centre_tap, chosen),
        box=bins.box[:0],  # only a baseline and the noise on it need these
        of_channel=bins.of_channel[:0],
        blocks=bins.blocks[:0],
    )
    mz = take(axis.mz, channels)
    return BinnedAxis(mz, axis.places, axis.sharp, few, axis.smoothness, axis.templates, axis.widths), channels


@kernel
def _values_in(kept: np.ndarray, channels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The spectrum on the `kept` channels, and the sum of squares of the other points."""
    spectrum = np.zeros(len(kept))
    squares = 0.0
    own = 0
    for point in range(len(values)):
        while own < len(kept) and kept[own] < channels[point]:
            own += 1
        if own < len(kept) and kept[own] == channels[point]:
            spectrum[own] = values[point]
        elif not np.isnan(values[point]):
            squares += values[point] ** 2
    return spectrum, squares


@kernel
def _on_whole_axis(
    fit: Solution, kept: np.ndarray, lone: Lone, length: int, squares: float, level: float, rules: Rules
) -> Solution:
    """From the fit of the `kept` channels, the `lone` peaks, and the sum of `squares` of all other points."""
    for j in range(len(fit.peaks)):
        fit.peaks[j]["bin"] = kept[fit.peaks[j]["bin"]]
    return Solution(
        status=fit.status,
        peaks=in_order(fit.peaks, lone.peaks),
        floor=np.empty(0),
        level=level,
        noise=level * rules.noise_colour,
        residual_rms=np.sqrt((squares + lone.squares + fit.residual_rms**2 * len(kept)) / length),
        kkt_residual=fit.kkt_residual,
        unexplained=fit.unexplained + lone.unexplained,
        strong=fit.strong + lone.strong,
        is_clipped=fit.is_clipped,
    )


@kernel
def solve_islands(
    axis: BinnedAxis, rules: Rules, starts: np.ndarray, channels: np.ndarray, values: np.ndarray
) -> list[Solution]:
    """Fit each row of some `PointLists`."""
    solutions = []
    for row in range(len(starts) - 1):
        points = slice(starts[row], starts[row + 1])
        status = status_of(values[points], len(axis.mz))
        if status != Status.SOLVED.value:
            solutions.append(unsolved(status))
            continue
        level = cut_off_level(values[points])
        lone = fit_lone_peaks(axis, rules, level, channels[points], values[points])
        few, kept = _side_by_side(axis, _bins_worth_fitting(axis.bins, rules, level, lone.channels, lone.values))
        spectrum, squares = _values_in(kept, lone.channels, lone.values)
        if len(kept):
            scaled, scale = on_bins(few, spectrum, np.zeros(2), level)
            outcome = find_peaks(few.templates, few.bins, few.smoothness, rescaled(rules, 1.0, scale), scaled)
            fit = as_solution(few, outcome, scaled, scale, spectrum, np.zeros(len(kept)))
        else:
            fit = Solution(status, np.zeros(0, PEAK), np.empty(0), level, level, 0.0, ROUNDING, 0.0, 0.0, False)
        solutions.append(_on_whole_axis(fit, kept, lone, len(axis.mz), squares, level, rules))
    return solutions
