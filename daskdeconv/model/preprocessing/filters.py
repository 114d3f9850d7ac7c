"""Filters that answer to a peak, and not to the baseline under it."""

import numpy as np
from scipy import sparse

from daskdeconv.numerics.resampling import windows

_SIGMA = 0.55  # in FWHM: a little wider than the peak, since taking out the baseline narrows it


def peak_filter(mz: np.ndarray, centres: np.ndarray, fwhm: np.ndarray, degree: int = 1) -> sparse.csr_array:
    """A row of norm 1 for each centre, which reaches `degree + 1` widths and is blind to polynomials of `degree`."""
    reach = (degree + 1) * np.maximum(fwhm, 1.5 * np.interp(centres, mz, np.gradient(mz)))
    rows, channels, offsets = windows(mz, centres, reach)
    taper = np.cos(np.pi / 2 * offsets) ** 2

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(rows, values, len(centres))[rows]

    curves = [offsets**power for power in range(degree + 1)] + [np.exp(-0.5 * (offsets * (degree + 1) / _SIGMA) ** 2)]
    for done, curve in enumerate(curves[:-1], 1):  # Gram-Schmidt
        for later in curves[done:]:
            later -= curve * total(taper * curve * later) / np.maximum(total(taper * curve**2), 1e-12)
    values = taper * curves[-1]
    values /= np.maximum(np.sqrt(total(values**2)), 1e-6)
    return sparse.csr_array((values, (rows, channels)), (len(centres), len(mz)))
