"""The level of the noise, before any peak is known."""

import numpy as np
import pytest

from daskdeconv.model.peaks.bins import make_bins
from daskdeconv.model.peaks.noise import effective_variance
from daskdeconv.model.peaks.spread import noise_level

N = 20_000
AXIS = np.arange(float(N))


def level_of(y, fwhm=5.0):
    bins = make_bins(AXIS, np.full(N, fwhm), np.ones(N))
    return noise_level(bins, y, 1.0)[bins.of_channel]


@pytest.mark.parametrize("fwhm", [2, 9, 40])
def test_white_noise_has_its_standard_deviation_at_every_width_despite_outliers(fwhm):
    y = np.random.default_rng(0).normal(50, 2, N) + 500 * (AXIS % (60 * fwhm) == 0)
    assert level_of(y, float(fwhm)).mean() == pytest.approx(2, rel=0.05)


def test_crowded_wide_peaks_are_no_noise():
    signal = np.exp2(-4 * ((AXIS[:, None] - np.arange(0, N, 150)) / 60) ** 2).sum(axis=1)
    assert level_of(np.random.default_rng(3).normal(30 * signal, 1), 60.0).mean() < 1.2


def test_the_level_follows_the_axis_and_never_lags_a_step():
    draws = np.random.default_rng(1).normal(size=N)
    sloping, stepping = np.linspace(1, 3, N), np.where(AXIS < 9000, 1.0, 10.0)
    np.testing.assert_allclose(level_of(draws * sloping) / sloping, 1, atol=0.25)
    assert np.all(level_of(draws * stepping) > 0.8 * stepping)


def test_counts_that_are_no_longer_whole_keep_their_level():
    rng = np.random.default_rng(2)
    counts = 1.0 + rng.poisson(np.where(AXIS < 15_000, 3, 0.02))
    np.testing.assert_allclose(level_of(counts * rng.normal(1, 1e-4, N)), level_of(counts), rtol=0.05)


@pytest.mark.parametrize("counts", [0.5, 3, 40])
def test_the_effective_variance_gives_the_poisson_deviance(counts):
    deviance = 2 * ((1 + counts) * np.log(1 + counts) - counts)
    assert counts**2 / effective_variance(1.0, counts) == pytest.approx(deviance, rel=0.02)
