"""One list of ions for a centroided image, from a histogram whose size does not depend on the number of pixels."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array
from scipy.special import pdtrc

from daskdeconv.model.centroids.tolerance import DEVIATIONS, Tolerance, nearest
from daskdeconv.numerics.point_lists import PointLists

_MARGIN = 16  # bins beyond each end of the range
_CORE = np.arange(-2, 3)  # the bins around a feature that are counted as its own
_STRETCH = 1024  # bins over which the background is level
_CHANCE = 1e-6  # that the background alone makes a feature, at each place
_COMMON = 0.25  # the share of the pixels from which any ion is a feature
_RAREST = 1e-3  # and below which none is
_SMOOTHED_VARIANCE = 0.28  # of a Poisson count that is smoothed over one bin, as a share of the count
_PROMINENCE = 3.0  # in standard deviations


@dataclass(frozen=True)
class Histogram:
    """Of the centroids of some pixels, in bins of one standard deviation. That of other pixels can be added."""

    pixels: int
    sums: csr_array  # (3, bins): of 1, of the height, and of the height times the m/z

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(self.pixels + other.pixels, self.sums + other.sums)


def histogram(centroids: PointLists, tolerance: Tolerance, low: float, high: float) -> Histogram:
    valid = centroids.without_rows(~centroids.is_finite)
    first, last = DEVIATIONS * tolerance.passed(np.array([low, high]))
    size = int(last - first) + 2 * _MARGIN
    bins = (DEVIATIONS * tolerance.passed(valid.position) - first + _MARGIN).astype(np.int64).clip(0, size - 1)
    used, place = np.unique(bins, return_inverse=True)
    sums = [np.bincount(place, weights, len(used)) for weights in (None, valid.value, valid.value * valid.position)]
    matrix = csr_array((np.concatenate(sums), np.tile(used, 3), len(used) * np.arange(4)), (3, size), np.float64)
    return Histogram(int(valid.measured.sum()), matrix)


def _background(counts: np.ndarray) -> np.ndarray:
    """The mean count in each stretch of bins, with the ions cut down to the level of the rest."""
    stretches = np.pad(counts, (0, -len(counts) % _STRETCH), "symmetric").reshape(-1, _STRETCH)
    return np.minimum(stretches, 2 * np.median(stretches, axis=1, keepdims=True) + 1).mean(axis=1)


def choose_features(totals: Histogram) -> np.ndarray:
    """The rising m/z at which more pixels have a centroid than chance explains."""
    from scipy.signal import find_peaks  # which takes a second to import

    counts = totals.sums[[0]].astype(np.float32).toarray()[0]
    smooth = gaussian_filter1d(counts, 1.0)
    tops, found = find_peaks(smooth, distance=DEVIATIONS, prominence=0, wlen=6 * DEVIATIONS)
    cores = (tops[:, np.newaxis] + _CORE).clip(0, len(counts) - 1)
    members = counts[cores].sum(axis=1)

    expected = len(_CORE) * _background(counts)[tops // _STRETCH]
    is_real = (pdtrc(members - 1, expected) < _CHANCE) | (members >= _COMMON * totals.pixels)
    # On the flank of an ion, the noise of its counts makes maxima too.
    needed = np.minimum(_PROMINENCE * np.sqrt(_SMOOTHED_VARIANCE * smooth[tops]), 0.6 * smooth[tops])
    cores = cores[is_real & (found["prominences"] >= needed) & (members >= max(1, _RAREST * totals.pixels))]

    heights, moments = (totals.sums[[row]].toarray()[0][cores].sum(axis=1) for row in (1, 2))
    return np.unique(moments / heights)


def feature_heights(centroids: PointLists, features: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """In each pixel, the sum of the centroids that have a feature as their nearest, and within the tolerance."""
    heights = np.zeros((len(centroids), len(features)), np.float32)
    if len(features):
        order = np.argsort(features)
        feature = order[nearest(features[order], centroids.position)]
        near = np.abs(centroids.position - features[feature]) <= tolerance.at(features)[feature]
        np.add.at(heights, (centroids.row[near], feature[near]), centroids.value[near].astype(np.float32))
    heights[~(centroids.measured & centroids.is_finite)] = np.nan
    return heights
