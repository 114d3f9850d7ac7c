"""The fit of one spectrum on bins.

Each round fits the baseline under the peaks so far, adds candidates, and tests every peak among its neighbours.
At the end, all heights and the baseline are fitted jointly and exactly.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel, spliced
from daskdeconv.model.operators.active_set import stage_two
from daskdeconv.model.operators.baseline import make_filter, smooth
from daskdeconv.model.operators.columns import Columns, without_peaks
from daskdeconv.model.operators.gram import make_gram
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.candidates import apply_filter, find_candidates, in_order
from daskdeconv.model.peaks.cells import (
    Cells,
    Smoothness,
    condense,
    condense_columns,
    distrust_ends,
    join,
    pass_over_peaks,
)
from daskdeconv.model.peaks.noise import Noise, add_peaks, recolour, record_snr
from daskdeconv.model.peaks.rules import LEAST_WIDTH_SCATTER, RIGID, Rules, rescaled, with_scatter
from daskdeconv.model.peaks.sweep import select_peaks
from daskdeconv.model.peaks.templates import Templates, peak_columns, support

_ROUNDS = 3  # one fewer with no baseline to settle
_SHORT = 600  # in bins. A few peaks may cover so short a spectrum. Its baseline settles slowly, and it is quick anyway.
_NOISE_ABOUNDS = 2.5  # the snr below which so much noise would pass that the baseline sinks under it
_UPHELD = 0.75  # the share of its height or of the threshold that a peak must keep in the joint fit
_LEAST_COLOUR = 0.85  # noise that seems weaker still is sparse, as counts and rounded values are, and has a long tail
_ON_A_BOUND = 0.25  # of the highest value: what a fit may still lack while the flanks raise it
_FLANK = 5  # in bins
_CORE_HALVINGS = 3  # down to an eighth of its height, a peak keeps its bins in the last fit


class Scaled(NamedTuple):
    """A spectrum on bins, scaled to at most 1."""

    y: np.ndarray  # 0 where it is missing
    missing: np.ndarray  # those bins
    clipped: np.ndarray  # the bins that are lower bounds
    clipped_peaks: np.ndarray  # a first guess at the peaks above them
    level: np.ndarray  # the noise in one channel, if it is white
    mean_level: float
    pins: tuple[float, float]  # zero unless the baseline is pinned
    lowest: float  # the least that the baseline may be


class Outcome(NamedTuple):
    peaks: np.ndarray
    places: np.ndarray  # the channels at which the baseline is given
    baseline: np.ndarray
    noise: Noise
    kkt_residual: float


@kernel
def _start_over(spectrum: Scaled, noise: Noise, rest: np.ndarray) -> None:
    """No peaks yet."""
    for t in range(len(rest)):
        rest[t] = spectrum.y[t]
    noise.signal.fill(0.0)
    noise.excess.fill(0.0)
    for t in spectrum.missing:
        noise.excess[t] = np.inf


@inlined
def _release_bounds(spectrum: Scaled, noise: Noise, baseline: np.ndarray, rest: np.ndarray) -> None:
    """A clipped bin has no say while the peaks and the `baseline` under it are higher."""
    for i, t in enumerate(spectrum.clipped):
        if rest[t] < baseline[i] + _ON_A_BOUND:
            rest[t] = baseline[i]
            noise.excess[t] = np.inf


@kernel
def _weigh(bins: Bins, noise: Noise, weights: np.ndarray) -> None:
    """In channels, and relative to the floor, so that the baseline is as flexible in quiet parts as in noisy ones."""
    floor = noise.floor
    excess = noise.excess
    size = bins.size
    for t in range(len(weights)):
        weights[t] = size[t] * floor[t] ** 2 / (floor[t] ** 2 + excess[t])


@kernel
def _add_line(spectrum: Scaled, cells: Cells, values: np.ndarray, sign: float) -> None:
    """The filter pins the baseline at zero, so the line between the pins is set aside."""
    first, last = spectrum.pins
    for cell in range(len(values) * cells.walk.pinned):
        values[cell] += sign * (first + (last - first) * cells.place[cell] / cells.place[-1])


@kernel
def _baseline_of(spectrum: Scaled, cells: Cells, rest: np.ndarray) -> np.ndarray:
    if not cells.walk.order:
        return np.zeros(len(rest))
    baseline = smooth(cells.walk, cells.weights, rest)
    _add_line(spectrum, cells, baseline, 1.0)
    return baseline


@kernel
def _subtract_baseline(
    bins: Bins, smoothness: Smoothness, spectrum: Scaled, weights: np.ndarray, rest: np.ndarray
) -> None:
    """Take the baseline out of `rest`, and leave it in place of the `weights`."""
    cells = condense(bins, smoothness, rest, weights, np.empty((0, 2), np.int64))
    _add_line(spectrum, cells, cells.y, -1.0)
    join(cells.place, _baseline_of(spectrum, cells, cells.y), spectrum.lowest, bins.place, weights)
    for t in range(len(rest)):
        rest[t] -= weights[t]


@spliced
def _fit_jointly(
    templates: Templates,
    bins: Bins,
    smoothness: Smoothness,
    spectrum: Scaled,
    noise: Noise,
    weights: np.ndarray,
    columns: Columns,
    peaks: np.ndarray,
    snr: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Stage two: give `peaks` their optimal heights. Returns places, the baseline there, and the KKT residual."""
    cores = np.empty((len(peaks), 2), np.int64)
    for j in range(len(peaks)):
        cores[j, 0], cores[j, 1] = support(templates, bins.mz, peaks[j], _CORE_HALVINGS, 0.0)
    cells = condense(bins, smoothness, spectrum.y, weights, cores)
    _add_line(spectrum, cells, cells.y, -1.0)
    condensed = condense_columns(cells, weights, columns)
    filter = make_filter(cells.walk, cells.weights)
    heights, _, violation = stage_two(filter, cells.y, condensed, make_gram(filter, condensed))
    record_snr(noise, bins, columns, peaks, smoothness.order > 0)
    for j in range(len(peaks)):
        kept = heights[j] / peaks[j]["height"]
        peaks[j]["height"] = heights[j]
        peaks[j]["snr"] *= kept
        # A peak that only a low baseline held up would fail the test now.
        peaks[j]["has_failed"] = kept < _UPHELD and peaks[j]["snr"] < _UPHELD * snr
    baseline = _baseline_of(spectrum, cells, without_peaks(cells.y, condensed, heights))
    return cells.place, baseline, violation


@kernel
def _high_enough(peaks: np.ndarray, least: float) -> tuple[np.ndarray, bool]:
    """The peaks that are kept, and whether their heights still hold: dropping one of no height changes nothing."""
    count = positive = 0
    for j in range(len(peaks)):
        peaks[count] = peaks[j]
        positive += peaks[j]["height"] > 0
        count += peaks[j]["height"] >= max(least, 1e-300) and not peaks[j]["has_failed"]
    return peaks[:count], count == positive


@kernel
def _first_noise(bins: Bins, rules: Rules, spectrum: Scaled) -> tuple[Noise, np.ndarray]:
    """The noise with no peaks, and the least that its floor may become."""
    level = spectrum.level
    n = len(level)
    floor = np.empty(n)
    least = np.empty(n)
    for t in range(n):
        white = level[t] / np.sqrt(bins.size[t])
        floor[t] = rules.noise_colour * white
        least[t] = min(rules.noise_colour, _LEAST_COLOUR) * white
    return Noise(floor, np.empty(n), np.empty(n), rules.shot_noise * spectrum.mean_level, rules.shape_error), least


@inlined
def _rules_in_round(rules: Rules, number: int, is_last: bool, is_short: bool) -> Rules:
    """Only the last round is strict. Before it, clusters may pass as wide peaks, and weak peaks get time."""
    if is_last:
        return rules
    share = max(rules.early_share, 0.0 if is_short else min(_NOISE_ABOUNDS / rules.snr, 1.0)) if number else 1.0
    return rescaled(with_scatter(rules, max(rules.width_scatter, LEAST_WIDTH_SCATTER), rules.tail_scatter), share, 1.0)


@spliced
def find_peaks(templates: Templates, bins: Bins, smoothness: Smoothness, rules: Rules, spectrum: Scaled) -> Outcome:
    n = len(spectrum.y)
    has_baseline = smoothness.order > 0
    is_short = has_baseline and n < _SHORT
    rounds = 2 * _ROUNDS if is_short else _ROUNDS - (not has_baseline)
    noise, least_floor = _first_noise(bins, rules, spectrum)
    rest = np.empty(n)
    scratch = np.empty(n)  # the weights, then the baseline, then the filtered residual
    peaks = spectrum.clipped_peaks
    under_clipped = np.zeros(len(spectrum.clipped))
    number = 0
    while True:
        _start_over(spectrum, noise, rest)
        columns = peak_columns(templates, bins.mz, bins.blur, peaks)
        add_peaks(noise, bins, columns, peaks, rest)
        _release_bounds(spectrum, noise, under_clipped, rest)
        _weigh(bins, noise, scratch)
        if number == rounds:
            places, baseline, violation = _fit_jointly(
                templates, bins, smoothness, spectrum, noise, scratch, columns, peaks, rules.snr * (rules.lambda1 < 0)
            )
            peaks, is_optimal = _high_enough(peaks, rules.min_height)
            if is_optimal:
                return Outcome(peaks, places, baseline, noise, violation)
            continue

        if has_baseline:
            if number == 0:
                pass_over_peaks(bins, spectrum.y, noise.floor, scratch)
            _subtract_baseline(bins, smoothness, spectrum, scratch, rest)
            for i, t in enumerate(spectrum.clipped):
                under_clipped[i] = scratch[t]
            if not smoothness.pinned:
                distrust_ends(bins, smoothness, scratch, noise.excess)
        for t in spectrum.missing:
            rest[t] = 0.0
        apply_filter(bins, rest, scratch)
        for t in spectrum.clipped[: len(spectrum.clipped) * (number == 0)]:
            scratch[max(t - _FLANK, 0) : t + _FLANK + 1] = 0.0  # what a first guess leaves there is no new peak
        if number == 1 and has_baseline:  # later, the weak peaks that are on trial would hide some of the noise
            recolour(noise, scratch, least_floor, smoothness.noise_left)
        current = _rules_in_round(rules, number, number == rounds - 1, is_short)
        candidates = find_candidates(bins, noise, current, rest, scratch, peaks)
        add_peaks(noise, bins, peak_columns(templates, bins.mz, bins.blur, candidates), candidates, rest)
        peaks = select_peaks(templates, bins, noise, current, rest, scratch, in_order(peaks, candidates), has_baseline)
        number += 1
        if number == rounds - 1 and rules.width_scatter <= RIGID:
            for j in range(len(peaks)):
                peaks[j]["fwhm"] /= np.exp(peaks[j]["stretch"])
                peaks[j]["stretch"] = 0.0
