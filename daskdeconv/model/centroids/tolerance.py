"""How far the centroids of one ion scatter between pixels, learned from pairs of spectra."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import inv_boxcox

from daskdeconv.numerics.point_lists import PointLists

DEVIATIONS = 4  # standard deviations in a tolerance
MOST_BINS = 4_000_000  # of one deviation each, over the whole range. It sets the least tolerance.
_PICKED = 200  # peaks of each spectrum
_FARTHEST = 0.01  # relative to the m/z, for a peak that has no neighbour
_EXACT = 1e-9  # a relative distance that counts as none
_MEDIAN_DISTANCE = 0.954  # of two normal values, in standard deviations
_CONTRAST = 3  # of true matches over chance ones, at the shortest distances. With less, the peaks are noise.
_LOWEST_MZ = 1.0  # below which the tolerance is level
_CHANNEL_POWERS = (0, 0.5, 1, 1.5, 2)  # rounded, time of flight, constant ppm, Orbitrap and cyclotron
_FEWEST_STEPS = 4


class Tolerance(NamedTuple):
    """A distance that depends on the m/z: `scale * mz ** power`.

    The power is 1 for a constant ppm, 1.5 on an Orbitrap and 2 in a cyclotron.
    """

    scale: float
    power: float

    @classmethod
    def through(cls, ends: np.ndarray, distances: np.ndarray) -> Self:
        """The law that has these `distances` at two m/z."""
        ends = np.maximum(ends, _LOWEST_MZ)
        span = np.log(ends[1] / ends[0])
        power = np.log(distances[1] / distances[0]) / span if span > _EXACT else 1.0
        return cls(float(distances[1] / ends[1] ** power), float(power))

    def at(self, mz: np.ndarray) -> np.ndarray:
        return self.scale * np.maximum(mz, _LOWEST_MZ) ** self.power

    def passed(self, mz: np.ndarray) -> np.ndarray:
        """The number of tolerances from m/z 1 up to each m/z."""
        if np.any(mz < _LOWEST_MZ):
            return self.passed(np.maximum(mz, _LOWEST_MZ)) + np.minimum(mz - _LOWEST_MZ, 0) / self.scale
        if self.power == 1:
            return np.log(mz) / self.scale
        # As scipy's boxcox, which takes five times as long.
        return np.expm1(np.log(mz) * (1 - self.power)) * (1 / (self.scale * (1 - self.power)))

    def mz_at(self, passed: np.ndarray) -> np.ndarray:
        """The inverse of `passed`."""
        along = passed * self.scale
        return inv_boxcox(np.maximum(along, 0), 1 - self.power) + np.minimum(along, 0)

    def at_least_for(self, low: float, high: float) -> Self:
        bins = DEVIATIONS * float(np.diff(self.passed(np.array([low, high])))[0])
        return self._replace(scale=self.scale * max(1.0, bins / MOST_BINS))


NONE = Tolerance(_EXACT, 1.0)


def nearest(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted value, the index of the nearest among the rising `values`."""
    return np.searchsorted((values[1:] + values[:-1]) / 2, wanted)


def ranks(sample: PointLists) -> np.ndarray:
    """Of each centroid in its spectrum, from 0 for the tallest."""
    order = np.lexsort((-sample.value, sample.row))
    rank = np.empty(len(order), np.intp)
    rank[order] = np.arange(len(order)) - sample.starts[sample.row]
    return rank


def strongest(sample: PointLists, count: int = _PICKED) -> PointLists:
    return sample.only((ranks(sample) < count) & (sample.position > 0))


def fainter_half(sample: PointLists) -> PointLists:
    lengths = np.diff(sample.starts)[sample.row]
    return sample.only((ranks(sample) >= lengths // 2) & (sample.position > 0))


def resolving_distance(sample: PointLists, power: float = 1.0, share: float = 0.01) -> float:
    """The distance, over `mz ** power`, within which only a `share` of the peaks have a neighbour above them."""
    gaps = np.diff(sample.position) / np.maximum(sample.position[1:], _LOWEST_MZ) ** power
    gaps = gaps[(np.diff(sample.row) == 0) & (gaps > 0)]
    return float(np.quantile(gaps, share)) if len(gaps) else 1.0


def closest_neighbours(sample: PointLists) -> float:
    """The same for the strong peaks alone, as a share of the m/z."""
    return resolving_distance(strongest(sample))


def channel_step(sample: PointLists) -> Tolerance:
    """The step between the channels that the m/z values lie on, if an ion takes now one and now the next."""
    values = np.unique(sample.position)
    step = NONE
    most = _FEWEST_STEPS - 1
    for power in _CHANNEL_POWERS if len(values) < 0.5 * len(sample.position) else ():
        gaps = np.diff(values) / np.maximum(values[1:], _LOWEST_MZ) ** power
        # Values that show together in a spectrum are different ions.
        gaps = gaps[gaps < 0.75 * resolving_distance(sample, power)]
        shortest = np.quantile(gaps, 0.1, method="lower") if len(gaps) else 1.0
        count = int(np.count_nonzero(np.abs(gaps / shortest - 1) < 0.1))
        if count > max(most, 0.2 * len(gaps)):
            step = Tolerance(float(shortest), power)
            most = count
    return step


class _Matches(NamedTuple):
    mz: np.ndarray
    distance: np.ndarray  # relative, to the nearest peak of another spectrum
    limit: np.ndarray  # up to which a match by chance is as likely at any distance


def _matches(peaks: PointLists, among: PointLists) -> _Matches:
    rows = [(own, other) for (own, _), (other, _) in zip(peaks.lists(), among.lists(), strict=True) if len(own)]
    found = [np.empty((3, 0))]
    # Pixels far apart, so that the distances hold the drift over the image.
    for shift in sorted({len(rows) // 2, len(rows) // 3} - {0}):
        for index, (mz, _) in enumerate(rows):
            other = rows[(index + shift) % len(rows)][1]
            match = nearest(other, mz)
            gaps = np.diff(other, prepend=0, append=np.inf)
            limit = np.minimum(np.maximum(gaps[match], gaps[match + 1]) / (2 * mz), _FARTHEST)
            found.append(np.stack([mz, np.maximum(np.abs(other[match] / mz - 1), _EXACT), limit]))
    mz, distance, limit = np.concatenate(found, axis=1)
    return _Matches(*(column[distance < limit] for column in (mz, distance, limit)))


def _true_matches(distance: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The chance that each match is of one ion, by EM. Those distances are exponential, and chance ones uniform."""
    mean = np.quantile(distance, 0.1)
    share = 0.5
    for _ in range(30):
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


def scatter_of(peaks: PointLists, among: PointLists, power: float | None = None) -> Tolerance:
    """The tolerance that some `peaks` of a sample need, to find themselves `among` those of other spectra."""
    mz, distance, limit = _matches(peaks, among)
    if not len(mz):
        return NONE
    slope = 0.0 if power is None else power - 1
    chances = _true_matches(distance / mz**slope, limit / mz**slope)
    if power is None:
        slope = _slope(np.log(mz), np.log(distance), chances)
        chances = _true_matches(distance / mz**slope, limit / mz**slope)
    if chances.sum() / np.average(distance, weights=chances) < _CONTRAST * np.sum((1 - chances) / limit):
        return NONE
    # A median, since the centroids of a few ions scatter far more than the rest.
    median = np.quantile(distance / mz**slope, 0.5, weights=chances, method="inverted_cdf")
    return Tolerance(float(DEVIATIONS * median / _MEDIAN_DISTANCE), 1 + slope)


def widest(low: float, high: float, *laws: Tolerance) -> Tolerance:
    """A law that is nowhere in the range narrower than any of `laws`."""
    ends = np.array([low, high])
    return Tolerance.through(ends, np.max([law.at(ends) for law in laws], axis=0)).at_least_for(low, high)


def between_channels(step: Tolerance) -> Tolerance:
    """The least tolerance for values on channels, by which two neighbouring ones are one ion."""
    return step._replace(scale=step.scale * DEVIATIONS / 2)


def learn_tolerance(sample: PointLists, low: float, high: float) -> Tolerance:
    """That of the strong ions in a sample of centroided spectra, for the m/z range of their image."""
    strong = strongest(sample)
    return widest(low, high, scatter_of(strong, strong), between_channels(channel_step(sample)))
