"""One list of ions for a whole image, from sums over its pixels.

The mean spectrum shows ions that are too faint for any one pixel, and places all common ones best. Ions that are too
rare for the mean show as channels where more pixels have a peak than noise explains.
"""

from bisect import bisect, insort
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, pdtrc

from daskdeconv.errors import InputError
from daskdeconv.model import limits
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.instrument.estimation import relearned
from daskdeconv.model.preprocessing.filters import peak_filter
from daskdeconv.model.result import PeakList, Status
from daskdeconv.model.shapes import fwhm_at, render_peaks, shape_values
from daskdeconv.model.sparse import Spectra
from daskdeconv.settings import Settings, Shape, with_changes

_BATCH_VALUES = 2_000_000
_CLEAR = 1.5  # times snr: the threshold of a peak that noise practically never makes
_NOISE_ERROR = 1.2  # by which a pixel's noise may be underestimated
_UNEVEN = 3  # how many times as many false peaks a place may have as its surroundings
_CLEAR_SHARE = 0.03  # of false peaks, that may be clear even where the surroundings have too few to show it
_CHANCE = 1e-6  # that noise alone makes a rare ion, at each place
_LEAST_HEIGHT = 0.01  # in the mean, over the noise of a pixel: below it, an image would show nothing
_SUPPLE = 0.6  # the reach of the baseline in the search, over the default
_BROAD = 4.5  # times the usual width: a broader peak of the mean is baseline
_OWN_SHARE = 0.3  # of a peak's height, that must show. An equal neighbour one width away hides about half.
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
    searching = _for_searching(settings, mz)
    for first in range(0, pixels, size):
        rows = spectra[first : first + size]
        fits = fit_spectra(rows, mz, searching)
        solved = fits.status == Status.SOLVED
        is_narrow = fits.peaks.fwhm < _BROAD / 2 * fwhm_at(settings, fits.peaks.mz)
        peaks = fits.peaks.only(solved[fits.peaks.pixel] & is_narrow)
        totals.pixels[:] += solved.sum()
        totals.intensity[:] += _measured_sum(rows, fits.baseline, solved)
        totals.noise[:] += fits.noise[solved].sum(dtype=np.float64)
        np.add.at(totals.peaks, peaks.channel, 1)
        np.add.at(totals.clear_peaks, peaks.channel, peaks.snr >= _CLEAR * settings.snr)
        np.add.at(totals.offsets, peaks.channel, peaks.mz - mz[peaks.channel])
    return totals


def _for_searching(settings: Settings, mz: np.ndarray) -> Settings:
    """With a supple baseline, since a bend that all pixels share would add up to a feature."""
    mu = limits.default_mu(mz, _SUPPLE * fwhm_at(settings, mz), 2)
    return with_changes(settings, refine=True, debias=True, lambda1=None, min_height=0, order=2, boundary="free", mu=mu)


def _add_spaced(apexes: np.ndarray, distances: np.ndarray, taken: list[float]) -> None:
    """Add each apex in turn to the sorted `taken`, if it keeps its distance from them all."""
    for apex, distance in zip(apexes, distances, strict=True):
        if bisect(taken, apex - distance) == bisect(taken, apex + distance):
            insort(taken, apex)


def _height_filter(peaks: PeakList, fwhm: np.ndarray, mz: np.ndarray, settings: Settings) -> csr_array:
    """A row for each peak, as wide as `fwhm`, that gives its height and is blind to a parabola under it."""
    rows = peak_filter(mz, peaks.mz, fwhm, degree=2).tocoo()
    row, channel = rows.coords
    own_shape = shape_values(settings.shape or Shape(), (mz[channel] - peaks.mz[row]) / peaks.fwhm[row])
    answer = np.maximum(np.bincount(row, rows.data * own_shape, len(fwhm)), 1e-6)
    return csr_array((rows.data / answer[row], (row, channel)), rows.shape)


def _stand_out(peaks: PeakList, mean: np.ndarray, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """Which peaks rise above a parabola through their surroundings, at least once others that do are taken out.

    The top of a broad hump does not, though in so little noise the fit may take it for a peak or a row of them.
    """
    ratio = peaks.fwhm / fwhm_at(settings, peaks.mz)
    sharpness = _height_filter(peaks, peaks.fwhm * np.minimum(_BROAD / 2 / ratio, 1), mz, settings)
    needed = peaks.height * (_OWN_SHARE + 1 / peaks.snr)
    taken = np.zeros(len(ratio))
    for _ in range(4):
        rest = mean - render_peaks(settings, mz, peaks.mz, taken, peaks.fwhm, peaks.tail)
        apparent = taken + sharpness @ rest
        taken = np.where(apparent >= needed, np.minimum(apparent, peaks.height), 0)
        taken = np.where(apparent > 2 * needed, peaks.height, taken)
    rest = mean - render_peaks(settings, mz, peaks.mz, peaks.height, peaks.fwhm, peaks.tail)
    tops_a_hump = (ratio > _BROAD / 2) & (_height_filter(peaks, 2 * peaks.fwhm, mz, settings) @ rest > peaks.height)
    return (taken > 0) & (ratio < _BROAD) & ~tops_a_hump


def _peaks_of_mean(totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """A mean is a spectrum with habits of its own: less noise and, if the masses drift, wider peaks."""
    pixels = totals.pixels[0]
    mean = (totals.intensity / pixels).astype(np.float32)[np.newaxis]  # the rounding hides the order of the sums
    searching = _for_searching(settings, mz)
    if pixels > 1:
        searching = relearned(searching, mean, mz)
    peaks = fit_spectra(mean, mz, searching).peaks
    peaks = peaks.only(peaks.height >= max(_LEAST_HEIGHT * totals.noise[0], settings.min_height) / pixels)
    if searching.zero_baseline or not len(peaks.mz):
        return peaks.mz
    return peaks.mz[_stand_out(peaks, mean[0], mz, searching)]


def _rare_ions(totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """The places where the peaks of single pixels gather, the most crowded first."""
    channels = np.flatnonzero(totals.peaks)
    places = mz[channels]
    fwhm = fwhm_at(settings, places)
    spacing = (mz[np.minimum(channels + 1, len(mz) - 1)] - mz[np.maximum(channels - 1, 0)]) / 2
    reach = np.maximum(fwhm / 3, 1.01 * spacing)

    def around(values: np.ndarray, centres: np.ndarray = places) -> np.ndarray:
        sums = np.r_[0, np.cumsum(values)]
        return sums[np.searchsorted(places, centres + reach, "right")] - sums[np.searchsorted(places, centres - reach)]

    peaks = totals.peaks[channels]
    away = 2 * reach * np.r_[-7:0, 1:8][:, np.newaxis]
    beside = np.where((mz[0] < places + away) & (places + away < mz[-1]), places + away, places - away)

    def nearby(counted: np.ndarray) -> np.ndarray:
        return np.median([around(counted, centres) for centres in beside], axis=0)

    def chance_of(counts: np.ndarray, snr: float, false_peaks: np.ndarray) -> np.ndarray:
        expected = 2 * ndtr(-snr / _NOISE_ERROR) * totals.pixels[0] + false_peaks
        return np.where(counts > 1, pdtrc(np.maximum(counts - 1, 0), expected), 1)

    # Where the noise is underestimated, or the model fits badly, false peaks abound. The surroundings show that.
    clear = totals.clear_peaks[channels]
    peaks_nearby = nearby(peaks)
    counts = around(peaks)
    chance = np.minimum(
        chance_of(counts, settings.snr, _UNEVEN * peaks_nearby),
        chance_of(around(clear), _CLEAR * settings.snr, _UNEVEN * nearby(clear) + _CLEAR_SHARE * peaks_nearby),
    )
    lowest = np.searchsorted(places, places - reach)
    highest = np.searchsorted(places, places + reach, "right") - 1
    is_top = (counts >= counts[lowest]) & (counts >= counts[highest])
    chosen = np.flatnonzero((chance < _CHANCE) & is_top)
    chosen = chosen[np.argsort(-counts[chosen], kind="stable")]
    apexes = around(peaks * places + totals.offsets[channels])[chosen] / counts[chosen]
    return np.clip(apexes, mz[0], mz[-1])


def choose_features(totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """The rising m/z of the ions, from the survey of a whole image with the same resolved settings."""
    if not totals.pixels.any():
        raise InputError("No pixel could be fitted, so there are no features to find. Check the source.")
    features = _peaks_of_mean(totals, mz, settings).tolist()
    rare = _rare_ions(totals, mz, settings)
    _add_spaced(rare, _APART * fwhm_at(settings, rare), features)
    return np.array(features)
