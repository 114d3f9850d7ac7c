"""The default fit of a batch of spectra, in one compiled call: from channels to bins and back."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.fit.binned import BinnedAxis
from daskdeconv.model.fit.clipping import clipped_peaks, flat_tops
from daskdeconv.model.limits import MAX_INTENSITY, MAX_MISSING
from daskdeconv.model.operators.active_set import CONVERGED
from daskdeconv.model.operators.reductions import dot, largest
from daskdeconv.model.peaks.bins import Bins, bin_means
from daskdeconv.model.peaks.cells import join
from daskdeconv.model.peaks.noise import Noise
from daskdeconv.model.peaks.rules import Rules, rescaled
from daskdeconv.model.peaks.search import Outcome, Scaled, find_peaks
from daskdeconv.model.peaks.spread import PRECISION, noise_level
from daskdeconv.model.peaks.templates import PEAK, nearest_bin, peak_columns
from daskdeconv.model.result import Status

# A smaller KKT residual is all rounding, which differs between processors and would make equal results unequal.
ROUNDING = 1e-13
STRONG = 20.0  # times the floor of the noise
_CLIPPED = 0.05  # of the highest value


class Solution(NamedTuple):
    """The fit of one spectrum, but for its baseline."""

    status: int
    peaks: np.ndarray  # whose `bin` is the nearest channel
    floor: np.ndarray  # per bin: of the noise in one channel
    level: float  # the mean of the noise in one channel, if it is white
    noise: float
    residual_rms: float
    kkt_residual: float
    unexplained: float  # the sum of squares that the strong peaks leave beyond their noise
    strong: float  # and their own
    is_clipped: bool

    @property
    def misfit(self) -> float:
        return np.sqrt(max(self.unexplained, 0.0) / self.strong) if self.strong else np.nan


@kernel
def unsolved(status: int) -> Solution:
    return Solution(status, np.zeros(0, PEAK), np.empty(0), np.nan, np.nan, np.nan, np.nan, 0.0, 0.0, False)


@kernel
def status_of(values: np.ndarray, channels: int) -> int:
    missing = unusable = 0
    for t in range(len(values)):
        missing += np.isnan(values[t])
        unusable += abs(values[t]) > MAX_INTENSITY
    if missing == channels:
        return Status.NOT_MEASURED.value
    return Status.INVALID.value if unusable or missing > MAX_MISSING * channels else Status.SOLVED.value


@kernel
def _bridged(bins: Bins, spectrum: np.ndarray) -> np.ndarray:
    """With a straight line across each gap of up to half a bin, so that scattered gaps do not cost every bin."""
    filled = spectrum.copy()
    last = -1
    for t in range(len(bins.size)):
        for channel in range(bins.edges[t], bins.edges[t + 1]):
            if not np.isnan(spectrum[channel]):
                if last >= 0 and channel - last - 1 <= bins.size[t] / 2:
                    for lost in range(last + 1, channel):
                        share = (lost - last) / (channel - last)
                        filled[lost] = spectrum[last] + share * (spectrum[channel] - spectrum[last])
                last = channel
    return filled


@kernel
def on_bins(axis: BinnedAxis, spectrum: np.ndarray, pins: np.ndarray, level: float) -> tuple[Scaled, float]:
    """A valid spectrum for the search, and its scale. If it has no baseline, its noise has the `level`."""
    bins = axis.bins
    y = bin_means(bins, spectrum)
    missing = np.empty(0, np.int64)
    gaps = negative = 0
    for t in range(len(spectrum)):
        gaps += np.isnan(spectrum[t])
        negative += spectrum[t] < 0
    if gaps:
        y = bin_means(bins, _bridged(bins, spectrum))
        missing = np.empty(len(y) + 1, np.int64)
        gaps = 0
        for t in range(len(y)):
            missing[gaps] = t
            gaps += np.isnan(y[t])
            y[t] = 0.0 if np.isnan(y[t]) else y[t]
    scale = max(largest(y, True), abs(pins[0]), abs(pins[1]), 1e-300)
    for t in range(len(y)):
        y[t] *= 1 / scale
    lowest = -np.inf if negative or min(pins[0], pins[1]) < 0 else 0.0
    if axis.smoothness.order:
        levels = noise_level(bins, spectrum, scale)
    else:
        levels = np.full(len(y), max(level / scale, PRECISION))
    level = dot(levels, bins.size) / len(spectrum)
    runs = flat_tops(spectrum, level * scale)
    clipped, peaks = clipped_peaks(bins, axis.mz, runs, levels)
    return Scaled(y, missing[:gaps], clipped, peaks, levels, level, (pins[0] / scale, pins[1] / scale), lowest), scale


@kernel
def _misfit(bins: Bins, outcome: Outcome, residual: np.ndarray, scale: float) -> tuple[float, float]:
    floor, _, signal, shot, _ = outcome.noise
    unexplained = total = 0.0
    for t in range(len(signal)):
        if signal[t] > STRONG * floor[t]:
            mean = 0.0
            for channel in range(bins.edges[t], bins.edges[t + 1]):
                mean += residual[channel] / (bins.size[t] * scale)
            if not np.isnan(mean):
                unexplained += mean**2 - floor[t] ** 2 - shot * signal[t] / bins.size[t]
                total += signal[t] ** 2
    return unexplained * scale**2, total * scale**2


@kernel
def _drop_clipped(bins: Bins, scaled: Scaled, noise: Noise, residual: np.ndarray, scale: float) -> bool:
    """Take the channels in which the fit passes a flat top for missing. Returns whether it passes one clearly."""
    is_clipped = False
    for t in scaled.clipped:
        deviation = np.sqrt(noise.floor[t] ** 2 * bins.size[t] + noise.shot * noise.signal[t])
        for channel in range(bins.edges[t], bins.edges[t + 1]):
            is_clipped |= -residual[channel] / scale > _CLIPPED + 3 * deviation
            if residual[channel] < 0:
                residual[channel] = np.nan
    return is_clipped


@kernel
def as_solution(
    axis: BinnedAxis, outcome: Outcome, scaled: Scaled, scale: float, spectrum: np.ndarray, baseline: np.ndarray
) -> Solution:
    """The outcome of the search in the terms of the `spectrum`, which is overwritten. The `baseline` is written."""
    bins = axis.bins
    peaks = outcome.peaks.copy()
    for j in range(len(peaks)):
        peak = peaks[j]
        peak["bin"] = nearest_bin(axis.mz, bins.edges[peak["bin"]], peak["mz"])
        peak["height"] *= scale
        peak["floor"] *= scale
        peak["height_variance"] *= scale**2
    if axis.smoothness.order:
        join(outcome.places, outcome.baseline * scale, scaled.lowest, axis.places, baseline)

    start, offset, values = peak_columns(axis.templates, axis.mz, axis.sharp, peaks)
    for j in range(len(peaks)):
        height = peaks[j]["height"]
        first = np.uint64(start[j])
        own = np.uint64(offset[j])
        for t in range(np.uint64(offset[j + 1]) - own):
            spectrum[first + t] -= height * values[own + t]
    for t in range(len(spectrum)):
        spectrum[t] -= baseline[t]
    is_clipped = _drop_clipped(bins, scaled, outcome.noise, spectrum, scale)
    misfit = _misfit(bins, outcome, spectrum, scale)
    measured = 0
    for t in range(len(spectrum)):
        measured += not np.isnan(spectrum[t])
        spectrum[t] = 0.0 if np.isnan(spectrum[t]) else spectrum[t] * (1 / scale)
    floor = outcome.noise.floor
    for t in range(len(floor)):
        floor[t] *= scale * np.sqrt(bins.size[t])
    noise = dot(floor, bins.size) / len(spectrum)
    violation = max(outcome.kkt_residual, ROUNDING)
    status = Status.SOLVED.value if violation <= CONVERGED else Status.NOT_CONVERGED.value
    rms = np.sqrt(dot(spectrum, spectrum) / measured) * scale
    return Solution(status, peaks, floor, scaled.mean_level * scale, noise, rms, violation, *misfit, is_clipped)


@kernel
def solve_batch(
    axis: BinnedAxis, rules: Rules, spectra: np.ndarray, pins: np.ndarray, baselines: np.ndarray
) -> list[Solution]:
    """Fit each of `spectra`, which are overwritten, and write its baseline to `baselines`."""
    solutions = []
    for row in range(len(spectra)):
        status = status_of(spectra[row], spectra.shape[1])
        if status == Status.SOLVED.value:
            scaled, scale = on_bins(axis, spectra[row], pins[row], np.nan)
            outcome = find_peaks(axis.templates, axis.bins, axis.smoothness, rescaled(rules, 1.0, scale), scaled)
            solutions.append(as_solution(axis, outcome, scaled, scale, spectra[row], baselines[row]))
        else:
            baselines[row].fill(np.nan)
            solutions.append(unsolved(status))
    return solutions
