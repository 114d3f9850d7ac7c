"""Each centroided spectrum's mass drift, by the same models as for profile spectra. Shifts are in peak widths."""

from dataclasses import dataclass, replace

import numpy as np

from daskdeconv.model.centroids.features import choose_features, feature_heights, histogram
from daskdeconv.model.centroids.tolerance import Tolerance, nearest
from daskdeconv.model.preprocessing.alignment import drift_terms, simplest_drift
from daskdeconv.numerics.point_lists import PointLists

_REFERENCES = 48
_LEAST_SHARE = 0.25  # of the pixels, that show a reference
_ENOUGH_MATCHES = 3  # fewer may be noise
_LEAST_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class CentroidAligner:
    """Moves centroids onto the rising `references`, from at most `max_shift` of their `widths` away."""

    references: np.ndarray
    widths: np.ndarray
    max_shift: float
    error: float = 1.0  # of one centroid

    def __call__(self, centroids: PointLists) -> PointLists:
        coefficients = np.nan_to_num(self.measure(centroids))
        mz = centroids.position
        drift = (coefficients[centroids.row].T * drift_terms(mz, self.references[-1])).sum(axis=0)
        # Beyond the references, a drift stays within the same share of the m/z.
        limit = (self.max_shift + 1) * mz * np.interp(mz, self.references, self.widths / self.references)
        return replace(centroids, position=mz - drift.clip(-limit, limit))

    def measure(self, centroids: PointLists) -> np.ndarray:
        """The three coefficients of each spectrum's drift, or NaN where too few of the references show."""
        shifts = self._shifts(centroids)
        seen = ~np.isnan(shifts)
        enough = seen.sum(axis=1) >= min(_ENOUGH_MATCHES, (len(self.references) + 1) // 2)
        terms = drift_terms(self.references, self.references[-1]) / self.widths
        coefficients = np.full((len(centroids), len(terms)), np.nan)
        if enough.any():
            shifts = shifts[enough]
            precision = seen[enough] / self.error**2
            coefficients[enough] = simplest_drift(terms, np.nan_to_num(shifts), precision, self._by_gain(shifts))
        return coefficients

    def with_error_of(self, sample: PointLists) -> "CentroidAligner":
        shifts = self._shifts(sample)
        shifts = shifts[~np.isnan(shifts).all(axis=1)]
        if not len(shifts):
            return self
        error = 1.48 * np.nanmedian(np.abs(shifts - self._by_gain(shifts)))
        return replace(self, error=max(float(error), _LEAST_ERROR))

    def _by_gain(self, shifts: np.ndarray) -> np.ndarray:
        """The shifts that each spectrum's median gain would give."""
        per_gain = self.references / self.widths
        return np.nanmedian(shifts / per_gain, axis=1, keepdims=True) * per_gain

    def _shifts(self, centroids: PointLists) -> np.ndarray:
        """As (pixels, references): of the highest centroid in reach, or NaN."""
        reference = nearest(self.references, centroids.position)
        shift = (centroids.position - self.references[reference]) / self.widths[reference]
        near = np.flatnonzero(np.abs(shift) <= self.max_shift)
        near = near[np.argsort(-centroids.value[near], kind="stable")]
        places, highest = np.unique(centroids.row[near] * len(self.references) + reference[near], return_index=True)
        shifts = np.full((len(centroids), len(self.references)), np.nan)
        shifts.flat[places] = shift[near[highest]]
        return shifts


def centroid_references(sample: PointLists, tolerance: Tolerance, low: float, high: float) -> np.ndarray:
    """The strongest of the ions that many pixels of a sample show, at their mean m/z. There may be none."""
    features = choose_features(histogram(sample, tolerance, low, high))
    heights = np.nan_to_num(feature_heights(sample, features, tolerance))
    common = np.flatnonzero((heights > 0).mean(axis=0) >= _LEAST_SHARE)
    strongest = np.argsort(-heights[:, common].mean(axis=0), kind="stable")[:_REFERENCES]
    return features[np.sort(common[strongest])]
