"""What the choice of features needs to know of the pixels, as sums that can be taken block by block."""

from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.result import Fits, Status
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import PointLists, Rows, as_dense
from daskdeconv.settings import Settings, with_changes

CLEAR = 1.5  # times snr: the threshold of a peak that noise practically never makes
BROAD = 4.5  # times the usual width: a broader peak of the mean is baseline
_BATCH_VALUES = 2_000_000


class Survey(NamedTuple):
    """Sums over the solved pixels. The arrays have a value for each channel."""

    pixels: float
    noise: float
    intensity: np.ndarray
    baseline: np.ndarray
    peaks: np.ndarray  # the number of pixels with a peak here
    clear_peaks: np.ndarray
    offsets: np.ndarray  # of the peaks' apexes from the channel
    snr_per_height: np.ndarray

    def as_row(self) -> np.ndarray:
        """All in one array, to which those of other pixels can be added."""
        return np.concatenate([self[:2], *self[2:]])

    @classmethod
    def of_row(cls, row: np.ndarray) -> Self:
        return cls(row[0], row[1], *np.split(row[2:], len(cls._fields) - 2))


def for_survey(settings: Settings) -> Settings:
    """The default fit, since only its test says how many false peaks to expect."""
    return with_changes(settings, refine=True, debias=True, lambda1=None, min_height=0)


def _measured_sum(spectra: Rows, baselines: Rows, solved: np.ndarray) -> np.ndarray:
    if isinstance(spectra, PointLists):
        points = spectra[solved]
        return np.bincount(points.position, points.value, spectra.channels or 0)
    total = spectra.sum(axis=0, dtype=np.float64, where=solved[:, np.newaxis])
    gaps = np.flatnonzero(np.isnan(total))
    filled = np.where(np.isnan(spectra[:, gaps]), as_dense(baselines)[:, gaps], spectra[:, gaps])
    total[gaps] = filled[solved].sum(axis=0, dtype=np.float64)
    return total


def survey_of_fits(spectra: Rows, fits: Fits, mz: np.ndarray, settings: Settings) -> Survey:
    """From `fits` that were made with settings which are `for_survey`."""
    solved = fits.status == Status.SOLVED
    is_narrow = fits.peaks.fwhm < BROAD / 2 * fwhm_at(settings, fits.peaks.mz)
    peaks = fits.peaks.only(solved[fits.peaks.pixel] & is_narrow)
    return Survey(
        pixels=solved.sum(),
        noise=fits.noise[solved].sum(dtype=np.float64),
        intensity=_measured_sum(spectra, fits.baseline, solved),
        baseline=_measured_sum(fits.baseline, fits.baseline, solved),
        peaks=np.bincount(peaks.channel, minlength=len(mz)),
        clear_peaks=np.bincount(peaks.channel, peaks.snr >= CLEAR * settings.snr, len(mz)),
        offsets=np.bincount(peaks.channel, peaks.mz - mz[peaks.channel], len(mz)),
        snr_per_height=np.bincount(peaks.channel, peaks.snr / peaks.height, len(mz)),
    )


def survey(spectra: Rows, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """Fit some spectra only for their `Survey`, which is returned as a row."""
    settings = for_survey(settings)
    pixels = len(spectra)
    size = max(1, _BATCH_VALUES // len(mz) if isinstance(spectra, np.ndarray) else pixels)
    batches = (spectra[first : first + size] for first in range(0, max(pixels, 1), size))
    rows = (survey_of_fits(batch, fit_spectra(batch, mz, settings), mz, settings).as_row() for batch in batches)
    return reduce(np.add, rows)
