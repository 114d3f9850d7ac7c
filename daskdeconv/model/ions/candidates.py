"""The first list of an image's ions, from the sums over its pixels.

The mean spectrum shows ions that are too faint for any one pixel, and places all common ones best. Ions that are too
rare for the mean show as places where more pixels have a clear peak than the surroundings explain.
"""

from bisect import bisect, insort

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, pdtrc

from daskdeconv.model import limits
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.instrument.estimation import relearned
from daskdeconv.model.ions.ion_list import Ions, joined
from daskdeconv.model.ions.survey import BROAD, CLEAR, Survey, for_search
from daskdeconv.model.preprocessing.filters import peak_filter
from daskdeconv.model.result import PeakList
from daskdeconv.model.shapes import FWHM_PER_SIGMA, fwhm_at, peak_matrix, shape_values
from daskdeconv.settings import Settings, Shape, with_changes

_NOISE_ERROR = 1.2  # by which a pixel's noise may be underestimated
_UNEVEN = 3  # how many times as many false peaks a place may have as its surroundings
_CHANCE = 1e-6  # that noise alone makes a rare ion, at each place
_LEAST_HEIGHT = 0.01  # in the mean, over the noise of a pixel: below it, an image would show nothing
_SUPPLE = 0.6  # the reach of the mean's baseline over the default, or a bend that all pixels share would be a feature
_OWN_SHARE = 0.3  # of a peak's height, that must show. An equal neighbour one width away hides about half.
_REMOVAL_ERROR = 0.05  # of what neighbours add at a peak: on a hump, their heights and widths are off by as much
_LEAST_WIDTH_SCATTER = 0.05  # With rigid widths, a hump of the mean is fitted as a row, whose ends stand out.
_TURNS = 12
_APART = 0.75  # in FWHM: the least distance of a rare ion from any other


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
    shapes = peak_matrix(settings, mz, peaks.mz, peaks.fwhm, peaks.tail)
    among_neighbours = sharpness @ mean
    taken = np.zeros(len(ratio))
    # The tallest go first. A peak that is still there would lend sharpness to a row on the hump beside it.
    for least in [*np.geomspace(peaks.height.max(), peaks.height.min(), _TURNS), 0, 0]:
        apparent = taken + among_neighbours - sharpness @ (shapes @ taken)
        doubt = _REMOVAL_ERROR * np.abs(apparent - among_neighbours)
        taken = np.where((apparent >= needed + doubt) & (peaks.height >= least), np.minimum(apparent, peaks.height), 0)
    rest = mean - shapes @ peaks.height
    tops_a_hump = (ratio > BROAD / 2) & (_height_filter(peaks, 2 * peaks.fwhm, mz, settings) @ rest > peaks.height)
    return (taken > 0) & (ratio < BROAD) & ~tops_a_hump


def _common_ions(survey: Survey, mz: np.ndarray, settings: Settings) -> Ions:
    """The peaks of the mean, which is a spectrum with a noise of its own."""
    mean = (survey.intensity / survey.pixels).astype(np.float32)[np.newaxis]  # the rounding hides the order of the sums
    searching = for_search(settings)
    if survey.pixels > 1:
        shot_noise = (settings.shot_noise or 0) / survey.pixels**0.5  # in units of the mean's own noise
        searching = relearned(with_changes(searching, shot_noise=shot_noise), mean, mz, _SUPPLE)
        searching = with_changes(searching, width_scatter=max(searching.width_scatter or 0, _LEAST_WIDTH_SCATTER))
    peaks = fit_spectra(mean, mz, searching).peaks
    peaks = peaks.only(peaks.height >= max(_LEAST_HEIGHT * survey.noise, settings.min_height) / survey.pixels)
    if len(peaks.mz) and not searching.zero_baseline:
        peaks = peaks.only(_stand_out(peaks, mean[0], mz, searching))
    blur = survey.blur / survey.pixels * (FWHM_PER_SIGMA * limits.channel_spacing(mz)[peaks.channel]) ** 2
    fwhm = np.sqrt(np.maximum(peaks.fwhm**2 - blur, peaks.fwhm**2 / 2))
    return Ions(peaks.mz, fwhm, peaks.tail, peaks.height * peaks.fwhm / fwhm)


def _gatherings(survey: Survey, common: np.ndarray, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """The places where the clear peaks of single pixels gather, the most crowded first."""
    channels = np.flatnonzero(survey.clear_peaks)
    places = mz[channels]
    peaks = survey.clear_peaks[channels]
    reach = np.maximum(fwhm_at(settings, places) / 3, 1.01 * limits.channel_spacing(mz)[channels])

    def around(centres: np.ndarray, values: np.ndarray = peaks) -> np.ndarray:
        totals = np.r_[0, np.cumsum(values)]
        return (
            totals[np.searchsorted(places, centres + reach, "right")] - totals[np.searchsorted(places, centres - reach)]
        )

    counts = around(places)
    usual = np.median(around(places + 2 * reach * np.r_[-7:0, 1:8][:, np.newaxis]), axis=0)
    # On a hump they lie spread over a few widths, and an ion's are gone one width away.
    sides = places + 3 * reach * np.array([[-1], [1]])
    # A side on the flank of a common ion has no peaks of its own, and so cannot show that.
    is_hidden = np.searchsorted(common, sides - 3 * reach) < np.searchsorted(common, sides + 3 * reach)
    next_door = np.where(is_hidden & ~is_hidden[::-1], np.inf, around(sides)).min(axis=0)
    by_noise = 2 * ndtr(-CLEAR * settings.snr / _NOISE_ERROR) * survey.pixels
    whole = np.rint(counts)
    chance = pdtrc(np.maximum(whole - 1, 0), by_noise + _UNEVEN * np.maximum(usual, next_door))
    chosen = np.flatnonzero((chance < _CHANCE) & (whole > 1))
    chosen = chosen[np.argsort(-counts[chosen], kind="stable")]
    return around(places, peaks * places)[chosen] / counts[chosen]


def candidate_ions(survey: Survey, mz: np.ndarray, settings: Settings) -> Ions:
    common = _common_ions(survey, mz, settings)
    taken = common.mz.tolist()
    gatherings = _gatherings(survey, common.mz, mz, settings)
    for apex, distance in zip(gatherings, _APART * fwhm_at(settings, gatherings), strict=True):
        if bisect(taken, apex - distance) == bisect(taken, apex + distance):
            insort(taken, apex)
    rare = np.setdiff1d(taken, common.mz)
    # Their height in the mean is unknown, but it is below what the mean can show.
    heights = np.full(len(rare), _LEAST_HEIGHT * survey.noise / survey.pixels)
    return joined(common, Ions(rare, fwhm_at(settings, rare), np.ones(len(rare)), heights))
