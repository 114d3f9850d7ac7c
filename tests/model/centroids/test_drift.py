import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.model.centroids.lists import analysed, picked, scattered, spread_ions


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("offset", "slope"), [(10, 0), (10, 4), (60, 0)])
def test_ions_that_are_closer_than_the_drift_keep_their_own_images(offset, slope, seed):
    rng = np.random.default_rng(seed)
    ions = np.outer(spread_ions(rng, 40), [1, 1 + 8e-6]).ravel()
    drift = 1e-6 * (rng.normal(0, offset, (100, 1)) + rng.normal(0, slope, (100, 1)) * (ions - 600) / 100)
    heights = rng.lognormal(7, 0.7, drift.shape).astype(np.float32)
    found = analysed(picked(rng, scattered(rng, ions, 0.6) * (1 + drift), heights, strays=10))
    assert len(found.ions.mz) == len(ions)
    assert np.mean(found.heights == heights) > 0.99
    error = found.drifts.at(ions) - drift
    assert 1e6 * (error - error.mean(axis=0)).std() < 0.3
    assert_allclose(np.median(found.drifts.at(ions[[40]])), 0, atol=0.5e-6)


def test_one_pixel_may_drift_alone_and_one_of_noise_shows_no_drift():
    rng = np.random.default_rng(0)
    mz = scattered(rng, spread_ions(rng), 1, 130)
    mz[120] *= 1 + 30e-6
    heights = np.full(mz.shape, 1000.0)
    heights[::13] = 0
    found = analysed(picked(rng, mz, heights, strays=100))
    assert_array_equal(found.drifts.is_shown, heights.any(axis=1))
    assert_allclose(1e6 * found.drifts.at(np.array([600.0]))[:, 0], 30 * (np.arange(130) == 120), atol=0.6)


def test_pixels_with_other_ions_show_their_drift_too():
    rng = np.random.default_rng(0)
    ions = spread_ions(rng)
    drift = rng.normal(0, 8e-6, (100, 1))
    is_tissue = np.arange(100)[:, np.newaxis] % 4 > 0
    heights = np.where(is_tissue, 1000.0 * (np.arange(60) % 3 > 0), 300 * (np.arange(60) % 3 == 0))
    found = analysed(picked(rng, scattered(rng, ions, 0.6) * (1 + drift), heights))
    assert found.drifts.is_shown.all()
    assert_array_equal(found.heights, heights)
