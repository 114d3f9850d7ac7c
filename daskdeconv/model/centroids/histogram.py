"""The centroids of an image in narrow bins, whose number does not depend on the number of pixels."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskdeconv.model.centroids.tolerance import DEVIATIONS, Tolerance
from daskdeconv.numerics.point_lists import PointLists

_MARGIN = 0.005  # of the m/z, beyond each end of the range, since a new calibration moves the outermost ions


class Filled(NamedTuple):
    """The bins that have centroids."""

    mz: np.ndarray  # their mean, weighted by height
    place: np.ndarray  # the same, in bins from the start
    centroids: np.ndarray
    height: np.ndarray  # their sum


@dataclass(frozen=True)
class Bins:
    """Each is one standard deviation of a strong ion wide."""

    tolerance: Tolerance
    low: float
    high: float

    @cached_property
    def _ends(self) -> np.ndarray:
        ends = np.array([self.low * (1 - _MARGIN), self.high * (1 + _MARGIN)])
        return DEVIATIONS * (self.tolerance.passed(ends) + np.array([-2, 2]))

    def __len__(self) -> int:
        return int(self._ends[1] - self._ends[0]) + 1

    def place(self, mz: np.ndarray) -> np.ndarray:
        return np.clip(DEVIATIONS * self.tolerance.passed(mz) - self._ends[0], 0, len(self) - 1)

    def width(self, mz: np.ndarray) -> np.ndarray:
        return self.tolerance.at(mz) / DEVIATIONS

    def histogram(self, centroids: PointLists) -> csr_array:
        """As (3, bins): the sums of 1, of the height, and of the height times the m/z. Histograms can be added."""
        bins = self.place(centroids.position).astype(np.intp)
        is_used = np.zeros(len(self), bool)
        is_used[bins] = True
        used = np.flatnonzero(is_used).astype(np.int32)
        rank = np.empty(len(self), np.int32)
        rank[used] = np.arange(len(used))
        bins = rank.take(bins).astype(np.intp)
        weights = None, centroids.value, centroids.value * centroids.position
        sums = np.concatenate([np.bincount(bins, each, len(used)) for each in weights], dtype=np.float64)
        return csr_array((sums, np.tile(used, 3), len(used) * np.arange(4, dtype=np.int32)), (3, len(self)))

    def filled(self, histogram: csr_array) -> Filled:
        histogram = csr_array(histogram)
        count, height, moment = histogram[:, np.unique(histogram.indices)].toarray()
        mz = moment / height
        return Filled(mz, self.place(mz), count, height)
