"""One list of ions for a whole image, from sums over its pixels.

The mean spectrum shows ions that are too faint for any one pixel, and places all common ones best. Ions that are too
rare for the mean show as channels where more pixels have a peak than noise explains.
"""

from bisect import bisect, insort

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, pdtrc

from daskdeconv.errors import InputError
from daskdeconv.model import limits
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.instrument.estimation import relearned
from daskdeconv.model.ions.survey import BROAD, CLEAR, Survey, for_survey
from daskdeconv.model.preprocessing.filters import peak_filter
from daskdeconv.model.result import PeakList
from daskdeconv.model.shapes import fwhm_at, render_peaks, shape_values
from daskdeconv.settings import Settings, Shape, with_changes

_NOISE_ERROR = 1.2  # by which a pixel's noise may be underestimated
_UNEVEN = 3  # how many times as many false peaks a place may have as its surroundings
_CLEAR_SHARE = 0.03  # of false peaks, that may be clear even where the surroundings have too few to show it
_CHANCE = 1e-6  # that noise alone makes a rare ion, at each place
_LEAST_HEIGHT = 0.01  # in the mean, over the noise of a pixel: below it, an image would show nothing
_SUPPLE = 0.6  # the reach of the baseline under the mean, over the default
_OWN_SHARE = 0.3  # of a peak's height, that must show. An equal neighbour one width away hides about half.
_TURNS = 12
_APART = 0.75  # in FWHM: the least distance of a rare ion from any other


def _for_the_mean(settings: Settings, mz: np.ndarray) -> Settings:
    """With a supple baseline, since a bend that all pixels share would add up to a feature."""
    mu = limits.default_mu(mz, _SUPPLE * fwhm_at(settings, mz), 2)
    return with_changes(for_survey(settings), order=2, boundary="free", mu=mu)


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
    sharpness = _height_filter(peaks, peaks.fwhm * np.minimum(BROAD / 2 / ratio, 1), mz, settings)
    needed = peaks.height * (_OWN_SHARE + 1 / peaks.snr)
    taken = np.zeros(len(ratio))
    # The tallest go first. A peak that is still there would lend sharpness to a row on the hump beside it.
    for least in [*np.geomspace(peaks.height.max(), peaks.height.min(), _TURNS), 0, 0]:
        rest = mean - render_peaks(settings, mz, peaks.mz, taken, peaks.fwhm, peaks.tail)
        apparent = taken + sharpness @ rest
        taken = np.where((apparent >= needed) & (peaks.height >= least), np.minimum(apparent, peaks.height), 0)
    rest = mean - render_peaks(settings, mz, peaks.mz, peaks.height, peaks.fwhm, peaks.tail)
    tops_a_hump = (ratio > BROAD / 2) & (_height_filter(peaks, 2 * peaks.fwhm, mz, settings) @ rest > peaks.height)
    return (taken > 0) & (ratio < BROAD) & ~tops_a_hump


def _peaks_of_mean(totals: Survey, mz: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The apexes, and what the mean holds beside their peaks.

    A mean is a spectrum with habits of its own: less noise and, if the masses drift, wider peaks.
    """
    pixels = totals.pixels
    mean = (totals.intensity / pixels).astype(np.float32)[np.newaxis]  # the rounding hides the order of the sums
    searching = _for_the_mean(settings, mz)
    if pixels > 1:
        searching = relearned(searching, mean, mz)
    fit = fit_spectra(mean, mz, searching)
    peaks = fit.peaks.only(fit.peaks.height >= max(_LEAST_HEIGHT * totals.noise, settings.min_height) / pixels)
    if len(peaks.mz) and not searching.zero_baseline:
        peaks = peaks.only(_stand_out(peaks, mean[0], mz, searching))
    return peaks.mz, mean[0] - render_peaks(searching, mz, peaks.mz, peaks.height, peaks.fwhm, peaks.tail)


def _rare_ions(totals: Survey, background: np.ndarray, mz: np.ndarray, settings: Settings) -> np.ndarray:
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
        usual = np.median([around(counted, centres) for centres in beside], axis=0)
        # On a hump they lie spread over a few widths, and an ion's are gone one width away.
        next_door = np.minimum(around(counted, places - 3 * reach), around(counted, places + 3 * reach))
        return np.maximum(usual, next_door)

    # Where all pixels share a bend that their baselines cut short, noise needs that much less to pass for a peak.
    counts = around(peaks)
    missed = background - totals.baseline / totals.pixels
    on_flanks = np.interp([places - fwhm, places + fwhm], mz, missed).min(axis=0)  # which a faint ion leaves alone
    lift = np.maximum(on_flanks, 0) * around(totals.snr_per_height[channels]) / counts

    def chance_of(counts: np.ndarray, snr: float, false_peaks: np.ndarray) -> np.ndarray:
        expected = 2 * ndtr((lift - snr) / _NOISE_ERROR) * totals.pixels + false_peaks
        return np.where(counts > 1, pdtrc(np.maximum(counts - 1, 0), expected), 1)

    # Where the noise is underestimated, or the model fits badly, false peaks abound. The surroundings show that.
    clear = totals.clear_peaks[channels]
    peaks_nearby = nearby(peaks)
    chance = np.minimum(
        chance_of(counts, settings.snr, _UNEVEN * peaks_nearby),
        chance_of(around(clear), CLEAR * settings.snr, _UNEVEN * nearby(clear) + _CLEAR_SHARE * peaks_nearby),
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
    if not totals.pixels:
        raise InputError("No pixel could be fitted, so there are no features to find. Check the source.")
    common, background = _peaks_of_mean(totals, mz, settings)
    features = common.tolist()
    rare = _rare_ions(totals, background, mz, settings)
    _add_spaced(rare, _APART * fwhm_at(settings, rare), features)
    return np.array(features)
