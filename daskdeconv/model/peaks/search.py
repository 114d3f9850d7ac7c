"""The fit of one spectrum on bins.

Each round fits the baseline under the peaks so far, adds candidates, and fits and tests every peak among its neighbours.
At the end, all heights and the baseline are fitted jointly and exactly.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.operators.active_set import stage_two
from daskdeconv.model.operators.baseline import make_filter, smooth
from daskdeconv.model.operators.columns import Columns, without_peaks
from daskdeconv.model.operators.gram import make_gram
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.candidates import apply_filter, find_candidates, in_order
from daskdeconv.model.peaks.cells import Cells, Suppleness, condense, condense_columns, join, pass_over_peaks
from daskdeconv.model.peaks.noise import Noise, add_peaks, recolour, record_snr
from daskdeconv.model.peaks.rules import LEAST_WIDTH_SCATTER, RIGID, Rules, rescaled, with_scatter
from daskdeconv.model.peaks.selection import select_peaks
from daskdeconv.model.peaks.templates import PEAK, Templates, peak_columns, support

_CORE_HALVINGS = 3  # down to an eighth of its height, a peak keeps its bins in the last fit


class Scaled(NamedTuple):
    """A spectrum on bins, scaled to at most 1."""

    y: np.ndarray  # 0 where it is missing
    missing: np.ndarray  # those bins
    level: np.ndarray  # the noise in one channel, if it is white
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


@kernel
def _weigh(bins: Bins, noise: Noise, weights: np.ndarray) -> None:
    """In channels, and relative to the floor, so that the baseline is as supple in quiet parts as in noisy ones."""
    floor, excess, size = noise.floor, noise.excess, bins.size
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
    for cell in range(len(baseline)):
        baseline[cell] = max(baseline[cell], spectrum.lowest)
    return baseline


@kernel
def _subtract_baseline(
    bins: Bins, suppleness: Suppleness, spectrum: Scaled, weights: np.ndarray, rest: np.ndarray
) -> None:
    """`weights` are overwritten."""
    cells = condense(bins, suppleness, rest, weights, np.empty((0, 2), np.int64))
    _add_line(spectrum, cells, cells.y, -1.0)
    join(cells.place, _baseline_of(spectrum, cells, cells.y), bins.place, weights)
    for t in range(len(rest)):
        rest[t] -= weights[t]


@kernel
def _fit_jointly(
    templates: Templates,
    bins: Bins,
    suppleness: Suppleness,
    spectrum: Scaled,
    noise: Noise,
    weights: np.ndarray,
    columns: Columns,
    peaks: np.ndarray,
) -> Outcome:
    """Stage two: the heights of `peaks` and the baseline, at their optimum."""
    cores = np.empty((len(peaks), 2), np.int64)
    for j in range(len(peaks)):
        cores[j, 0], cores[j, 1] = support(templates, bins.mz, peaks[j], _CORE_HALVINGS, 0.0)
    cells = condense(bins, suppleness, spectrum.y, weights, cores)
    _add_line(spectrum, cells, cells.y, -1.0)
    condensed = condense_columns(cells, weights, columns)
    filter = make_filter(cells.walk, cells.weights)
    heights, _, violation = stage_two(filter, cells.y, condensed, make_gram(filter, condensed))
    for j in range(len(peaks)):
        peaks[j]["height"] = heights[j]
    record_snr(noise, bins, columns, peaks, suppleness.order > 0)
    baseline = _baseline_of(spectrum, cells, without_peaks(cells.y, condensed, heights))
    return Outcome(peaks, cells.place, baseline, noise, violation)


@kernel
def find_peaks(templates: Templates, bins: Bins, suppleness: Suppleness, rules: Rules, spectrum: Scaled) -> Outcome:
    n = len(spectrum.y)
    has_baseline = suppleness.order > 0
    floor, excess, signal, rest, scratch = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    level = 0.0
    for t in range(n):
        floor[t] = rules.noise_colour * spectrum.level[t] / np.sqrt(bins.size[t])
        level += spectrum.level[t]
    noise = Noise(floor, excess, signal, rules.shot_noise * level / n, rules.shape_error)
    peaks = np.zeros(0, PEAK)
    rounds = int(rules.knobs[0])
    iteration = 0
    while True:
        _start_over(spectrum, noise, rest)
        columns = peak_columns(templates, bins.mz, bins.blur, peaks)
        add_peaks(noise, bins, columns, peaks, rest)
        _weigh(bins, noise, scratch)
        if iteration >= rounds:
            outcome = _fit_jointly(templates, bins, suppleness, spectrum, noise, scratch, columns, peaks)
            high = positive = 0
            for j in range(len(peaks)):
                peaks[high] = peaks[j]
                positive += peaks[j]["height"] > 0
                high += peaks[j]["height"] >= max(rules.min_height, 1e-300)
            peaks = peaks[:high]
            if high == positive:
                return Outcome(peaks, outcome.places, outcome.baseline, noise, outcome.kkt_residual)
            continue

        if has_baseline:
            if iteration == 0:
                pass_over_peaks(rest, floor, scratch)
            _subtract_baseline(bins, suppleness, spectrum, scratch, rest)
        for t in spectrum.missing:
            rest[t] = 0.0
        apply_filter(bins, rest, scratch)
        if iteration and has_baseline:
            recolour(noise, scratch, rules.knobs[10])
        # Clusters are found as wide peaks and then split. So rigid widths are imposed only in the last round.
        current = rules
        if iteration < rounds - 1:
            current = with_scatter(rules, max(rules.width_scatter, LEAST_WIDTH_SCATTER))
            current = rescaled(current, rules.knobs[11 + (iteration > 0)], 1.0)
        candidates = find_candidates(bins, noise, current, scratch, peaks)
        add_peaks(noise, bins, peak_columns(templates, bins.mz, bins.blur, candidates), candidates, rest)
        peaks = select_peaks(templates, bins, noise, current, rest, in_order(peaks, candidates), has_baseline)
        iteration += 1
        if iteration == rounds - 1 and rules.width_scatter <= RIGID:
            for j in range(len(peaks)):
                peaks[j]["fwhm"] /= np.exp(peaks[j]["stretch"])
                peaks[j]["stretch"] = 0.0
