"""Estimates of the width and the shape, and the accuracy of the whole fit with no settings."""

import numpy as np
import pytest

from daskdeconv import InputError, Shape, deconvolve, open_cube, peak_table
from daskdeconv.model.instrument.estimation import relearned
from daskdeconv.model.shapes import fwhm_at, render_peaks
from daskdeconv.simulation.spectra import simulate_spectra
from tests.model.scenes import peaks, resolved, score

SCENES = [
    ({}, 0.98),
    ({"correlation": 0.6}, 0.95),
    ({"tail": 1.6}, 0.96),
    ({"tail": 0.6}, 0.95),
    ({"sigma": (1.5, 1.5)}, 0.95),
    ({"sigma": (7, 3.5)}, 0.95),
    ({"sigma": (12, 24)}, 0.95),
    ({"sigma": (24, 24)}, 0.95),
    ({"spectra": 1}, 0.95),
]


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(("options", "f1"), SCENES, ids=str)
def test_with_no_settings_the_width_the_shape_and_the_peaks_are_found(seed, options, f1):
    scene = simulate_spectra(seed, **options)
    settings, scores = resolved(scene.mz, scene.intensity), score(scene)
    np.testing.assert_allclose(fwhm_at(settings, scene.mz), scene.fwhm, rtol=0.05)
    assert settings.shape.lorentzian == 0
    assert settings.shape.tail == pytest.approx(options.get("tail", 1), rel=0.04)
    assert scores.f1 >= f1
    assert scores.height_error <= 0.025


@pytest.mark.parametrize("lorentzian", [0.4, 1])
def test_lorentzian_wings_are_recognised(lorentzian):
    mz, rng = np.arange(10_000.0), np.random.default_rng(0)
    truth = resolved(mz, None, fwhm=10, shape=Shape(lorentzian=lorentzian))
    y = render_peaks(truth, mz, np.arange(200.3, 9900, 300), np.full(33, 200.0)) + rng.normal(50, 1, (2, 10_000))
    assert resolved(mz, y).shape.lorentzian == pytest.approx(lorentzian, abs=0.08)


def test_noisy_pixels_are_averaged_until_the_peaks_are_clear():
    spectra = peaks(5000, np.arange(200.5, 4900, 300), 1.5, 4) + np.random.default_rng(1).normal(20, 1, (128, 5000))
    np.testing.assert_allclose(fwhm_at(resolved(np.arange(5000.0), spectra), [500, 4500]), 9.42, rtol=0.08)


def test_a_stretch_without_peaks_keeps_a_sensible_width():
    spectra = peaks(20_000, np.arange(200.5, 6000, 200), 50, 4) + np.random.default_rng(2).normal(20, 1, (4, 20_000))
    np.testing.assert_allclose(fwhm_at(resolved(np.arange(20_000.0), spectra), 19_000), 9.42, rtol=0.1)


def test_among_thousands_of_peaks_the_pairs_do_not_set_the_width():
    scene = simulate_spectra(0, spectra=2, channels=1_000_000, peaks=6000)
    np.testing.assert_allclose(fwhm_at(resolved(scene.mz, scene.intensity), scene.mz), scene.fwhm, rtol=0.05)


@pytest.mark.parametrize("plain", [[], [500]])
def test_a_close_pair_is_not_taken_for_a_wide_peak(plain):
    y = peaks(3000, [*plain, 1500, 1509.4], 100, 4) + np.random.default_rng(3).normal(20, 1, (4, 3000))
    np.testing.assert_allclose(fwhm_at(resolved(np.arange(3000.0), y), 1500), 9.42, rtol=0.05)


@pytest.mark.parametrize(
    "spectra",
    [
        simulate_spectra(0, peaks=0).intensity,
        simulate_spectra(0, peaks=0, correlation=0.8).intensity,
        np.random.default_rng(0).poisson(0.02, (8, 5000)),
        np.random.default_rng(0).normal(size=(8, 5000)) + 50 * (np.arange(5000) % 200 == 0),
        np.ones((2, 500)),
        np.empty((0, 500)),
    ],
    ids=["noise", "correlated noise", "counts", "one-channel spikes", "flat", "nothing measured"],
)
def test_where_the_data_cannot_tell_it_asks_for_fwhm(spectra):
    mz = np.arange(float(spectra.shape[1]))
    with pytest.raises(InputError, match=r"cannot be estimated.*ive fwhm"):
        resolved(mz, spectra)
    assert resolved(mz, spectra, fwhm=8).shape == Shape()


def test_every_form_of_the_width_becomes_knots():
    mz = np.linspace(1000, 2000, 5000)
    for given, expected in [({"fwhm": 2}, [2, 2]), ({"fwhm": (1, 3)}, [1, 3]), ({"resolution": 500}, [2, 4])]:
        settings = resolved(mz, None, shape="gaussian", **given)
        assert (settings.fwhm, settings.resolution) == (((1000, expected[0]), (2000, expected[1])), None)


def test_real_sparse_counts_give_their_ions_and_not_their_single_events(data):
    result = deconvolve(open_cube(data / "imzml" / "Example_Continuous.imzML")).compute()
    table = peak_table(result).compute()
    assert (result.status == 0).all()
    assert result.n_peaks.max() < 30
    assert np.sum(np.abs(table["mz"] - 153.05) < 0.2) == 9
    assert abs(result.baseline).max() < 0.3


def test_nearly_every_pixel_of_real_tissue_shows_its_strongest_ion(data):
    result = deconvolve(open_cube(data / "imzml" / "tof_tissue.imzML")).compute()
    assert (result.status == 0).all()
    assert result.n_peaks.max() < 30
    assert (result.peaks.sel(mz=slice(4960, 4968)).max("mz") > 0).sum() >= 18


def test_the_baseline_of_a_mean_follows_its_own_width():
    """Drift widens what is learned from sparse pixels, and a stiffer baseline would hide faint ions of the mean."""
    scene = simulate_spectra(0, spectra=1, channels=6000, peaks=40, sigma=(3, 3))
    right = resolved(scene.mz, scene.intensity)
    wide = right.model_copy(update={"fwhm": tuple((mz, 1.3 * fwhm) for mz, fwhm in right.fwhm)})
    of_right, of_wide = (relearned(settings, scene.intensity, scene.mz, 0.6) for settings in (right, wide))
    assert of_wide.mu == pytest.approx(of_right.mu, rel=0.1)
    assert of_right.mu == pytest.approx(0.6**4 * right.mu, rel=0.1)
