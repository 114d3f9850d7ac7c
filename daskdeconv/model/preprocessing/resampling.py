"""Spectra on another m/z axis."""

import numpy as np
from scipy import sparse

_COARSER = 1.5  # the ratio of spacings from which a new channel averages old ones


def windows(mz: np.ndarray, centres: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every channel within `reach` of a centre: the centre's index, the channel, and its offset over the reach."""
    first, stop = np.searchsorted(mz, centres - reach, "right"), np.searchsorted(mz, centres + reach, "left")
    counts = np.maximum(stop - first, 0)
    rows = np.repeat(np.arange(len(centres)), counts)
    channels = np.arange(counts.sum()) + (first + counts - np.cumsum(counts))[rows]
    return rows, channels, (mz[channels] - centres[rows]) / reach[rows]


def resampling_matrix(mz: np.ndarray, new_mz: np.ndarray) -> sparse.csr_array:
    """Linear interpolation or, where the new axis is coarser, an average, so that no peak falls between channels."""
    left = np.clip(np.searchsorted(mz, new_mz, "right") - 1, 0, len(mz) - 2)
    spacing = mz[left + 1] - mz[left]
    along = np.clip((new_mz - mz[left]) / spacing, 0, 1)
    gaps = np.diff(new_mz)
    reach = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    reach = np.minimum(reach, np.minimum(new_mz - mz[0], mz[-1] - new_mz))  # a one-sided average would be biased
    averages = reach > _COARSER * spacing
    coarse, fine = np.flatnonzero(averages), np.flatnonzero(~averages)

    rows, channels, offsets = windows(mz, new_mz[coarse], reach[coarse])
    shares = (1 - np.abs(offsets)) * np.gradient(mz)[channels]
    values = np.r_[shares / np.bincount(rows, shares)[rows], 1 - along[fine], along[fine]]
    places = np.r_[coarse[rows], fine, fine], np.r_[channels, left[fine], left[fine] + 1]
    matrix = sparse.csr_array((values, places), (len(new_mz), len(mz)))
    matrix.eliminate_zeros()
    return matrix


def resample(matrix: sparse.csr_array, spectra: np.ndarray) -> np.ndarray:
    """Apply a `resampling_matrix` to rows. A new channel is missing where most of what it draws on is."""
    missing = np.isnan(spectra)
    if not missing.any():
        return (matrix @ spectra.T).T
    lost = (matrix @ missing.T.astype(np.float64)).T
    return (matrix @ np.where(missing, 0, spectra).T).T / np.where(lost > 0.5, np.nan, 1 - lost)


def interpolate_cubic(spectrum: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Catmull-Rom interpolation at fractional channels, which keeps peak heights better than straight lines do.

    Beside a missing value it takes the nearest channel, so that gaps do not grow.
    """
    left = channels.astype(np.intp)
    along = channels - left
    padded = np.pad(spectrum.astype(np.float64), (1, 2), "edge")
    a, b, c, d = (padded[start:][left] for start in range(4))
    with np.errstate(invalid="ignore"):
        values = b + along / 2 * (c - a + along * (2 * a - 5 * b + 4 * c - d + along * (3 * (b - c) + d - a)))
    return np.where(np.isfinite(values), values, np.where(along < 0.5, b, c))
