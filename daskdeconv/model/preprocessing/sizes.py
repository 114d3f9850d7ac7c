"""Measures of the size of each spectrum: dense, as points, or as centroids."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.numerics.point_lists import PointLists, Rows, as_dense, as_point_lists

_SIGNIFICANT = 6.0  # times the noise
_CLEAR = 10.0  # times the noise, or the spectrum's low points: never a stray
_STRAY = 0.05  # of the standard's usual contrast
_PRECISION = 1e-7  # of a baseline: no noise on it is taken to be less
_SURROUNDINGS = 10  # times the peak's window, on each side
_FEWEST_AROUND = 100  # channels on each side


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


def _quantiles(rows: np.ndarray, share: float) -> np.ndarray:
    """Of the finite values in each row, or NaN."""
    finite = np.isfinite(rows)
    rising = np.sort(np.where(finite, rows, np.nan), axis=1)
    place = share * np.maximum(finite.sum(axis=1) - 1, 0)
    row = np.arange(len(rows))
    return (rising[row, np.floor(place).astype(int)] + rising[row, np.ceil(place).astype(int)]) / 2


def _low_points(spectra: Rows) -> np.ndarray:
    """Where the instrument has cut the noise away, the lower quartile of what is left stands for it."""
    lists = as_point_lists(spectra).lists()
    return np.array([np.sort(np.abs(values))[len(values) // 4] if len(values) else np.inf for _, values in lists])


class Sighting(NamedTuple):
    height: np.ndarray  # 0 where there is no peak
    contrast: np.ndarray  # the height over the noise


@dataclass(frozen=True, eq=False)
class Standard:
    """The highest peak within a `tolerance` of an m/z."""

    mz: float
    tolerance: float
    axis: np.ndarray | None  # None for centroids

    def least_contrast(self, sample: Rows) -> float:
        """Below which a peak is a stray, and not the standard."""
        heights, contrasts = self._sight(sample)
        return min(_CLEAR, _STRAY * float(np.median(contrasts[heights > 0]))) if (heights > 0).any() else _CLEAR

    def heights(self, least_contrast: float, spectra: Rows) -> np.ndarray:
        """0 in the spectra that lack it."""
        heights, contrasts = self._sight(spectra)
        return np.where(contrasts >= least_contrast, heights, 0)

    def _sight(self, spectra: Rows) -> Sighting:
        if self.axis is None:
            centroids = as_point_lists(spectra)
            near = centroids.only(np.abs(centroids.position - self.mz) <= self.tolerance)
            heights = np.array([values.max(initial=0) for _, values in near.lists()], float)
            noise = np.zeros(len(heights))
        else:
            heights, noise = self._over_baseline(spectra, self.axis)
        is_cut = ~(noise > 0)
        noise[is_cut] = _low_points(spectra[np.flatnonzero(is_cut)])
        with np.errstate(invalid="ignore"):
            return Sighting(heights, heights / noise)

    def _over_baseline(self, spectra: Rows, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The highest apex, from the level on both sides, if the noise around does not explain it. Also that noise."""
        window, before, after = (
            np.arange(
                np.searchsorted(axis, self.mz + low * self.tolerance),
                np.searchsorted(axis, self.mz + (low + 2) * self.tolerance, "right"),
            )
            for low in (-1, -4, 2)
        )
        if not len(window) or not len(before) + len(after):
            raise InputError(f"The tolerance leaves no channel at m/z {self.mz:g}, or none beside it. Give another.")
        around = max(_SURROUNDINGS * len(window), _FEWEST_AROUND, len(before), len(after))
        first = max(min(window[0], *before[:1]) - around, 0)
        stop = min(max(window[-1], *after[-1:]) + around, len(axis))
        part = spectra.between(first, stop) if isinstance(spectra, PointLists) else spectra[:, first:stop]
        nearby = as_dense(part).astype(np.float64)

        top, below, above = (nearby.take(window - first + side, axis=1, mode="clip") for side in (0, -1, 1))
        apexes = np.fmax.reduce(np.where((top < below) | (top < above), np.nan, top), axis=1)
        level = np.mean([_quantiles(nearby[:, side - first], 0.5) for side in (before, after) if len(side)], axis=0)
        # Bends over half a tolerance also see noise that neighbouring channels share.
        lag = min(max(len(window) // 4, 1), (nearby.shape[1] - 1) // 2)
        with np.errstate(invalid="ignore"):
            heights = apexes - level
            bends = np.abs(nearby[:, : -2 * lag] - 2 * nearby[:, lag:-lag] + nearby[:, 2 * lag :])
        # A low quantile, so that peaks do not pass for noise. It is 0.385 for the unit normal.
        noise = np.maximum(_quantiles(bends, 0.3) / (0.385 * np.sqrt(6)), _PRECISION * np.abs(level))
        return np.where(heights > _SIGNIFICANT * noise, heights, 0), noise
