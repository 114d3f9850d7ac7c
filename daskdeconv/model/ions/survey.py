"""What the choice of ions needs to know of all pixels, as sums that can be taken block by block."""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import issparse

from daskdeconv.model.compiled import kernel
from daskdeconv.model.ions.drift import Reference, measure_drift
from daskdeconv.model.ions.pixels import Pixels, in_batches, interpolated
from daskdeconv.model.result import PeakList
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.numerics.shifts import Shifts
from daskdeconv.numerics.sums import Sums, sparse_row
from daskdeconv.settings import Settings, with_changes

CLEAR = 1.5  # times snr: the threshold of a peak that noise practically never makes
BROAD = 4.5  # times the usual width: a broader peak of the mean is baseline
_FAINT_WORTH = 0.02  # of another peak. Where those abound, as on a hump, some false ones will be clear.
_PIECES = 256  # of the axis, in each of which the shift is taken for even


class Survey(NamedTuple):
    """Over the usable pixels, with each one's mass error taken out."""

    pixels: float
    noise: float
    blur: float  # the variance, in channels, that moving the spectra by parts of a channel has added to the peaks
    shown: float  # the pixels that showed their drift
    drift: np.ndarray  # the coefficients of theirs
    intensity: np.ndarray  # per channel
    clear_peaks: np.ndarray  # per channel, shared between the two beside each apex

    def as_sums(self, *, sparse: bool) -> Sums:
        return {
            "survey_totals": np.r_[self[:4], self.drift],
            "survey_intensity": sparse_row(self.intensity) if sparse else self.intensity[np.newaxis],
            "survey_peaks": sparse_row(self.clear_peaks),
        }

    @classmethod
    def of_sums(cls, sums: Sums) -> Self:
        """In single precision, which hides the order in which the blocks were added."""
        arrays = (sums[f"survey_{name}"] for name in ("totals", "intensity", "peaks"))
        totals, intensity, peaks = (each.toarray() if issparse(each) else np.asarray(each) for each in arrays)
        pixels, noise, blur, shown, *drift = totals.astype(np.float32).tolist()
        return cls(pixels, noise, blur, shown, np.array(drift), intensity[0], peaks[0].astype(np.float32).astype(float))


def for_search(settings: Settings) -> Settings:
    """The default fit, whose test of a peak is the one that the choice of ions relies on."""
    return with_changes(settings, refine=True, debias=True, lambda1=None, min_height=0)


@kernel
def _add_dense(values: np.ndarray, edges: np.ndarray, lags: np.ndarray, total: np.ndarray) -> None:
    """Add a spectrum that lies too high by `lags`, in channels. Its outer values stand in for what lies beyond it."""
    n = len(total)
    for piece in range(len(lags)):
        whole = int(np.floor(lags[piece]))
        share = lags[piece] - whole
        first = min(max(edges[piece], -whole), edges[piece + 1])
        stop = max(min(edges[piece + 1], n - 1 - whole), first)
        for t in range(edges[piece], first):
            total[t] += values[0]
        for t in range(stop, edges[piece + 1]):
            total[t] += values[n - 1]
        source = values[max(first + whole, 0) :]
        target = total[first:stop]
        for t in range(len(target)):
            target[t] += (1 - share) * source[t] + share * source[t + 1]


@kernel
def _add_points(channels: np.ndarray, values: np.ndarray, lags: np.ndarray, total: np.ndarray) -> None:
    pace = len(lags) / len(total)
    for point in range(len(channels)):
        at = min(max(channels[point] - lags[int(channels[point] * pace)], 0.0), len(total) - 1.000001)
        below = int(at)
        total[below] += (below + 1 - at) * values[point]
        total[below + 1] += (at - below) * values[point]


def _lags(mz: np.ndarray, shifts: Shifts) -> np.ndarray:
    channels = ((np.arange(_PIECES) + 0.5) * len(mz) / _PIECES).astype(int)
    nearby = (channels[:, np.newaxis] + np.arange(-4, 4)).clip(0, len(mz) - 2)
    spacing = np.median(mz[nearby + 1] - mz[nearby], axis=1)
    return np.ascontiguousarray(interpolated(shifts.knots, shifts.offsets, mz[channels]) / spacing)


def aligned_sum(pixels: Pixels, shifts: Shifts, total: np.ndarray | None = None) -> np.ndarray:
    """The sum of the spectra without their `shifts`, which is added to `total` if there is one."""
    if total is None:
        total = np.zeros(len(pixels.mz))
    edges = np.linspace(0, len(total), _PIECES + 1).astype(int)
    for spectrum, lags in zip(pixels.spectra, _lags(pixels.mz, shifts), strict=True):
        if pixels.settings.zero_baseline:
            _add_points(spectrum.channels, spectrum.values, lags, total)
        else:
            _add_dense(spectrum.values, edges, lags, total)
    return total


def _add_clear_peaks(pixels: Pixels, shifts: Shifts, peaks: PeakList, counts: np.ndarray) -> None:
    mz = pixels.mz
    own = peaks.only(np.isin(peaks.pixel, pixels.rows))
    apexes = own.mz - shifts.at(np.searchsorted(pixels.rows, own.pixel), own.mz)
    above = np.searchsorted(mz, apexes).clip(1, len(mz) - 1)
    shares = np.clip((apexes - mz[above - 1]) / (mz[above] - mz[above - 1]), 0, 1)
    worth = np.where(own.snr >= CLEAR * pixels.settings.snr, 1, _FAINT_WORTH)
    np.add.at(counts, np.r_[above - 1, above], np.r_[worth * (1 - shares), worth * shares])


def survey_of(
    block: Rows, peaks: PeakList, mz: np.ndarray, settings: Settings, reference: Reference, known: Shifts | None = None
) -> Survey:
    """Of a block of spectra, in which the fit has found `peaks`, at their measured m/z."""
    peaks = peaks.only(peaks.fwhm < BROAD / 2 * fwhm_at(settings, peaks.mz))
    intensity = np.zeros(len(mz))
    clear_peaks = np.zeros(len(mz))
    coefficients = np.zeros(len(reference.basis))
    count = noise = blur = shown = 0.0
    for pixels in in_batches(block, mz, settings, known):
        drift = measure_drift(pixels, reference, turns=1)
        shifts = drift.shifts
        aligned_sum(pixels, shifts, intensity)
        _add_clear_peaks(pixels, shifts, peaks, clear_peaks)
        shares = _lags(mz, shifts) % 1
        count += len(pixels)
        noise += pixels.noise.mean(axis=1).sum()
        blur += (shares * (1 - shares)).mean(axis=1).sum()
        shown += drift.shown.sum()
        coefficients += drift.coefficients[drift.shown].sum(axis=0)
    return Survey(count, noise, blur, shown, coefficients, intensity, clear_peaks)
