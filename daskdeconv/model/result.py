"""What fitting a block of spectra gives."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Status(IntEnum):
    SOLVED = 0
    NOT_MEASURED = 1
    INVALID = 2
    NOT_CONVERGED = 3
    PENDING = 255


class Fits(NamedTuple):
    """The first four are (pixels, channels) and the rest (pixels,). Floats are NaN where nothing was fitted."""

    peaks: np.ndarray
    peak_offset: np.ndarray
    peak_snr: np.ndarray
    baseline: np.ndarray
    status: np.ndarray
    n_peaks: np.ndarray
    noise: np.ndarray
    residual_rms: np.ndarray
    kkt_residual: np.ndarray
