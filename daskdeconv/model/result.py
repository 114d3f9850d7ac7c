"""What fitting a block of spectra gives."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from daskdeconv.numerics.point_lists import Rows


class Status(IntEnum):
    SOLVED = 0
    NOT_MEASURED = 1
    INVALID = 2
    NOT_CONVERGED = 3
    PENDING = 255


class PeakList(NamedTuple):
    """One entry for each peak, in the order of the pixels and then of m/z. No two of a pixel share a channel."""

    pixel: np.ndarray  # the row of its spectrum
    channel: np.ndarray  # the nearest to the apex
    mz: np.ndarray
    height: np.ndarray
    area: np.ndarray
    snr: np.ndarray
    fwhm: np.ndarray
    tail: np.ndarray  # the size of its exponential tail, over that of the instrument's shape
    mz_error: np.ndarray
    area_error: np.ndarray

    def only(self, chosen: np.ndarray) -> "PeakList":
        return PeakList(*(column[chosen] for column in self))


class Fits(NamedTuple):
    """The peaks, the baselines as (pixels, channels), and a value per pixel. Floats are NaN if nothing was fitted."""

    peaks: PeakList
    baseline: Rows  # with no points, if the spectra came as points and have none
    status: np.ndarray
    n_peaks: np.ndarray
    noise: np.ndarray
    residual_rms: np.ndarray
    kkt_residual: np.ndarray
    misfit: np.ndarray  # what the strong peaks leave unexplained, as a share of themselves; NaN if there are none
    is_clipped: np.ndarray  # whether a peak is taller than the detector's range
