import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from daskdeconv.model.ions.amounts import AmountFit
from daskdeconv.model.ions.drift import without_drift
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.ions.pixels import pixels_of
from daskdeconv.model.ions.windows import node_offsets, windows_of
from daskdeconv.model.shapes import render_peaks
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.numerics.shifts import Shifts
from daskdeconv.settings import Settings

MZ = np.linspace(10, 11.5, 400) ** 2
SHAPES = ["gaussian", "decay=0.8", "lorentzian=0.3,tail=1.4"]


def scene(seed, fwhm, settings):
    """Ions that overlap, some of them absent and one at each end, in a pixel that has drifted and swollen."""
    rng = np.random.default_rng(seed)
    places = np.r_[MZ[0], np.sort(rng.choice(np.arange(102, 131, 0.7 * fwhm), 12, replace=False)), MZ[-2]]
    ions = Ions(places, fwhm * rng.uniform(0.85, 1.2, 14), rng.uniform(0.6, 1.4, 14), np.ones(14))
    shifts = Shifts(MZ[[0, -1]], np.array([[0.4, -0.2]]) * fwhm)
    swell = 1.15
    moved = places + np.interp(places, shifts.knots, shifts.offsets[0])
    columns = [
        render_peaks(settings, MZ, *np.c_[[at, 1 / swell, swell * w, tail]])
        for at, w, tail in zip(moved, *ions[1:3], strict=True)
    ]
    return ions, shifts, swell, np.transpose(columns), rng.uniform(-100, 300, 14).clip(0)


def fitted(block, settings, ions, shifts, swell):
    pixels = pixels_of(block, MZ, settings, shifts)
    fit = AmountFit(pixels, without_drift(pixels)._replace(swell=np.array([swell])), ions)
    return fit.amounts()[0], np.median(pixels.noise), fit


def plain_amounts(y, columns, weights, mu=None, order=2, pins=None):
    """Weighted least squares on all channels, with the baseline projected out."""
    roots = np.sqrt(weights) * ~np.isnan(y)
    design = np.c_[columns, np.nan_to_num(y)] * roots[:, None]
    if mu:
        baseline = np.vstack([np.diag(roots), np.sqrt(mu) * np.diff(np.eye(len(y)), order, axis=0)])
        design = np.vstack([design, np.zeros((len(y) - order, design.shape[1]))])
        if pins:
            design[:, -1] -= baseline[:, [0, -1]] @ pins
            baseline = baseline[:, 1:-1]
        design -= baseline @ np.linalg.lstsq(baseline, design)[0]
    return nnls(design[:, :-1], design[:, -1])[0], np.sqrt(np.diag(np.linalg.inv(design[:, :-1].T @ design[:, :-1])))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("fwhm", "options"),
    [(0.3, {"mu": 2e4}), (0.9, {"mu": 1e6}), (0.5, {"mu": 500, "order": 1, "boundary": (20, 30)})],
    ids=["narrow", "wide", "pinned"],
)
def test_amounts_are_those_of_a_plain_fit_on_all_channels(shape, fwhm, options):
    settings = Settings(fwhm=[(100, fwhm)], shape=shape, zero_baseline=False, **options)
    ions, shifts, swell, columns, truth = scene(1, fwhm, settings)
    y = np.random.default_rng(2).normal(columns @ truth + np.linspace(20, 30, 400), 1)
    y[150:160] = np.nan
    pins = options.get("boundary")
    expected, errors = plain_amounts(y, columns, np.ones(400), settings.mu, settings.order, pins)
    found, _, fit = fitted(y[None], settings, ions, shifts, swell)
    assert_allclose(found / errors, expected / errors, atol=0.6)
    assert np.std(fit.solve(0, with_residual=True)[1].values) == pytest.approx(0.95, abs=0.1)


@pytest.mark.parametrize("shape", SHAPES)
def test_amounts_without_a_baseline_are_exactly_those_of_a_plain_fit(shape):
    settings = Settings(fwhm=[(100, 0.3)], shape=shape, mu=1.0, zero_baseline=True)
    ions, shifts, swell, columns, truth = scene(3, 0.3, settings)
    y = np.random.default_rng(4).normal(columns @ truth, 1)
    y *= y > 3
    found, _, fit = fitted(PointLists.of_dense(y[None]), settings, ions, shifts, swell)
    assert_allclose(found, plain_amounts(y, columns, np.ones(400))[0], atol=0.05)
    channels, residual, _ = fit.solve(0, with_residual=True)[1]
    assert_allclose(residual, (y - columns @ found)[channels], atol=0.05)


@pytest.mark.parametrize("zero_baseline", [False, True])
def test_the_weights_are_nearly_those_of_the_true_noise(zero_baseline):
    """A faint ion beside a tall one, whose shot noise even weights would pass on to it."""
    ions = Ions(np.array([115, 115.3]), np.full(2, 0.3), np.ones(2), np.ones(2))
    columns = np.exp2(-4 * ((MZ[:, None] - ions.mz) / 0.3) ** 2)
    signal = columns @ (5000, 100)
    block = np.random.default_rng(5).normal(signal, np.sqrt(1 + 2 * signal), (150, 400))
    settings = Settings(fwhm=[(100, 0.3)], shape="gaussian", mu=1e9, shot_noise=2, zero_baseline=zero_baseline)
    pixels = pixels_of(block, MZ, settings)
    found = AmountFit(pixels, without_drift(pixels), ions).amounts()[:, 1]
    best, even = (
        np.array([plain_amounts(y, columns, w)[0][1] for y in block]) for w in (1 / (1 + 2 * signal), np.ones(400))
    )
    assert found.mean() == pytest.approx(100, abs=5)
    assert found.std() < 1.2 * best.std() < 0.85 * even.std()


@pytest.mark.parametrize("width", [0.1, 0.3, 2.0])
@pytest.mark.parametrize("zero_baseline", [False, True])
def test_a_window_holds_the_means_of_the_spectrum(width, zero_baseline):
    y = np.random.default_rng(6).normal(0, 1, 400).clip(0)
    pixels = pixels_of(y[None], MZ, Settings(fwhm=[(100, 0.3)], zero_baseline=zero_baseline))
    centres = np.array([[MZ[0], 113.37, MZ[-1]]])
    fine = centres[0, :, None, None] + width * (node_offsets(4)[:, None] + np.linspace(-1, 1, 2001) / 6)
    expected = y[np.searchsorted((MZ[1:] + MZ[:-1]) / 2, fine)].mean(axis=2)
    assert_allclose(windows_of(pixels, centres, np.full(3, width), 4)[0], expected, atol=5e-3)
