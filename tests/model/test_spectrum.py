"""The fit of one spectrum: refinement, the settings that steer it, missing channels and bad input."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv import InputError, Settings, Shape, deconvolve_spectrum
from daskdeconv.model.fit import fitting, on_channels
from daskdeconv.model.operators import active_set
from daskdeconv.model.operators.problem import problem_for
from daskdeconv.model.result import Status
from daskdeconv.model.shapes import peak_areas, render_peaks, shape_values
from tests.model.dense import FWHM_PER_SIGMA, Baseline, gaussians
from tests.model.scenes import peaks, resolved

FWHM = 5 * FWHM_PER_SIGMA
APEXES, HEIGHTS = np.array([300.4, 900.2, 909.0, 1500.7]), np.array([100, 60, 30, 8])
OFFSETS = np.linspace(-2, 3, 101)
SHAPES = [
    Shape(),
    Shape(lorentzian=1),
    Shape(lorentzian=0.3, tail=1.6),
    Shape(tail=0.6),
    Shape(decay=0.9),
    Shape(lorentzian=0.1, decay=1.2, decay_share=0.4),
    Shape(profile=(OFFSETS, 7 * shape_values(Shape(tail=1.5), OFFSETS))),
]


@pytest.fixture
def y():
    return peaks(2000, APEXES, HEIGHTS, 5) + np.linspace(80, 20, 2000) + np.random.default_rng(0).normal(0, 0.3, 2000)


def test_refinement_finds_apexes_between_channels_and_resolves_a_close_pair(y):
    fit = deconvolve_spectrum(y, fwhm=FWHM)
    np.testing.assert_allclose(fit.peak_mz, APEXES, atol=0.3)
    np.testing.assert_allclose(fit.peak_height, HEIGHTS, atol=1)
    np.testing.assert_array_equal(np.flatnonzero(fit.peaks), np.rint(fit.peak_mz))
    assert np.std(y - fit.fitted - fit.baseline) == pytest.approx(0.3, rel=0.05)


def test_without_refinement_apexes_are_channels(y):
    fit = deconvolve_spectrum(y, fwhm=FWHM, refine=False)
    np.testing.assert_array_equal(fit.peak_mz, np.flatnonzero(fit.peaks))


@pytest.mark.parametrize("misjudged", [0.93, 1.1, 1.25])
def test_a_strong_peak_of_slightly_another_width_grows_no_satellites(misjudged):
    y = peaks(3000, [1500.3], 5000, 5) + np.random.default_rng(1).normal(100, 1, 3000)
    assert len(deconvolve_spectrum(y, fwhm=FWHM * misjudged, shape="gaussian").peak_mz) == 1


def test_peaks_on_the_first_and_last_channel_are_found():
    y = peaks(600, [0, 599], 50, 3) + np.random.default_rng(2).normal(10, 0.2, 600)
    fit = deconvolve_spectrum(y, fwhm=3 * FWHM_PER_SIGMA)
    np.testing.assert_allclose(fit.peak_mz, [0, 599], atol=0.2)
    np.testing.assert_allclose(fit.peak_height, 50, rtol=0.03)


@pytest.mark.parametrize("options", [{}, {"refine": False}, {"debias": False}, {"lambda1": 5}])
def test_min_height_drops_the_lower_peaks(y, options):
    fit = deconvolve_spectrum(y, fwhm=FWHM, min_height=20, **options)
    assert fit.peak_height.min() >= 20
    assert fit.peak_mz.max() < 1000


def test_pins_hold_the_ends_of_the_baseline(y):
    assert deconvolve_spectrum(y, fwhm=FWHM, boundary=(70, 25)).baseline[[0, -1]] == pytest.approx([70, 25])
    assert deconvolve_spectrum(y, fwhm=FWHM, order=1).baseline[[0, -1]] == pytest.approx([80, 20], abs=0.5)


def test_a_falling_axis_gives_the_same_fit_in_its_own_order(y):
    mz = np.arange(2000.0)
    rising = deconvolve_spectrum(y, mz, fwhm=(11, 12), boundary=(80, 20))
    falling = deconvolve_spectrum(y[::-1], mz[::-1], fwhm=(12, 11), boundary=(80, 20))
    np.testing.assert_array_equal(falling.peaks[::-1], rising.peaks)
    np.testing.assert_array_equal(falling.baseline[::-1], rising.baseline)
    again = deconvolve_spectrum(y[::-1], mz[::-1], settings=falling.settings)
    np.testing.assert_array_equal(again.baseline, falling.baseline)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_each_shape_is_recovered_with_its_area(shape):
    mz = np.linspace(1000, 1400, 4000)
    settings = resolved(mz, None, fwhm=(0.8, 1.6), shape=shape)
    apexes, heights = np.array([1100.03, 1250.51]), np.array([40.0, 90.0])
    signal = render_peaks(settings, mz, apexes, heights)
    fit = deconvolve_spectrum(signal + np.random.default_rng(3).normal(20, 0.1, 4000), mz, settings=settings)
    np.testing.assert_allclose(fit.peak_mz[fit.peak_height > 1], apexes, atol=0.01)
    np.testing.assert_allclose(fit.peak_height[fit.peak_height > 1], heights, rtol=0.005)
    cut_off = 0.05 * shape.lorentzian**0.5 + 1e-3
    assert peak_areas(settings, apexes, heights).sum() == pytest.approx(np.trapezoid(signal, mz), rel=cut_off)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_each_shape_is_one_fwhm_wide_at_half_height(shape):
    offsets = np.linspace(-2, 2, 40_001)
    assert np.ptp(offsets[shape_values(shape, offsets) >= 0.5]) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("missing", [slice(0, 100), slice(297, 303), slice(1200, 1300), slice(None, None, 20)])
def test_missing_channels_are_fitted_around(y, missing):
    y[missing] = np.nan
    fit = deconvolve_spectrum(y, fwhm=FWHM)
    np.testing.assert_allclose(fit.peak_height, HEIGHTS, atol=1.2)
    np.testing.assert_allclose(fit.baseline, np.linspace(80, 20, 2000), atol=1.5)


def test_the_fit_on_bins_is_the_joint_optimum_on_all_channels(y):
    fit = deconvolve_spectrum(y, fwhm=FWHM, shape="gaussian", shape_error=0, shot_noise=0)
    columns = gaussians(np.arange(2000), fit.peak_mz, fit.peak_fwhm)
    dense = Baseline(2000, fit.settings.mu, 2, None, np.ones(2000, bool))
    heights = dense.heights(y, columns)
    np.testing.assert_allclose(fit.peak_height, heights, rtol=2e-3, atol=0.03)
    np.testing.assert_allclose(fit.baseline, dense.fit(y - columns @ heights), atol=0.05)


@given(st.integers(0, 9999), st.integers(8, 1500), st.floats(0.4, 20), st.sampled_from([1, 2]), st.booleans())
def test_any_finite_spectrum_gives_a_finite_converged_fit(seed, n, sigma, order, refine):
    rng = np.random.default_rng(seed)
    kinds = [rng.standard_cauchy(n), rng.integers(0, 2, n), np.cumsum(rng.normal(size=n)), np.arange(n) // (n // 3)]
    mz = np.cumsum(rng.choice([1, 1, 1, 1, 9] if seed % 3 == 0 else [1], n))
    fit = deconvolve_spectrum(kinds[seed % 4], mz, fwhm=min(sigma * FWHM_PER_SIGMA, n), order=order, refine=refine)
    assert fit.converged
    assert np.isfinite([fit.baseline, fit.fitted]).all()
    assert np.all(fit.peak_height > 0)
    assert np.count_nonzero(fit.peaks) == len(fit.peak_mz)


def test_a_million_channels_of_wide_peaks():
    n, apexes = 1_000_000, np.arange(5000.5, 1_000_000, 10_000)
    settings = resolved(np.arange(float(n)), None, fwhm=60 * FWHM_PER_SIGMA, shape="gaussian", mu=3e11)
    signal = render_peaks(settings, np.arange(n), apexes, np.full(100, 10.0))
    fit = deconvolve_spectrum(signal + np.random.default_rng(4).normal(100, 1, n), settings=settings)
    assert fit.converged
    np.testing.assert_allclose(fit.peak_mz[fit.peak_height > 5], apexes, atol=5)


def test_a_fit_that_stops_short_is_flagged(y, monkeypatch):
    monkeypatch.setattr(active_set, "_MAX_ROUNDS", 1)
    monkeypatch.setattr(on_channels, "stage_one", active_set.stage_one.py_func)  # compiled code ignores the patch
    fit = deconvolve_spectrum(y, fwhm=FWHM, lambda1=0.1, refine=False)
    assert not fit.converged
    assert fit.kkt_residual > 1e-7
    assert fitting.fit_spectra(y[None], np.arange(2000.0), fit.settings).status == Status.NOT_CONVERGED


def test_tables_are_shared_between_settings_that_leave_the_matrices_alone():
    mz, common = np.arange(500.0), {"fwhm": [(0, 5)], "shape": "gaussian", "mu": 1e4}
    assert problem_for(mz, Settings(snr=3, **common)) is problem_for(mz.copy(), Settings(snr=9, **common))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones(5),), {"fwhm": 2}, "too short"),
        ((np.ones((9, 9)),), {}, "one spectrum"),
        ((np.ones(50), np.arange(49)), {}, "one m/z per channel"),
        ((np.ones(50), np.r_[0, np.arange(49)]), {}, "not strictly monotonic"),
        ((np.r_[np.inf, np.ones(49)],), {"fwhm": 3}, "infinite"),
        ((np.r_[[np.nan] * 3, np.ones(47)],), {"fwhm": 3}, "6.0% of the channels are NaN"),
        ((np.ones(50),), {"fwhm": 0.1}, "narrower than a channel"),
        ((np.ones(5000),), {"fwhm": 900}, "too wide"),
        ((np.ones(50),), {"fwhm": 3, "mu": 1e20}, "mu must lie between"),
        ((np.ones(50),), {"resolution": 100}, "positive m/z axis"),
        ((np.ones(4_000_001),), {"fwhm": 3}, "past the limit"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, options, message):
    with pytest.raises(InputError, match=message):
        deconvolve_spectrum(*arguments, **options)
