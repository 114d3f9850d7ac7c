"""The peaks of a mean of many spectra.

Its noise is so low that the errors of the model stand out: every bend of the baseline, and every flaw in the shape of
a strong peak. So each peak must show its own sharpness, and faint ones are looked for away from the strong ones.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from daskdeconv.errors import InputError
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.instrument.estimation import resolve_settings
from daskdeconv.model.limits import MAX_MU, check_width, sigma_in_channels
from daskdeconv.model.preprocessing.filters import peak_filter, vertex
from daskdeconv.model.preprocessing.whittaker import Penalty, smooth_rows
from daskdeconv.model.shapes import fwhm_at, render_peaks, shape_values
from daskdeconv.numerics.resampling import windows
from daskdeconv.settings import Settings, Shape, with_changes

_SUPPLE = 3.0  # the baseline follows what is broader than this many sigmas
_STRICTER = 1.15  # times snr, since a false feature is false in every pixel
_UNABSORBED = 0.6  # the share of a peak that so supple a baseline leaves
_WHITE_SPREAD = 0.73  # and the share of white noise, as a matched filter sees it
_OWN_SHARE = 0.3  # of a peak's height that must show; an equal neighbour one width away hides about half
_ROUNDS = 4  # of taking out the peaks that show

# Multiples of the FWHM
_WIDTH_FACTORS = (0.7, 2.0)  # the least and the most that the mean's own width can be
_NARROWER = 0.88  # the model of a second fit, which must confirm the first
_SAME_PEAK = 0.4  # the most that a peak may move between the two
_FLANKS = 1.25  # the width that a strong peak may really have
_BROAD = 2.5  # that of a peak which the solver splits up
_SPREAD_WIDTHS = 150  # the stretch over which the noise on a height is measured

_LEVEL_CHANNELS = 200
_NORMAL_MEAN, _NORMAL_MEDIAN = 0.7979, 0.6745  # of |x|, for a standard normal x


class Peaks(NamedTuple):
    apex: np.ndarray
    height: np.ndarray

    def only(self, chosen: np.ndarray) -> "Peaks":
        return Peaks(self.apex[chosen], self.height[chosen])


def for_searching(settings: Settings, mz: np.ndarray) -> Settings:
    """Resolved settings that find peaks, with a baseline so supple that no hump passes for a row of them."""
    sigma = np.median(sigma_in_channels(mz, fwhm_at(settings, mz)))
    mu = min((_SUPPLE * sigma) ** 4, MAX_MU)
    return with_changes(settings, lambda1=None, lambda2=0, debias=True, refine=True, order=2, boundary="free", mu=mu)


def _with_width(settings: Settings, factor: float) -> Settings:
    return with_changes(settings, fwhm=np.array(settings.fwhm) * (1, factor))


def narrowed(settings: Settings, mz: np.ndarray) -> Settings:
    """`settings` with a narrower peak, since a model wider than a strong peak fits best among a row of false ones."""
    with suppress(InputError):
        check_width(mz, _NARROWER * fwhm_at(settings, mz), settings.shape or Shape())
        return _with_width(settings, _NARROWER)
    return settings


def _fitted_peaks(spectrum: np.ndarray, mz: np.ndarray, settings: Settings) -> Peaks:
    fits = fit_spectra(spectrum[np.newaxis], mz, settings)
    return Peaks(fits.peaks.mz, fits.peaks.height)


def _with_own_width(settings: Settings, mean: np.ndarray, mz: np.ndarray) -> Settings:
    """`settings` with the width of the peaks of the mean, which drift has widened."""
    with suppress(InputError):  # the mean has no clear peak, or its width is past the solver's limits
        own = resolve_settings(Settings(shape=settings.shape), mz, lambda: mean[np.newaxis])
        factor = np.clip(np.median(fwhm_at(own, mz) / fwhm_at(settings, mz)), *_WIDTH_FACTORS)
        return resolve_settings(_with_width(settings, factor), mz, lambda: mean[np.newaxis])
    return settings


def _local(
    statistic: Callable[[np.ndarray], float], values: np.ndarray, usable: np.ndarray, parts: float
) -> np.ndarray:
    """A statistic of the usable values in some stretches of the axis, interpolated to each channel."""
    stretches = np.array_split(np.flatnonzero(usable), max(1, round(parts)))
    middles, found = zip(*((at.mean(), statistic(values[at])) for at in stretches), strict=True)
    return np.interp(np.arange(len(values)), middles, found)


def _white_noise(signal: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The standard deviation of the noise, from second differences."""
    rough = np.pad(np.abs(np.diff(signal, 2)), 1, "edge") / (6**0.5 * _NORMAL_MEAN)
    return _local(np.mean, rough, usable, usable.sum() / _LEVEL_CHANNELS) + 1e-300


class MeanSpectrum:
    """A mean, the peaks that the solver finds in it, and what is left without them."""

    def __init__(self, mean: np.ndarray, mz: np.ndarray, settings: Settings) -> None:
        settings = for_searching(_with_own_width(settings, mean, mz), mz)
        self._mz, self._settings = mz, with_changes(settings, snr=_STRICTER * settings.snr, min_height=0)
        self._shape = settings.shape or Shape()
        found, check = (_fitted_peaks(mean, mz, given) for given in (self._settings, narrowed(self._settings, mz)))
        reach = _SAME_PEAK * fwhm_at(settings, found.apex)
        in_both = np.searchsorted(check.apex, found.apex - reach) < np.searchsorted(check.apex, found.apex + reach)
        self._noise = _white_noise(mean - render_peaks(settings, mz, *found), np.ones(len(mz), bool))
        sharp, self._rest = self._shown(found.only(in_both), mean, leeway=-1)
        self.fitted = found.only(np.isin(found.apex, sharp.apex) | self._tops_of_broad(found))

    def allows(self, peaks: Peaks) -> Peaks:
        """Those of some further peaks that the mean shows, or would be too noisy to show."""
        return self._shown(peaks, self._rest, leeway=3)[0]

    def faint_peaks(self) -> Peaks:
        """What a matched filter finds between the fitted peaks, whose flaws the solver takes for noise."""
        mz, fwhm = self._mz, fwhm_at(self._settings, self._mz)
        usable = render_peaks(_with_width(self._settings, _FLANKS), mz, *self.fitted) < self._noise
        if (widths := np.sum(np.gradient(mz) / fwhm, where=usable)) < 10:
            return Peaks(np.empty(0), np.empty(0))
        lam = (_SUPPLE * np.median(sigma_in_channels(mz, fwhm))) ** 6
        baseline = smooth_rows(self._rest[np.newaxis], lam, Penalty(3), usable.astype(float))[0]
        residual = np.where(usable, self._rest - baseline, 0)

        rows, channels, offsets = windows(mz, mz, 2 * fwhm)
        shape = shape_values(self._shape, 2 * offsets)
        norm = np.sqrt(np.bincount(rows, shape**2))
        answer = np.bincount(rows, shape * residual[channels]) / norm
        snr = answer / _white_noise(self._rest, usable)
        spread = _local(np.median, np.abs(snr), usable, widths / _SPREAD_WIDTHS) / _NORMAL_MEDIAN
        snr /= np.maximum(spread, _WHITE_SPREAD)

        within_a_width = np.where(np.abs(offsets) < 0.5, snr[channels], 0)
        highest = np.maximum.reduceat(within_a_width, np.searchsorted(rows, np.arange(len(mz))))
        at = 1 + np.flatnonzero(((snr >= self._settings.snr) & (snr == highest) & usable)[1:-1])
        apex = np.interp(at + vertex(answer[at - 1], answer[at], answer[at + 1]), np.arange(len(mz)), mz)
        return self._shown(Peaks(apex, (answer / norm)[at] / _UNABSORBED), self._rest)[0]

    def _filter(self, apexes: np.ndarray, fwhm: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """A filter for each apex, and its answer to a peak of height 1 there."""
        sharpness = peak_filter(self._mz, apexes, fwhm, degree=2)
        entries = sharpness.tocoo()
        shape = shape_values(self._shape, (self._mz[entries.col] - apexes[entries.row]) / fwhm[entries.row])
        return sharpness, np.maximum(np.bincount(entries.row, entries.data * shape, len(fwhm)), 1e-6)

    def _tops_of_broad(self, peaks: Peaks) -> np.ndarray:
        """Which peaks are the tallest of several that make up one real peak, which is too broad to count as sharp."""
        fwhm = _BROAD * fwhm_at(self._settings, peaks.apex)
        broad, hump = (rows @ self._rest / own for rows, own in (self._filter(peaks.apex, k * fwhm) for k in (1, 2)))
        rows, others, _ = windows(peaks.apex, peaks.apex, fwhm / 2)
        overtopped = np.bincount(rows, peaks.height[others] > peaks.height[rows], len(fwhm)) > 0
        return ~overtopped & (broad >= np.maximum(peaks.height, hump) / 2)

    def _shown(self, peaks: Peaks, signal: np.ndarray, leeway: float = 0) -> tuple[Peaks, np.ndarray]:
        """The peaks that `signal` shows, at least once others that it shows are taken out, and the signal without them.

        A row of peaks can imitate a hump, or fill a dip in the fitted baseline. None of those passes this test.
        `leeway` is the benefit of the doubt, in standard deviations of the noise.
        """
        sharpness, own = self._filter(peaks.apex, fwhm_at(self._settings, peaks.apex))
        slack = leeway * np.interp(peaks.apex, self._mz, self._noise)
        shown, taken = np.zeros(len(own), bool), np.zeros(len(own))
        for _ in range(_ROUNDS):
            apparent = taken + sharpness @ signal / own
            shown = apparent + slack / own >= _OWN_SHARE * peaks.height
            change = np.where(shown, np.clip(apparent, 0, peaks.height), 0) - taken
            signal, taken = signal - render_peaks(self._settings, self._mz, peaks.apex, change), taken + change
        return peaks.only(shown), signal
