"""One list of ions for a whole image, from sums over its pixels.

The mean spectrum shows ions that are too faint for any one pixel, and places all common ones best. Ions that are too
rare for the mean show as channels where more pixels have a peak than noise explains.
"""

from bisect import bisect, insort
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, pdtrc

from daskdeconv.errors import InputError
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.ions.mean_peaks import MeanSpectrum, Peaks, for_searching, narrowed
from daskdeconv.model.result import Status
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Settings

_BATCH_VALUES = 2_000_000
_CLEAR = 1.5  # times snr: the threshold of a peak that noise practically never makes
_NOISE_ERROR = 1.2  # by which a pixel's noise may be underestimated
_CHANCE = 1e-6  # that noise alone makes a rare ion, at each place
_AT_ENDS = 0.05  # the share of pixels in which an end of the baseline may pass for a peak
_MANY_PIXELS = 50  # from here on, the mean's noise is normal, and small beside the errors of the model
_LEAST_HEIGHT = 0.01  # in the mean, over the noise of a pixel: below it, an image would show nothing
_RESOLVED, _APART = 0.45, 0.75  # in FWHM: the least distance of two peaks of one fit, and of any other two


class Survey(NamedTuple):
    """Sums over the fitted pixels, for each channel."""

    pixels: np.ndarray
    intensity: np.ndarray
    noise: np.ndarray
    peaks: np.ndarray  # the number of pixels with a peak here
    clear_peaks: np.ndarray
    offsets: np.ndarray  # of the peaks' apexes from the channel
    heights: np.ndarray


def survey(spectra: np.ndarray, mz: np.ndarray, settings: Settings) -> Survey:
    """The sums for some rows of spectra. Those of other rows can be added."""
    totals, size = np.zeros((len(Survey._fields), len(mz))), max(1, _BATCH_VALUES // len(mz))
    searching = narrowed(for_searching(settings, mz), mz)
    for first in range(0, len(spectra), size):
        rows = spectra[first : first + size]
        fits = fit_spectra(rows, mz, searching)
        solved = fits.status == Status.SOLVED
        peaks = fits.peaks.only(solved[fits.peaks.pixel])
        totals += Survey(
            pixels=np.full(len(mz), solved.sum()),
            intensity=np.where(np.isnan(rows), fits.baseline, rows)[solved].sum(axis=0, dtype=np.float64),
            noise=np.full(len(mz), fits.noise[solved].sum(dtype=np.float64)),
            peaks=np.bincount(peaks.channel, minlength=len(mz)),
            clear_peaks=np.bincount(peaks.channel, peaks.snr >= _CLEAR * settings.snr, len(mz)),
            offsets=np.bincount(peaks.channel, peaks.mz - mz[peaks.channel], len(mz)),
            heights=np.bincount(peaks.channel, peaks.height, len(mz)),
        )
    return Survey(*totals)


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


def _worth_an_image(peaks: Peaks, totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """The apexes of peaks of the mean, tallest first."""
    pixels = totals.pixels[0]
    tall = peaks.height >= max(_LEAST_HEIGHT * totals.noise[0], settings.min_height) / pixels
    kept = peaks.only(tall & ~(_at_ends(peaks.apex, mz, settings) & (pixels >= _MANY_PIXELS)))
    return kept.apex[np.argsort(-kept.height, kind="stable")]


def _rare_ions(totals: Survey, mz: np.ndarray, settings: Settings) -> Peaks:
    """The places where the peaks of single pixels gather, the most crowded first, with their height in the mean."""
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
        counts, expected = around(peaks), rate * totals.pixels + share * nearby
        chance = np.minimum(chance, np.where(counts > 1, pdtrc(np.maximum(counts - 1, 0), expected), 1))
    counts = around(totals.peaks)
    summit = (counts >= around(totals.peaks, mz - reach)) & (counts >= around(totals.peaks, mz + reach))
    at = np.flatnonzero((chance < _CHANCE) & summit)
    at = at[np.argsort(-counts[at], kind="stable")]
    at = at[_spaced(mz[at], _APART * fwhm[at], [])]
    apexes = around(totals.peaks * mz + totals.offsets)[at] / counts[at]
    return Peaks(np.clip(apexes, mz[0], mz[-1]), around(totals.heights)[at] / totals.pixels[0])


def choose_features(totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """The rising m/z of the ions, from the survey of a whole image with the same resolved settings."""
    if not totals.pixels.any():
        raise InputError("No pixel could be fitted, so there are no features to find. Check the source.")
    rounded = (totals.intensity / totals.pixels).astype(np.float32)  # which hides the order of the sums
    mean = MeanSpectrum(rounded.astype(np.float64), mz, settings)
    features: list[float] = []

    def add(apexes: np.ndarray, widths: float) -> None:
        _spaced(apexes, widths * fwhm_at(settings, apexes), features)

    add(_worth_an_image(mean.fitted, totals, mz, settings), _RESOLVED)
    rare = _rare_ions(totals, mz, settings)
    new = _spaced(rare.apex, _APART * fwhm_at(settings, rare.apex), features.copy())
    add(mean.allows(rare.only(np.array(new, int))).apex, _APART)
    if totals.pixels[0] >= _MANY_PIXELS:
        add(_worth_an_image(mean.faint_peaks(), totals, mz, settings), _APART)
    return np.array(features)
