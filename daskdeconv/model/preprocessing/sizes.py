"""Measures of the size of each spectrum: dense, as points, or as centroids."""

import numpy as np

from daskdeconv.numerics.point_lists import PointLists, Rows


def are_scalable(spectra: Rows) -> np.ndarray:
    """A spectrum of zeros is not, and one with an infinite value stays as it is, for the fit to flag."""
    if isinstance(spectra, PointLists):
        return (np.diff(spectra.starts) > 0) & (spectra.totals(np.isinf(spectra.value)) == 0)
    return np.asarray(spectra.any(axis=1) & ~np.isinf(spectra).any(axis=1))


def _mean_power(spectra: Rows, power: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the channels that are not missing, or over the centroids, and the number of all those."""
    values = spectra.value if isinstance(spectra, PointLists) else spectra
    missing = np.isnan(values)
    powers = np.where(missing, 0, values if power == 1 else values.astype(np.float64) ** power)
    with np.errstate(invalid="ignore"):
        if isinstance(spectra, PointLists):
            length = np.diff(spectra.starts) if spectra.channels is None else np.full(len(spectra), spectra.channels)
            return spectra.totals(powers) / np.maximum(length - spectra.totals(missing), 1), length
        length = np.full(len(spectra), spectra.shape[1])
        return powers.sum(axis=1, dtype=np.float64) / np.maximum(length - missing.sum(axis=1), 1), length


def total_ion_count(spectra: Rows) -> np.ndarray:
    """The sum of each spectrum, with its mean in place of missing channels."""
    mean, length = _mean_power(spectra, 1)
    return mean * length


def root_mean_square(spectra: Rows) -> np.ndarray:
    return np.sqrt(_mean_power(spectra, 2)[0])


def median(spectra: Rows) -> np.ndarray:
    """Of dense spectra or of centroids."""
    rows = (heights for _, heights in spectra.lists()) if isinstance(spectra, PointLists) else spectra
    known = (row[~np.isnan(row)] for row in rows)
    return np.array([np.median(row) if len(row) else 0.0 for row in known], float)
