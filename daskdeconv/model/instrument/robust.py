"""Statistics that a minority of odd peaks cannot pull."""

import numpy as np

MAD = 0.6745  # the median of |x|, for a standard normal x


def weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the last axis. A NaN must have no weight."""
    order = np.argsort(values, axis=-1)
    cumulative = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1).cumsum(axis=-1)
    middle = (cumulative >= cumulative[..., -1:] / 2).argmax(axis=-1)[..., np.newaxis]
    return np.take_along_axis(values, np.take_along_axis(order, middle, -1), -1)[..., 0]


def excess_scatter(deviations: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> float:
    """The standard deviation that `deviations` have beyond their own `variances`."""
    return max(float(weighted_median((deviations / MAD) ** 2 - variances, weights)), 0.0) ** 0.5


def count_ions(mz: np.ndarray, fwhm: np.ndarray) -> int:
    """How many different ions some peaks are, which may come from several spectra."""
    order = np.argsort(mz)
    return int(np.sum(np.diff(mz[order], prepend=-np.inf) > fwhm[order]))


def repeats(mz: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """For each of some peaks, how many of them are the same ion."""
    in_order = np.sort(mz)
    return np.searchsorted(in_order, mz + fwhm / 2, "right") - np.searchsorted(in_order, mz - fwhm / 2)


def rounded(value: float) -> float:
    """To four digits, which keeps settings readable and the same on every processor."""
    return float(f"{value:.4g}")
