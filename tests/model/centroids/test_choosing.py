import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv.model.centroids.histogram import Bins
from daskdeconv.model.centroids.ions import Ions, Windows, listed_windows, sum_in_windows, taken_features
from daskdeconv.model.centroids.tolerance import DEVIATIONS, MOST_BINS, NONE, Tolerance, learn_tolerance
from tests.model.centroids.lists import HIGH, LOW, analysed, picked, scattered, spread_ions


def heights_of(rng, mz, share=1.0):
    return (rng.lognormal(7, 0.7, mz.shape) * (rng.uniform(size=mz.shape) < share)).astype(np.float32)


@pytest.mark.parametrize(("ppm", "power"), [(0.3, 1), (1.5, 1.5), (3, 2), (40, 1), (100, 0)])
def test_the_tolerance_follows_the_scatter_and_each_ion_is_one_feature(ppm, power):
    rng = np.random.default_rng(0)
    ions = spread_ions(rng)
    scatter = ppm * (ions / 600) ** (power - 1)
    mz = scattered(rng, ions, scatter)
    heights = heights_of(rng, mz, 0.6)
    centroids = picked(rng, mz, heights, strays=10)
    assert_allclose(learn_tolerance(centroids, LOW, HIGH).at(ions), DEVIATIONS * 1e-6 * scatter * ions, rtol=0.25)
    found = analysed(centroids)
    assert_allclose(found.ions.mz, ions, rtol=0.8e-6 * ppm)
    assert_allclose(found.heights.sum(axis=0), heights.sum(axis=0), rtol=0.03)
    assert_allclose(found.ions.mean_height, found.heights.mean(axis=0), rtol=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_each_ion_has_the_tolerance_of_its_own_scatter(seed):
    rng = np.random.default_rng(seed)
    ions = spread_ions(rng, 100)
    ppm = np.where(np.arange(100) % 3, 0.7, 10 ** rng.uniform(0, 1.3, 100))
    mz = scattered(rng, ions, ppm, 200)
    found = analysed(picked(rng, mz, heights_of(rng, mz) / ppm))
    assert_allclose(found.ions.tolerance / ions, 4.8e-6 * ppm, rtol=0.4)
    assert (found.heights > 0).mean(axis=0).min() > 0.98


def test_close_and_rare_ions_are_kept_apart_from_the_rest():
    rng = np.random.default_rng(0)
    ions = np.r_[spread_ions(rng), 600.5, 600.5 * (1 + 20e-6), 650.5, 650.5 * (1 + 30e-6)]
    mz = scattered(rng, ions, 3, 1000)
    found = analysed(picked(rng, mz, heights_of(rng, mz, np.r_[np.full(62, 0.6), 0.015, 0.015]), strays=5))
    assert_allclose(found.ions.mz, np.sort(ions), rtol=3e-6)


@pytest.mark.parametrize(("ppm", "pixels"), [(0.2, 100), (1.5, 100), (8, 2000)])
def test_values_on_channels_are_not_split(ppm, pixels):
    rng = np.random.default_rng(0)
    ions = spread_ions(rng)
    step = 5e-9  # in 1 / mz, as in a cyclotron
    mz = 1 / (step * np.round(1 / scattered(rng, ions, ppm, pixels) / step))
    found = analysed(picked(rng, mz, heights_of(rng, mz)))
    assert_allclose(found.ions.mz, ions, rtol=2e-6)
    assert (found.heights > 0).mean() > 0.999


@pytest.mark.parametrize(("scatter", "apart", "is_named"), [(2, 0, False), (0.2, 2, True)])
def test_mobility_bins_are_summed(scatter, apart, is_named):
    rng = np.random.default_rng(0)
    mz = scattered(rng, np.outer(spread_ions(rng, 10), 1 + 1e-6 * apart * np.arange(5)).ravel(), scatter, 30)
    assert_array_equal(
        analysed(picked(rng, mz, np.ones(mz.shape)), has_mobility=is_named).heights, np.full((30, 10), 5)
    )


@pytest.mark.parametrize(
    ("kind", "features"), [("lobe", 61), ("shoulder", 61), ("own picture", 62), ("fine structure", 63)]
)
def test_a_side_lobe_goes_to_its_ion(kind, features):
    rng = np.random.default_rng(0)
    mz = scattered(rng, np.r_[spread_ions(rng), 600.5, 600.5 * (1 - 7e-6), 599.497], 0.5)
    heights = heights_of(rng, mz)
    heights[:, 61] = 0.1 * heights[:, 0 if kind == "own picture" else 60] * (rng.uniform(size=100) < 0.6)
    if kind == "shoulder":
        farther = rng.normal(size=100)
        mz[:, 61] = 600.5 * (1 - 1e-6 * (7 + farther))
        heights[:, 61] *= np.exp(-0.6 * farther)
    heights[:, 62] *= 3 * (kind == "fine structure")
    found = analysed(picked(rng, mz, heights))
    assert len(found.ions.mz) == features
    assert_allclose(found.heights.sum(axis=1), heights.sum(axis=1), rtol=1e-5)


def test_every_peak_of_a_lone_spectrum_is_a_feature_and_noise_has_none():
    rng = np.random.default_rng(0)
    assert analysed(picked(rng, [[LOW, 600, HIGH]], [[1, 1, 1]])).ions.mz.tolist() == [LOW, 600, HIGH]
    assert analysed(picked(rng, np.empty((60, 0)), np.empty((60, 0)), strays=100)).heights.shape == (60, 0)


def test_histograms_add_and_are_bounded():
    rng = np.random.default_rng(0)
    mz = scattered(rng, spread_ions(rng), 1)
    centroids = picked(rng, mz, heights_of(rng, mz))
    bins = Bins(NONE.at_least_for(100, 2000), 100, 2000)
    assert len(bins) < 1.01 * MOST_BINS
    whole = bins.filled(bins.histogram(centroids))
    assert_allclose(bins.filled(bins.histogram(centroids[:7]) + bins.histogram(centroids[7:])), whole)
    assert whole.centroids.sum() == mz.size


def test_heights_match_a_plain_search():
    rng = np.random.default_rng(0)
    features = np.sort(rng.uniform(LOW, HIGH, 200))
    tolerance = Tolerance(5e-4, 1).at(features) * rng.uniform(0.2, 2, 200)
    windows = Windows.around(features, tolerance)
    centroids = picked(rng, np.empty((5, 0)), np.empty((5, 0)), strays=300)
    expected = np.zeros((5, 200))
    for row, mz, height in zip(centroids.row, centroids.position, centroids.value, strict=True):
        expected[row] += height * ((mz > windows.start) & (mz <= windows.stop))
    assert_allclose(sum_in_windows(centroids, windows, 200).toarray(), expected, rtol=1e-6)
    assert (windows.start[1:] >= windows.stop[:-1]).all()


def test_a_listed_mz_takes_the_feature_near_it_and_nothing_of_any_other():
    mz = np.array([500.0, 600, 600.004, 700])
    tolerance = np.full(4, 0.001)
    ions = Ions(mz, tolerance, np.ones(4), *Windows.around(mz, tolerance)[:2])
    listed = np.array([700.004, 600.0045, 600.0055, 550, 500.006])
    taken = taken_features(ions, listed)
    assert taken.tolist() == [3, 2, -1, -1, -1]
    windows = listed_windows(ions, listed, taken, np.full(5, 0.01))
    centroids = np.array([500, 500.003, 550.005, 550.02, 600, 600.0049, 600.007, 700])
    assert windows.totals(centroids, 2.0 ** np.arange(8), 5).tolist() == [128, 32, 64, 4, 2]
