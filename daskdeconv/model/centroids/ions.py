"""The ions of a centroided image: which centroids each takes, and which a listed m/z stands for."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskdeconv.model.centroids.tolerance import DEVIATIONS, nearest
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.numerics.searching import Edges

NEAR = 10e-6  # of the m/z. So far may a shoulder be picked beside its ion, and a known mass miss it.


def borders(centres: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Between neighbours: in the middle of what neither tolerance reaches, or else as many tolerances from both."""
    gaps = np.diff(centres)
    both = tolerances[:-1] + tolerances[1:]
    return centres[:-1] + np.minimum(gaps / both, 1) * tolerances[:-1] + np.maximum(gaps - both, 0) / 2


class Windows(NamedTuple):
    """Rising stretches of m/z that do not overlap, and the image that the centroids in each go to."""

    start: np.ndarray
    stop: np.ndarray
    image: np.ndarray

    @classmethod
    def around(cls, mz: np.ndarray, tolerance: np.ndarray, skirt: np.ndarray | float = 0) -> "Windows":
        """Within the tolerance of each rising m/z, and within its `skirt` as far as no other has that."""
        between = np.r_[-np.inf, borders(mz, tolerance), np.inf]
        reach = np.maximum(tolerance, skirt)
        return cls(np.maximum(mz - reach, between[:-1]), np.minimum(mz + reach, between[1:]), np.arange(len(mz)))

    def find(self, mz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some m/z lie in a window, by index, and the image of each."""
        window = Edges(self.stop).below(mz)
        inside = np.flatnonzero(mz > np.append(self.start, np.inf).take(window))
        return inside, self.image.take(window.take(inside))

    def totals(self, mz: np.ndarray, values: np.ndarray, images: int) -> np.ndarray:
        """For each image, the sum of the values whose m/z lie in its windows."""
        inside, image = self.find(mz)
        return np.bincount(image, values[inside], images)


class Ions(NamedTuple):
    mz: np.ndarray  # rising
    tolerance: np.ndarray  # that its own scatter needs
    mean_height: np.ndarray
    start: np.ndarray  # of its window
    stop: np.ndarray

    @classmethod
    def none(cls) -> "Ions":
        return cls(*np.empty((len(cls._fields), 0)))

    @property
    def windows(self) -> Windows:
        return Windows(self.start, self.stop, np.arange(len(self.mz)))

    def widened(self, deviations: np.ndarray) -> "Ions":
        """For centroids that scatter by some more standard `deviations`."""
        tolerance = np.hypot(self.tolerance, DEVIATIONS * deviations)
        start, stop, _ = Windows.around(self.mz, tolerance, np.maximum(self.mz - self.start, self.stop - self.mz))
        return self._replace(tolerance=tolerance, start=start, stop=stop)

    def only(self, kept: np.ndarray) -> "Ions":
        return Ions(*(column[kept] for column in self))


def sum_in_windows(centroids: PointLists, windows: Windows, images: int) -> csr_array:
    """The sum of the centroids of each image, as (pixels, images)."""
    inside, image = windows.find(centroids.position)
    heights = centroids.value.take(inside).astype(np.float32, copy=False)
    sums = csr_array((heights, image, np.searchsorted(inside, centroids.starts)), (len(centroids), images))
    sums.sum_duplicates()
    return sums


def taken_features(ions: Ions, listed: np.ndarray) -> np.ndarray:
    """For each listed m/z the index of the ion that it stands for, or -1. An ion goes to the nearest that wants it."""
    taken = np.full(len(listed), -1)
    if len(ions.mz):
        ion = nearest(ions.mz, listed)
        distance = np.abs(listed - ions.mz[ion])
        near = np.flatnonzero(distance <= np.maximum(ions.tolerance[ion], NEAR * listed))
        near = near[np.argsort(distance[near], kind="stable")]
        winners = near[np.unique(ion[near], return_index=True)[1]]
        taken[winners] = ion[winners]
    return taken


def listed_windows(ions: Ions, listed: np.ndarray, taken: np.ndarray, tolerance: np.ndarray) -> Windows:
    """A listed m/z has the window of the ion that it takes. Any other has what no ion has, within its `tolerance`."""
    own = ions.windows
    image_of_ion = np.full(len(ions.mz), -1)
    image_of_ion[taken[taken >= 0]] = np.flatnonzero(taken >= 0)
    others = np.flatnonzero(taken < 0)
    others = others[np.argsort(listed[others])]
    around = Windows.around(listed[others], tolerance[others])._replace(image=others)

    cuts = np.unique(np.concatenate([own.start, own.stop, around.start, around.stop]))
    image = np.full(len(cuts[1:]), -1)
    for windows in (around, own._replace(image=image_of_ion)):
        inside, images = windows.find((cuts[1:] + cuts[:-1]) / 2)
        image[inside] = images
    return Windows(cuts[:-1][image >= 0], cuts[1:][image >= 0], image[image >= 0])
