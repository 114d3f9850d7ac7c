"""What `snr` lets through, in each kind of noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from daskdeconv import Settings, deconvolve_spectrum
from daskdeconv.model.fit.fitting import fit_spectra
from tests.model.dense import FWHM_PER_SIGMA
from tests.model.scenes import fit_all, peaks

N = 20_000
AXIS = np.arange(float(N))
APEXES = np.linspace(500.3, 19_500.3, 40)
GAUSSIAN = {"fwhm": 4 * FWHM_PER_SIGMA, "shape": "gaussian"}
BLANKS = {
    "white": lambda rng: rng.normal(size=(8, N)),
    "correlated": lambda rng: lfilter([1], [1, -0.9], rng.normal(size=(8, N))),
    "as smooth as the peaks": lambda rng: gaussian_filter1d(rng.normal(size=(8, N)), 4),
    "following the baseline": lambda rng: rng.poisson(50 + 5000 * np.exp(-AXIS / 3000), (8, N)),
    "padded with zeros": lambda rng: rng.normal(size=(8, N)) * (AXIS > 7000),
    "rare counts": lambda rng: rng.poisson(0.005, (8, N)),
    "sparse counts": lambda rng: rng.poisson(0.1, (8, N)),
    "finer than the rounding": lambda rng: np.rint(rng.normal(100, 0.2, (8, N))),
}


@pytest.mark.parametrize("kind", BLANKS)
def test_a_blank_has_next_to_no_peaks(kind):
    fits = fit_all(AXIS, BLANKS[kind](np.random.default_rng(0)), **GAUSSIAN)
    assert np.mean([len(fit.peak_mz) for fit in fits]) <= 1


@pytest.mark.parametrize("rate", [0.002, 0.02, 0.5])
@pytest.mark.parametrize("sigma", [1.5, 3, 8])
def test_peaks_stand_out_from_sparse_counts_and_are_not_split_by_their_own_noise(rate, sigma):
    counts = np.random.default_rng(1).poisson(rate + peaks(N, APEXES, 30, sigma))
    fit = deconvolve_spectrum(counts)
    assert np.abs(fit.peak_mz - APEXES[:, None]).min(axis=1).max() < sigma
    assert len(fit.peak_mz) <= len(APEXES) + 2


def test_noise_and_snr_are_in_standard_deviations():
    spectra = peaks(N, APEXES, 20, 4) + np.random.default_rng(2).normal(100, 2, (30, N))
    fits = fit_spectra(spectra, AXIS, Settings(fwhm=[(0, 4 * FWHM_PER_SIGMA)], shape="gaussian", mu=2e5))
    tall = fits.peaks.height > 10
    assert fits.noise.mean() == pytest.approx(2, rel=0.1)
    assert fits.residual_rms.mean() == pytest.approx(2, rel=0.02)
    assert fits.peaks.snr[tall].mean() == pytest.approx(20 / fits.peaks.height[tall].std(), rel=0.1)


@given(st.integers(0, 999), st.floats(-20, 20), st.booleans())
def test_scaling_a_spectrum_scales_its_heights_and_nothing_else(seed, log_scale, refine):
    rng = np.random.default_rng(seed)
    y = peaks(3000, rng.uniform(0, 3000, 20), rng.uniform(2, 100, 20), 4) + rng.normal(50, 1, 3000)
    plain, scaled = (deconvolve_spectrum(y * factor, refine=refine) for factor in (1, 10**log_scale))
    np.testing.assert_allclose(scaled.peak_mz, plain.peak_mz, atol=1e-5)
    np.testing.assert_allclose(scaled.peak_height / 10**log_scale, plain.peak_height, rtol=1e-5)
    np.testing.assert_allclose(scaled.peak_snr, plain.peak_snr, rtol=1e-5)


@pytest.mark.parametrize("channels", [400, 3000, 20_000])
@pytest.mark.parametrize("sigma", [1.5, 4])
@pytest.mark.parametrize("baseline", [np.zeros_like, lambda x: 200 * np.exp(-3 * x), lambda x: 20 * np.sin(6 * x)])
def test_with_no_noise_the_errors_of_the_model_are_not_peaks(channels, sigma, baseline):
    apexes, heights = np.array([0.3, 0.5, 0.7]) * channels + 0.3, [100, 50, 10]
    y = peaks(channels, apexes, heights, sigma) + baseline(np.linspace(0, 1, channels))
    fit = deconvolve_spectrum(y, fwhm=sigma * FWHM_PER_SIGMA)
    np.testing.assert_allclose(fit.peak_mz, apexes, atol=0.05)
    np.testing.assert_allclose(fit.peak_height, heights, atol=1)  # the baseline cuts a short sine's top off


@pytest.mark.parametrize("y", [np.zeros(300), np.full(300, -4.0), np.linspace(0, 9, 300)])
def test_a_straight_line_is_all_baseline(y):
    fit = deconvolve_spectrum(y, fwhm=5)
    assert fit.converged
    assert not len(fit.peak_mz)
    np.testing.assert_allclose(fit.baseline, y, atol=1e-9)
