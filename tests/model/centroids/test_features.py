import numpy as np
import pytest

from daskdeconv.model.centroids.features import choose_features, feature_heights, histogram
from daskdeconv.model.centroids.tolerance import DEVIATIONS, MOST_BINS, Tolerance, learn_tolerance
from daskdeconv.numerics.point_lists import PointLists

LOW, HIGH = 200.0, 1200.0


def scattered(rng, ions, deviation, pixels=120, share=0.6, strays=40):
    rows = []
    for _ in range(pixels):
        present = rng.uniform(size=len(ions)) < share
        mz = np.r_[rng.normal(ions, deviation(ions))[present], rng.uniform(LOW, HIGH, strays)]
        rows.append((np.sort(mz), rng.lognormal(5, 1, len(mz))))
    return PointLists.of_rows(rows, None, np.float32)


def spread_ions(rng, count=80):
    return np.linspace(LOW + 5, HIGH - 5, count) + rng.uniform(-2, 2, count)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("ppm", "power"), [(1.5, 1.5), (3, 2), (5, 1), (40, 1), (60, 0)])
def test_the_tolerance_follows_the_scatter_and_each_ion_is_one_feature(ppm, power, seed):
    def deviation(mz):
        return ppm * 1e-6 * 600 * (mz / 600) ** power

    rng = np.random.default_rng(seed)
    ions = spread_ions(rng)
    centroids = scattered(rng, ions, deviation)
    tolerance = learn_tolerance(centroids, LOW, HIGH)
    np.testing.assert_allclose(tolerance.at(ions), DEVIATIONS * deviation(ions), rtol=0.25)
    features = choose_features(histogram(centroids, tolerance, LOW, HIGH))
    assert ((np.abs(features - ions[:, None]) < deviation(ions)[:, None]).sum(axis=1) == 1).all()
    assert len(features) <= len(ions) + 1


def test_close_and_rare_ions_are_kept_apart_from_the_rest():
    rng = np.random.default_rng(0)
    ions = np.r_[spread_ions(rng), 700.5, 700.5 * (1 + 20e-6), 850.5]
    share = np.r_[np.full(82, 0.6), 0.02]
    centroids = scattered(rng, ions, lambda mz: 3e-6 * mz, 1000, share)
    features = choose_features(histogram(centroids, learn_tolerance(centroids[:100], LOW, HIGH), LOW, HIGH))
    np.testing.assert_allclose(features, np.sort(ions), rtol=3e-6)


def test_apexes_that_were_rounded_to_channels_are_not_split():
    rng = np.random.default_rng(0)
    ions = spread_ions(rng)
    centroids = scattered(rng, ions, lambda mz: 3e-6 * mz, strays=0)
    centroids.position[:] = np.exp(np.round(np.log(centroids.position) / 1e-5) * 1e-5)
    features = choose_features(histogram(centroids, learn_tolerance(centroids, LOW, HIGH), LOW, HIGH))
    np.testing.assert_allclose(features, ions, rtol=6e-6)


def test_histograms_add_and_are_bounded():
    rng = np.random.default_rng(0)
    centroids = scattered(rng, spread_ions(rng), lambda mz: 0 * mz)
    tolerance = learn_tolerance(centroids, LOW, HIGH)
    whole, first, rest = (histogram(part, tolerance, LOW, HIGH) for part in (centroids, centroids[:7], centroids[7:]))
    assert whole.sums.shape[1] < 1.01 * MOST_BINS
    assert (first + rest).pixels == whole.pixels == 120
    np.testing.assert_allclose((first + rest).sums.data, whole.sums.data)


def test_every_peak_of_a_lone_spectrum_is_a_feature():
    centroids = PointLists.of_rows([(np.array([LOW, 500.0, HIGH]), np.ones(3))], None, np.float32)
    features = choose_features(histogram(centroids, learn_tolerance(centroids, LOW, HIGH), LOW, HIGH))
    assert features.tolist() == [LOW, 500, HIGH]


def test_heights_match_a_plain_search():
    rng = np.random.default_rng(0)
    features = rng.uniform(LOW, HIGH, 200)
    centroids = scattered(rng, features, lambda mz: 0.3 + 0 * mz, 5)
    expected = np.zeros((5, 200))
    for row, mz, height in zip(centroids.row, centroids.position, centroids.value, strict=True):
        feature = np.abs(features - mz).argmin()
        expected[row, feature] += height * (abs(features[feature] - mz) <= 5e-4 * features[feature])
    np.testing.assert_allclose(feature_heights(centroids, features, Tolerance(5e-4, 1)), expected, rtol=1e-6)
