"""The height of an internal standard in each spectrum, if it is there."""

from dataclasses import dataclass

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.numerics.point_lists import PointLists, Rows, as_dense, as_point_lists

_SIGNIFICANT = 6.0  # times the noise
_CLEAR = 10.0  # a contrast that no stray has
_STRAY = 0.05  # of the standard's usual contrast
_SINGLE_IONS = 3.0  # the contrast that one or two counted ions may have, in a profile
_SURROUNDINGS = 10  # times the peak's window, on each side
_FEWEST_AROUND = 100  # channels on each side


def _quantiles(rows: np.ndarray, share: float) -> np.ndarray:
    """Of the finite values in each row, or NaN."""
    finite = np.isfinite(rows)
    rising = np.sort(np.where(finite, rows, np.nan), axis=1)
    place = share * np.maximum(finite.sum(axis=1) - 1, 0)
    row = np.arange(len(rows))
    return (rising[row, np.floor(place).astype(int)] + rising[row, np.ceil(place).astype(int)]) / 2


def _noise(rows: np.ndarray, lag: int, has_baseline: np.ndarray) -> np.ndarray:
    """From bends over `lag` channels, which also see shared noise. On a baseline it is at least half a count."""
    lag = min(max(lag, 1), (rows.shape[1] - 1) // 2)
    if not lag:
        return np.zeros(len(rows))
    bends = np.abs(rows[:, : -2 * lag] - 2 * rows[:, lag:-lag] + rows[:, 2 * lag :])
    # A low quantile, so that peaks do not pass for noise. It is 0.385 for the unit normal.
    noise = _quantiles(bends, 0.3) / (0.385 * np.sqrt(6))
    steps = np.where(bends > 0, bends, np.inf).min(axis=1)
    return np.where(has_baseline, np.maximum(noise, steps / 2), noise)


def _highest_apex(rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """NaN if there is only the flank of a neighbour."""
    top, below, above = (rows.take(channels + side, axis=1, mode="clip") for side in (0, -1, 1))
    return np.fmax.reduce(np.where((top < below) | (top < above), np.nan, top), axis=1)


def _low_points(spectra: Rows) -> np.ndarray:
    """Where the instrument has cut the noise away, the lower quartile of what is left stands for it."""
    lists = as_point_lists(spectra).lists()
    return np.array([np.sort(np.abs(values))[len(values) // 4] if len(values) else np.inf for _, values in lists])


@dataclass(frozen=True, eq=False)
class Standard:
    """The highest peak within a `tolerance` of an m/z. Its contrast is its height over the noise."""

    mz: float
    tolerance: float
    axis: np.ndarray | None  # None for centroids

    def least_contrast(self, sample: Rows) -> float:
        """Below which a peak is a stray, and not the standard."""
        heights, contrasts = self._heights_and_contrasts(sample)
        if not heights.any():
            return _CLEAR
        least = min(_CLEAR, _STRAY * float(np.median(contrasts[heights > 0])))
        return least if self.axis is None else max(least, _SINGLE_IONS)

    def heights(self, least_contrast: float, spectra: Rows) -> np.ndarray:
        """0 in the spectra that lack it."""
        heights, contrasts = self._heights_and_contrasts(spectra)
        return np.where(contrasts >= least_contrast, heights, 0)

    @np.errstate(invalid="ignore", over="ignore")  # without noise, a contrast is infinite
    def _heights_and_contrasts(self, spectra: Rows) -> tuple[np.ndarray, np.ndarray]:
        if self.axis is None:
            centroids = as_point_lists(spectra)
            near = centroids.only(np.abs(centroids.position - self.mz) <= self.tolerance)
            heights = np.array([values.max(initial=0) for _, values in near.lists()], float)
            noise = np.zeros(len(heights))
        else:
            heights, noise = self._over_baseline(spectra, self.axis)
        is_cut = ~(noise > 0)
        noise[is_cut] = _low_points(spectra[np.flatnonzero(is_cut)])
        return heights, heights / noise

    def _channels(self, axis: np.ndarray, away: float) -> np.ndarray:
        """Those within a tolerance of the place that is some tolerances `away`."""
        low, high = self.mz + self.tolerance * np.array([away - 1, away + 1])
        return np.arange(np.searchsorted(axis, low), np.searchsorted(axis, high, "right"))

    def _over_baseline(self, spectra: Rows, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The height from the level on both sides, or 0 if the noise around explains it. Also that noise."""
        window = self._channels(axis, 0)
        flanks = [side for away in (-3, 3) if len(side := self._channels(axis, away))]
        if not len(window) or not flanks:
            raise InputError(f"The tolerance leaves no channel at m/z {self.mz:g}, or none beside it. Give another.")
        used = np.concatenate([window, *flanks])
        around = max(_SURROUNDINGS * len(window), _FEWEST_AROUND)
        first = max(used.min() - around, 0)
        stop = min(used.max() + around, len(axis))
        part = spectra.between(first, stop) if isinstance(spectra, PointLists) else spectra[:, first:stop]
        nearby = as_dense(part).astype(np.float64)

        level = np.mean([_quantiles(nearby[:, side - first], 0.5) for side in flanks], axis=0)
        heights = _highest_apex(nearby, window - first) - level
        noise = _noise(nearby, len(window) // 4, level != 0)
        return np.where(heights > _SIGNIFICANT * noise, heights, 0), noise
