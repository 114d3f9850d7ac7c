"""One list of ions for a whole image, from sums over its pixels.

The mean spectrum shows ions that are too faint for any one pixel, and places all common ones best. Ions that are too
rare for the mean show as channels where more pixels have a peak than noise explains.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, pdtrc

from daskdeconv.errors import InputError
from daskdeconv.model.estimation import resolve_settings
from daskdeconv.model.fitting import fit_spectra
from daskdeconv.model.limits import MAX_MU, sigma_in_channels
from daskdeconv.model.result import Status
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Settings, with_changes

_BATCH_VALUES = 2_000_000
_SUPPLE = 3.0
_STRICTER = 1.2
_CLEAR = 1.5  # times snr: the threshold of a peak that noise practically never makes


class Survey(NamedTuple):
    """Sums over pixels, for each channel."""

    pixels: np.ndarray
    intensity: np.ndarray
    variance: np.ndarray  # of the noise
    peaks: np.ndarray  # the number of pixels with a peak here
    clear_peaks: np.ndarray
    apexes: np.ndarray  # their offsets from the channel
    heights: np.ndarray


def _searching(settings: Settings) -> Settings:
    return with_changes(settings, lambda1=None, debias=True, refine=True)


def survey(spectra: np.ndarray, mz: np.ndarray, settings: Settings) -> Survey:
    """The sums for some rows of spectra. Those of other rows can be added."""
    totals, size = np.zeros((len(Survey._fields), len(mz))), max(1, _BATCH_VALUES // len(mz))
    for first in range(0, len(spectra), size):
        rows = spectra[first : first + size]
        fits = fit_spectra(rows, mz, _searching(settings))
        solved = fits.status == Status.SOLVED
        at = np.nonzero(fits.peaks > 0)
        at = at[0][solved[at[0]]], at[1][solved[at[0]]]
        totals[0] += solved.sum()
        totals[1] += np.where(np.isnan(rows), fits.baseline, rows)[solved].sum(axis=0, dtype=np.float64)
        totals[2] += np.square(fits.noise[solved], dtype=np.float64).sum()
        weights = None, fits.peak_snr[at] >= _CLEAR * settings.snr, fits.peak_offset[at], fits.peaks[at]
        totals[3:] += [np.bincount(at[1], weight, len(mz)) for weight in weights]
    return Survey(*totals)


def _fit_mean(mean: np.ndarray, mz: np.ndarray, settings: Settings) -> Settings:
    """Settings for the mean, whose peaks drift has widened, and whose low noise bares every bend of the baseline."""
    with suppress(InputError):
        own = resolve_settings(Settings(), mz, lambda: mean[np.newaxis])
        if 0.8 < np.median(fwhm_at(own, mz) / fwhm_at(settings, mz)) < 2:
            settings = with_changes(settings, fwhm=own.fwhm, shape=own.shape)
    sigma = np.median(sigma_in_channels(mz, fwhm_at(settings, mz)))
    supple = {"order": 2, "boundary": "free", "mu": min((_SUPPLE * sigma) ** 4, MAX_MU)}
    return with_changes(_searching(settings), snr=_STRICTER * settings.snr, min_height=0, **supple)


def _common_ions(totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    mean = (totals.intensity / totals.pixels).astype(np.float32)
    fits = fit_spectra(mean[np.newaxis], mz, _fit_mean(mean, mz, settings))
    at = np.flatnonzero(fits.peaks[0] > 0)
    return mz[at] + fits.peak_offset[0, at]


def _rare_ions(totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    reach = np.maximum(fwhm_at(settings, mz) / 3, 1.01 * np.gradient(mz))
    first, stop = np.searchsorted(mz, mz - reach), np.searchsorted(mz, mz + reach, "right")

    def around(values: np.ndarray) -> np.ndarray:
        sums = np.r_[0, np.cumsum(values)]
        return sums[stop] - sums[first]

    chance = np.ones(len(mz))
    for counts, snr in (around(totals.peaks), settings.snr), (around(totals.clear_peaks), _CLEAR * settings.snr):
        expected = np.maximum(2 * totals.pixels * ndtr(-0.9 * snr), np.median(counts))
        chance = np.minimum(chance, np.where(counts > 1, pdtrc(np.maximum(counts - 1, 0), expected), 1))
    counts = around(totals.peaks)
    at = np.flatnonzero(chance < 1e-6)
    at = at[np.argsort(-counts[at], kind="stable")]
    return around(totals.peaks * mz + totals.apexes)[at] / counts[at]


def choose_features(totals: Survey, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """The rising m/z of the ions, from the survey of a whole image."""
    if not totals.pixels.any():
        raise InputError("No pixel could be fitted, so there are no features to find. Check the source.")
    features = list(_common_ions(totals, mz, settings))
    for apex in _rare_ions(totals, mz, settings):
        if not features or np.abs(np.subtract(features, apex)).min() > 0.75 * fwhm_at(settings, apex):
            features.append(apex)
    return np.sort(features)
