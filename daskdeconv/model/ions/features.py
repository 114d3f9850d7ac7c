"""One list of ions for a whole image, from sums over its pixels.

The mean spectrum shows ions that are too faint for any one pixel, and places all common ones best. Ions that are too
rare for the mean show as channels where more pixels have a peak than noise explains.
"""

from bisect import bisect, insort
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, pdtrc

from daskdeconv.errors import InputError
from daskdeconv.model import limits
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.instrument.estimation import relearned
from daskdeconv.model.result import PeakList, Status
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.model.sparse import Spectra
from daskdeconv.settings import Settings, with_changes

_BATCH_VALUES = 2_000_000
_CLEAR = 1.5  # times snr: the threshold of a peak that noise practically never makes
_NOISE_ERROR = 1.2  # by which a pixel's noise may be underestimated
_CHANCE = 1e-6  # that noise alone makes a rare ion, at each place
_AT_ENDS = 0.05  # the share of pixels in which an end of the baseline may pass for a peak
_LEAST_HEIGHT = 0.01  # in the mean, over the noise of a pixel: below it, an image would show nothing
_SUPPLE = 0.6  # the reach of the mean's baseline, over that of a pixel's
_BROADEST = 6.0  # times the instrument's width: a broader peak of the mean is baseline
_APART = 0.75  # in FWHM: the least distance of a rare ion from any other


class Survey(NamedTuple):
    """Sums over the fitted pixels, for each channel."""

    pixels: np.ndarray
    intensity: np.ndarray
    noise: np.ndarray
    peaks: np.ndarray  # the number of pixels with a peak here
    clear_peaks: np.ndarray
    offsets: np.ndarray  # of the peaks' apexes from the channel


def _measured_sum(rows: Spectra, baselines: Spectra, solved: np.ndarray) -> np.ndarray:
    if isinstance(rows, np.ndarray):
        return np.where(np.isnan(rows), baselines, rows)[solved].sum(axis=0, dtype=np.float64)
    points = rows[np.flatnonzero(solved)]
    return np.bincount(points.indices, points.data, rows.shape[1])


def survey(spectra: Spectra, mz: np.ndarray, settings: Settings) -> Survey:
    """The sums for some rows of spectra. Those of other rows can be added."""
    totals = Survey(*np.zeros((len(Survey._fields), len(mz))))
    pixels = spectra.shape[0]
    size = max(1, _BATCH_VALUES // len(mz) if isinstance(spectra, np.ndarray) else pixels)
    searching = _for_searching(settings)
    for first in range(0, pixels, size):
        rows = spectra[first : first + size]
        fits = fit_spectra(rows, mz, searching)
        solved = fits.status == Status.SOLVED
        peaks = fits.peaks.only(solved[fits.peaks.pixel])
        totals.pixels[:] += solved.sum()
        totals.intensity[:] += _measured_sum(rows, fits.baseline, solved)
        totals.noise[:] += fits.noise[solved].sum(dtype=np.float64)
        np.add.at(totals.peaks, peaks.channel, 1)
        np.add.at(totals.clear_peaks, peaks.channel, peaks.snr >= _CLEAR * settings.snr)
        np.add.at(totals.offsets, peaks.channel, peaks.mz - mz[peaks.channel])
    return totals


def _for_searching(settings: Settings) -> Settings:
    return with_changes(settings, refine=True, debias=True, lambda1=None, min_height=0)


def _spaced(apexes: np.ndarray, distances: np.ndarray, taken: list[float]) -> list[int]:
    """Add each apex in turn to the sorted `taken`, if it keeps its distance from them all. Return which were added."""
    added = []
    for index, (apex, distance) in enumerate(zip(apexes, distances, strict=True)):
        if bisect(taken, apex - distance) == bisect(taken, apex + distance):
            insort(taken, apex)
            added.append(index)
    return added


def _at_ends(apexes: np.ndarray, mz: np.ndarray, settings: Settings) -> np.ndarray:
    return np.minimum(apexes - mz[0], mz[-1] - apexes) < fwhm_at(settings, apexes)


def _peaks_of_mean(totals: Survey, mz: np.ndarray, settings: Settings) -> PeakList:
    """A mean is a spectrum with habits of its own: less noise and, if the masses drift, wider peaks."""
    pixels = totals.pixels[0]
    mean = (totals.intensity / pixels).astype(np.float32)[np.newaxis]  # the rounding hides the order of the sums
    searching = _for_searching(settings)
    if pixels > 1:
        # So little noise shows every bend that the baseline does not follow.
        supple = limits.default_mu(mz, _SUPPLE * fwhm_at(settings, mz), settings.order)
        searching = relearned(with_changes(searching, mu=supple), mean, mz)
    peaks = fit_spectra(mean, mz, searching).peaks
    shows = peaks.height >= max(_LEAST_HEIGHT * totals.noise[0], settings.min_height) / pixels
    return peaks.only(shows & (peaks.fwhm < _BROADEST * fwhm_at(searching, peaks.mz)))


def _rare_ions(totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """The places where the peaks of single pixels gather, the most crowded first."""
    fwhm = fwhm_at(settings, mz)
    reach = np.maximum(fwhm / 3, 1.01 * np.gradient(mz))

    def around(values: np.ndarray, centres: np.ndarray = mz) -> np.ndarray:
        sums = np.r_[0, np.cumsum(values)]
        return sums[np.searchsorted(mz, centres + reach, "right")] - sums[np.searchsorted(mz, centres - reach)]

    away = 2 * reach * np.r_[-7:0, 1:8][:, np.newaxis]
    beside = np.where((mz[0] < mz + away) & (mz + away < mz[-1]), mz + away, mz - away)
    # Where the noise is underestimated, or the model fits badly, false peaks abound. The surroundings show that.
    nearby = np.median([around(totals.peaks, place) for place in beside], axis=0)
    chance = np.ones(len(mz))
    for peaks, snr, share in (totals.peaks, settings.snr, 3), (totals.clear_peaks, _CLEAR * settings.snr, 0.1):
        rate = np.where(_at_ends(mz, mz, settings), _AT_ENDS, 2 * ndtr(-snr / _NOISE_ERROR))
        counts = around(peaks)
        expected = rate * totals.pixels + share * nearby
        chance = np.minimum(chance, np.where(counts > 1, pdtrc(np.maximum(counts - 1, 0), expected), 1))
    counts = around(totals.peaks)
    summit = (counts >= around(totals.peaks, mz - reach)) & (counts >= around(totals.peaks, mz + reach))
    at = np.flatnonzero((chance < _CHANCE) & summit)
    at = at[np.argsort(-counts[at], kind="stable")]
    at = at[_spaced(mz[at], _APART * fwhm[at], [])]
    apexes = around(totals.peaks * mz + totals.offsets)[at] / counts[at]
    return np.clip(apexes, mz[0], mz[-1])


def choose_features(totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """The rising m/z of the ions, from the survey of a whole image with the same resolved settings."""
    if not totals.pixels.any():
        raise InputError("No pixel could be fitted, so there are no features to find. Check the source.")
    features = _peaks_of_mean(totals, mz, settings).mz.tolist()
    rare = _rare_ions(totals, mz, settings)
    _spaced(rare, _APART * fwhm_at(settings, rare), features)
    return np.array(features)
