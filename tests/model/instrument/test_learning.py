"""The traits of real instruments, one at a time, on spectra whose truth is known."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import exponnorm

from daskdeconv import Shape, deconvolve_spectrum
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.instrument import estimation, learning
from daskdeconv.model.misfit import misfit_warning
from daskdeconv.model.shapes import fwhm_at, shape_values
from tests.model.scenes import resolved

AXIS = np.arange(12_000.0)
FWHM = 9.0
PLACES = np.arange(150.3, 11_900, 130)


def tailed(offset):
    """An exponentially modified Gaussian, independent of the package's, with apex 0, height 1 and FWHM 1."""
    grid = np.linspace(-6, 40, 9201)
    form = exponnorm.pdf(grid, 2) / exponnorm.pdf(grid, 2).max()
    return np.interp(offset, (grid - grid[form.argmax()]) / np.ptp(grid[form >= 0.5]), form, 0, 0)


def gaussian(offset):
    return np.exp2(-4 * offset**2)


def signal_of(apexes, heights, widths=FWHM, form=gaussian):
    return form((AXIS[:, None] - apexes) / widths) @ np.broadcast_to(heights, len(apexes))


def measure(seed, form=gaussian, scatter=0.0, shot=0.0, widths=FWHM):
    """The fit of a spectrum with a peak at each of PLACES, and their true areas."""
    rng = np.random.default_rng(seed)
    heights = np.exp(rng.uniform(np.log(15), np.log(3000), len(PLACES)))
    widths = widths * np.exp(scatter * rng.standard_normal(len(PLACES)))
    signal = signal_of(PLACES, heights, widths, form)
    y = 30 + 20 * np.exp(-AXIS / 4000) + signal + np.sqrt(1 + shot * signal) * rng.standard_normal(len(AXIS))
    offsets = np.linspace(-5, 15, 4001)
    return deconvolve_spectrum(y), heights * widths * np.trapezoid(form(offsets), offsets)


def nearest(fit, places=PLACES):
    return np.abs(fit.peak_mz - places[:, None]).argmin(axis=1)


TRAITS = [{}, {"form": tailed}, {"scatter": 0.15}, {"shot": 0.5}, {"form": tailed, "scatter": 0.08, "shot": 0.5}]


@pytest.mark.parametrize("trait", TRAITS, ids=lambda trait: "+".join(trait) or "none")
def test_one_ion_is_one_peak_whose_errors_cover_the_truth(trait):
    fit, areas = measure(0, **trait)
    own = nearest(fit)
    assert len(fit.peak_mz) <= len(PLACES) + 2
    assert np.abs(fit.peak_mz[own] - PLACES).max() < FWHM / 4
    assert np.median(np.abs(fit.peak_area[own] / areas - 1)) < 0.025
    for miss, error in [
        (fit.peak_mz[own] - PLACES, fit.peak_mz_error),
        (fit.peak_area[own] - areas, fit.peak_area_error),
    ]:
        assert np.mean(np.abs(miss) < 2 * error[own]) > 0.85
        assert np.mean(np.abs(miss) < 0.5 * error[own]) < 0.7


def test_the_tail_the_scatter_and_the_shot_noise_are_learned():
    settings = measure(1, tailed, scatter=0.1, shot=0.5)[0].settings
    offsets = np.linspace(-2, 5, 71)
    np.testing.assert_allclose(shape_values(settings.shape, offsets), tailed(offsets), atol=0.015)
    assert settings.width_scatter == pytest.approx(0.1, rel=0.35)
    assert settings.shot_noise == pytest.approx(0.5, rel=0.5)


def test_the_width_curve_may_rise_and_fall():
    widths = FWHM * (1 + 0.3 * np.cos(PLACES / 2000))
    np.testing.assert_allclose(fwhm_at(measure(2, widths=widths)[0].settings, PLACES), widths, rtol=0.03)


def test_own_widths_can_be_turned_off_and_pairs_are_still_resolved():
    y = signal_of(np.r_[PLACES, PLACES[::4] + FWHM], 100) + np.random.default_rng(3).normal(30, 1, len(AXIS))
    fit = deconvolve_spectrum(y, width_scatter=0)
    np.testing.assert_allclose(fit.peak_fwhm, fwhm_at(fit.settings, fit.peak_mz), rtol=1e-3)
    assert np.sum(fit.peak_height > 80) == len(PLACES) + len(PLACES[::4])


def test_where_shapes_are_exact_a_neighbour_of_one_percent_is_found():
    rng = np.random.default_rng(4)
    faint = PLACES[::3] + rng.choice([-1, 1], len(PLACES[::3])) * rng.uniform(1.5, 2.5, len(PLACES[::3])) * FWHM
    fit = deconvolve_spectrum(signal_of(PLACES, 2000) + signal_of(faint, 20) + rng.normal(30, 1, len(AXIS)))
    np.testing.assert_allclose(fit.peak_height[nearest(fit, faint)], 20, rtol=0.25)


@pytest.mark.parametrize("breadth", [3, 4, 6])
@pytest.mark.parametrize("height", [10, 50, 1000])
def test_a_hump_is_one_peak_or_baseline(breadth, height):
    humps = np.arange(400.0, 11_700, 1200)
    y = signal_of(np.arange(200.3, 12_000, 400), 200) + signal_of(humps, height, breadth * FWHM)
    fit = deconvolve_spectrum(y + np.random.default_rng(5).normal(50, 1, len(AXIS)))
    assert np.sum((np.abs(fit.peak_mz - humps[:, None]) < 120).sum(axis=1) > 1) <= 1
    assert np.allclose(fwhm_at(fit.settings, humps), FWHM, rtol=0.05)


def test_a_pair_at_the_end_of_the_axis_does_not_bend_the_width_curve_however_often_it_is_repeated():
    apexes = np.linspace(500, 11_500, 10)
    signal = signal_of(np.r_[apexes, apexes[-1] + 0.8 * FWHM], 200)
    settings = resolved(AXIS, signal + np.random.default_rng(9).normal(30, 1, (24, len(AXIS))))
    np.testing.assert_allclose(fwhm_at(settings, apexes), FWHM, rtol=0.02)


def test_the_minimisation_says_how_it_ended_and_warns_if_it_did_not_converge(monkeypatch):
    ended = []
    monkeypatch.setattr(
        estimation, "learn_instrument", lambda *a: ended.append(learning.learn_instrument(*a)) or ended[-1]
    )
    measure(0, tailed)
    monkeypatch.setattr(learning, "_MOST_ITERATIONS", 2)
    with pytest.warns(UserWarning, match="did not converge in . iterations"):
        measure(0, tailed)
    assert [instrument.converged for instrument in ended] == [True, False]
    assert 2 < ended[0].iterations < 60
    assert ended[0].objective < ended[1].objective


@pytest.mark.parametrize("seed", range(3, 8))
def test_a_shape_that_no_formula_follows_is_learned_as_a_profile(seed):
    fit, _ = measure(seed, lambda offset: np.abs(np.sinc(1.2 * offset)) * gaussian(offset / 4))
    assert fit.settings.shape.profile is not None
    parents = fit.peak_height[nearest(fit)][np.abs(fit.peak_mz[:, None] - PLACES).argmin(axis=1)]
    assert np.sum(fit.peak_height > 0.02 * parents) <= len(PLACES) + 4


def test_a_shape_that_does_not_fit_is_reported_and_one_that_does_is_not():
    rng = np.random.default_rng(7)
    y = signal_of(PLACES, rng.uniform(100, 3000, len(PLACES)), form=tailed) + rng.normal(30, 1, (1, len(AXIS)))
    right, wrong = (fit_spectra(y, AXIS, resolved(AXIS, y, shape=shape)).misfit for shape in (None, Shape()))
    assert misfit_warning(right) is None
    assert "does not fit" in misfit_warning(wrong)


def test_under_counts_the_baseline_is_never_negative():
    counts = np.random.default_rng(8).poisson(0.7 + signal_of(PLACES, 5000))
    assert deconvolve_spectrum(counts, shape="lorentzian").baseline.min() >= 0


def test_white_noise_has_no_colour_where_widths_rise_and_the_noise_falls():
    noise = np.random.default_rng(0).normal(size=(4, len(AXIS))) * np.geomspace(10, 1, len(AXIS))
    assert resolved(AXIS, 100 + noise, fwhm=(4, 60), shape="gaussian").noise_colour == pytest.approx(1, abs=0.1)


def test_the_noise_that_is_measured_does_not_grow_with_the_stiffness():
    noise = np.random.default_rng(0).normal(100, 1, (4, len(AXIS)))
    usual = resolved(AXIS, noise, fwhm=FWHM, shape="gaussian")
    stiff = resolved(AXIS, noise, fwhm=FWHM, shape="gaussian", mu=100 * usual.mu)
    assert stiff.noise_colour == pytest.approx(usual.noise_colour, rel=0.04)


def test_the_baseline_follows_less_of_coloured_noise():
    noise = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(4, len(AXIS))))
    learned = resolved(AXIS, 100 + noise, fwhm=FWHM, shape="gaussian")
    as_if_white = resolved(AXIS, None, fwhm=FWHM, shape="gaussian", noise_colour=1).mu
    flexible = resolved(AXIS, 100 + noise, fwhm=FWHM, shape="gaussian", mu=as_if_white)
    errors = [fit_spectra(100 + noise, AXIS, settings).baseline.std() for settings in (learned, flexible)]
    assert errors[0] < 0.92 * errors[1]
