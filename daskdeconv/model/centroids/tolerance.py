"""How far the centroids of one ion scatter between pixels, learned from pairs of spectra."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import boxcox, inv_boxcox

from daskdeconv.numerics.point_lists import PointLists

DEVIATIONS = 4  # standard deviations in a tolerance
MOST_BINS = 4_000_000  # of one deviation each, over the whole range. It sets the least tolerance.
_STRONGEST = 200  # peaks of each spectrum
_FARTHEST = 0.4  # in m/z, beyond which a match may be the next isotope
_CROWDED = 0.05  # the share of strong peaks that may have a neighbour within the tolerance
_EXACT_SHARE = 0.95  # of matches that are equal, in lists on one axis
_MEDIAN_DISTANCE = 0.954  # of two normal values, in standard deviations
_LOWEST_MZ = 1.0  # below which the tolerance is level


class Tolerance(NamedTuple):
    """The distance within which a centroid belongs to a feature: `scale * mz ** power`.

    The power is 1 for a constant ppm, 1.5 on an Orbitrap and 2 in a cyclotron.
    """

    scale: float
    power: float

    def at(self, mz: np.ndarray) -> np.ndarray:
        return self.scale * np.maximum(mz, _LOWEST_MZ) ** self.power

    def passed(self, mz: np.ndarray) -> np.ndarray:
        """The number of tolerances from m/z 1 up to each m/z."""
        return (boxcox(np.maximum(mz, _LOWEST_MZ), 1 - self.power) + np.minimum(mz - _LOWEST_MZ, 0)) / self.scale

    def mz_at(self, passed: np.ndarray) -> np.ndarray:
        """The inverse of `passed`."""
        along = passed * self.scale
        return inv_boxcox(np.maximum(along, 0), 1 - self.power) + np.minimum(along, 0)

    def at_least_for(self, low: float, high: float) -> Self:
        bins = DEVIATIONS * float(np.diff(self.passed(np.array([low, high])))[0])
        return self._replace(scale=self.scale * max(1.0, bins / MOST_BINS))


def nearest(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted value, the index of the nearest among the rising `values`."""
    return np.searchsorted((values[1:] + values[:-1]) / 2, wanted)


def _strongest(sample: PointLists) -> list[np.ndarray]:
    lists = (mz[np.sort(np.argsort(-height, kind="stable")[:_STRONGEST])] for mz, height in sample.lists())
    return [mz[mz > 0] for mz in lists if (mz > 0).any()]


def closest_neighbours(sample: PointLists, power: float = 1.0, share: float = 0.01) -> float:
    """The distance, over `mz ** power`, within which only a `share` of strong peaks have a neighbour above them."""
    gaps = np.concatenate([np.empty(0), *(np.diff(mz) / mz[1:] ** power for mz in _strongest(sample))])
    return float(np.quantile(gaps[gaps > 0], share)) if (gaps > 0).any() else 1.0


def _matches(lists: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The m/z of peaks, and the relative distance to the nearest in another spectrum."""
    count = len(lists)
    # Pixels far apart, so that the distances hold the drift over the image.
    shifts = {count // 2, count // 3} - {0}
    pairs = [(mz, lists[(index + shift) % count]) for shift in sorted(shifts) for index, mz in enumerate(lists)]
    mz = np.concatenate([np.empty(0), *(own for own, _ in pairs)])
    others = np.concatenate([np.empty(0), *(other[nearest(other, own)] for own, other in pairs)])
    return mz, np.abs(others / mz - 1)


def _true_matches(distance: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The chance that each match is of one ion, by EM. Those distances are exponential, and chance ones uniform."""
    mean = np.quantile(distance, 0.25)
    share = 0.5
    for _ in range(50):
        true = share * np.exp(-distance / mean) / mean
        chances = true / (true + (1 - share) / limit)
        share = min(chances.mean(), 0.99)
        mean = np.average(distance, weights=chances)
    return chances


def _slope(log_mz: np.ndarray, log_distance: np.ndarray, weights: np.ndarray) -> float:
    """Of one against the other, or 0 unless it is beyond doubt."""
    x = log_mz - np.average(log_mz, weights=weights)
    y = log_distance - np.average(log_distance, weights=weights)
    spread = weights @ x**2
    if spread < 1:
        return 0.0
    slope = weights @ (x * y) / spread
    error = np.sqrt(np.average(y**2, weights=weights) / spread)
    return float(np.clip(slope, -1, 1)) if abs(slope) > 4 * error else 0.0


def learn_tolerance(sample: PointLists, low: float, high: float) -> Tolerance:
    """From a sample of centroided spectra, for the m/z range of their image."""
    mz, distance = _matches(_strongest(sample))
    close = distance < np.minimum(closest_neighbours(sample), _FARTHEST / mz)
    if np.count_nonzero(distance[close]) <= (1 - _EXACT_SHARE) * close.sum():
        return Tolerance(1e-12, 1.0).at_least_for(low, high)
    apart = (distance > 0) & (distance < _FARTHEST / mz)
    mz = mz[apart]
    distance = distance[apart]
    slope = 0.0
    for _ in range(2):  # the second time, the distances of one ion are alike at every m/z
        chances = _true_matches(distance / mz**slope, _FARTHEST / mz ** (1 + slope))
        slope = _slope(np.log(mz), np.log(distance), chances)
    # A median, since the centroids of a few ions scatter far more than the rest.
    median = np.quantile(distance / mz**slope, 0.5, weights=chances, method="inverted_cdf")
    scale = DEVIATIONS * median / _MEDIAN_DISTANCE
    # A tolerance must not join what the instrument tells apart.
    widest = min(closest_neighbours(sample, 1 + slope, _CROWDED), np.median(_FARTHEST / mz ** (1 + slope)))
    return Tolerance(float(min(scale, widest)), 1 + slope).at_least_for(low, high)
