"""The search in one spectrum of a known instrument."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from daskdeconv import Shape, deconvolve_spectrum
from daskdeconv.model.shapes import shape_values
from tests.model.scenes import EXACT

AXIS = np.arange(6000.0)
FWHM = 9.0
KNOWN = EXACT | {"fwhm": FWHM, "shape": "gaussian", "width_scatter": 0.06}
ISOTOPES = np.array([0.27, 0.7, 1, 1, 0.78, 0.5, 0.29, 0.15])


def signal_of(apexes, heights, fwhm=FWHM):
    return np.exp2(-4 * ((AXIS[:, None] - apexes) / fwhm) ** 2) @ np.broadcast_to(heights, len(apexes))


def noisy(signal, seed=0):
    return signal + np.random.default_rng(seed).normal(50, 1, len(AXIS))


@pytest.mark.parametrize("seed", range(3))
def test_a_group_is_at_the_optimum_of_a_plain_least_squares_fit(seed):
    apexes, heights = 3000.3 + np.array([0, 10, 23]), np.array([200, 90, 140])
    y = noisy(signal_of(apexes, heights), seed)
    fit = deconvolve_spectrum(y, **KNOWN | {"width_scatter": 0, "mu": 1e12, "shape_error": 0})
    plain = least_squares(lambda p: signal_of(p[:3], p[3:6]) + p[6] - y, [*apexes, *heights, 50])
    own = fit.peak_height > 20
    errors = np.sqrt(np.diag(np.linalg.inv(plain.jac.T @ plain.jac)))
    assert np.all(np.abs(fit.peak_mz[own] - plain.x[:3]) < errors[:3])
    np.testing.assert_allclose(fit.peak_height[own], plain.x[3:6], rtol=0.005)
    np.testing.assert_allclose(fit.peak_mz_error[own] / errors[:3], 1.1, atol=0.2)


@pytest.mark.parametrize("height", [300, 2000])
@pytest.mark.parametrize("spacing", [1.15, 1.3])
def test_no_peak_swallows_a_row_with_shallow_valleys(height, spacing):
    apexes = (np.arange(500.3, 5600, 700)[:, None] + spacing * FWHM * np.arange(len(ISOTOPES))).ravel()
    heights = np.resize(height * ISOTOPES, len(apexes))
    fit = deconvolve_spectrum(noisy(signal_of(apexes, heights)), **KNOWN)
    nearest = np.abs(fit.peak_mz - apexes[:, None]).argmin(axis=1)
    assert fit.peak_fwhm[fit.peak_height > height / 4].max() < 1.5 * FWHM
    assert np.mean(np.abs(fit.peak_area[nearest] / (1.064 * FWHM * heights) - 1) < 0.15) > 0.85


def test_a_tallest_peak_that_the_detector_rounds_off_is_one_peak():
    signal = signal_of(np.arange(300.3, 6000, 600), np.geomspace(100, 20_000, 10))
    fit = deconvolve_spectrum(noisy(12_000 * np.tanh(signal / 12_000)), **KNOWN | {"shape_error": 0.012})
    assert np.sum(np.abs(fit.peak_mz - 5700.3) < 2 * FWHM) == 1


def test_a_low_threshold_does_not_split_clear_peaks():
    apexes = np.arange(100.3, 5950, 60)
    widths = FWHM * np.exp(np.random.default_rng(1).normal(0, 0.1, len(apexes)))
    fit = deconvolve_spectrum(noisy(signal_of(apexes, 30, widths)), **KNOWN, snr=1.5)
    assert np.sum(fit.peak_height > 6) <= len(apexes) + 3


def test_a_tail_does_not_grow_into_a_second_top_that_hides_a_neighbour():
    shape = Shape(tail=1.8, decay=0.65)
    apexes = (np.arange(300.3, 5800, 200)[:, None] + [0, 1.2 * FWHM]).ravel()
    y = noisy(shape_values(shape, (AXIS[:, None] - apexes) / FWHM) @ np.resize([100, 60], len(apexes)))
    fit = deconvolve_spectrum(y, **KNOWN | {"shape": shape, "tail_scatter": 0.3, "shot_noise": 0.5})
    assert np.mean(np.abs(fit.peak_mz - apexes[:, None]).min(axis=1) < FWHM / 3) > 0.95


def test_the_areas_in_a_row_do_not_zigzag_where_the_shape_is_a_little_off():
    apexes = (np.arange(500.3, 5600, 700.7)[:, None] + 1.1 * FWHM * np.arange(len(ISOTOPES))).ravel()
    heights = np.resize(500 * ISOTOPES, len(apexes))
    rng = np.random.default_rng(0)
    y = noisy(signal_of(apexes, heights, 1.1 * FWHM) * rng.normal(1, 0.02, len(AXIS)))
    fit = deconvolve_spectrum(y, **KNOWN)
    nearest = np.abs(fit.peak_mz - apexes[:, None]).argmin(axis=1)
    assert np.std(fit.peak_area[nearest] / (heights * 1.1 * FWHM * 1.0645)) < 0.1
