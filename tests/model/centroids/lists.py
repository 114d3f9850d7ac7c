"""Centroided images whose truth is known."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.centroids.choosing import choose_ions
from daskdeconv.model.centroids.drift import Drifts
from daskdeconv.model.centroids.histogram import Bins
from daskdeconv.model.centroids.ions import Ions, sum_in_windows
from daskdeconv.model.centroids.learning import learn_centroids
from daskdeconv.model.centroids.lobes import without_lobes
from daskdeconv.numerics.point_lists import PointLists

LOW, HIGH = 500.0, 700.0


def spread_ions(rng, count=60):
    return np.linspace(LOW + 2, HIGH - 2, count) + rng.uniform(-0.3, 0.3, count)


def picked(rng, mz, heights, strays=0):
    """From the m/z and heights of (pixels, ions). A height of zero is no centroid."""
    mz = np.hstack([mz, rng.uniform(LOW, HIGH, (len(mz), strays))])
    heights = np.hstack([heights, rng.uniform(5, 20, (len(mz), strays))])
    rows = [(own[order], row[order]) for own, row, order in zip(mz, heights, np.argsort(mz), strict=True)]
    return PointLists.of_rows(rows, None, np.float32)


def scattered(rng, ions, ppm, pixels=100):
    return ions * (1 + 1e-6 * rng.normal(0, ppm, (pixels, len(ions))))


class Found(NamedTuple):
    ions: Ions
    heights: np.ndarray
    drifts: Drifts


def analysed(centroids, **options):
    sample = centroids[:100]
    scatter, gauge = learn_centroids(sample, LOW, HIGH, **options)
    drifts = gauge.measure(centroids)
    still = drifts.removed_from(centroids)
    bins = Bins(scatter.strong, LOW, HIGH)
    ions = without_lobes(choose_ions(bins.filled(bins.histogram(still)), bins, scatter, len(still)), still[:100])
    return Found(ions, sum_in_windows(still, ions.windows, len(ions.mz)).toarray(), drifts)
