"""The two stages, against scipy's NNLS on the dense problem and against the paper's spectra."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskdeconv import deconvolve_spectrum
from tests.model.dense import FWHM_PER_SIGMA, Baseline, gaussians

KINDS = ["noisy", "noise-free", "flat", "zero", "negative", "on the ends", "with gaps"]


def spectrum(kind, mz, fwhm, rng):
    n = len(mz)
    at = np.array([0, n - 1]) if kind == "on the ends" else rng.integers(0, n, 1 + n // 25)
    peaks = gaussians(mz, mz[at], fwhm[at]) @ rng.uniform(1, 10, len(at))
    clean = peaks + 3 + np.sin(np.arange(n) / 40)
    y = {"noise-free": clean, "flat": np.full(n, 7.0), "zero": np.zeros(n), "negative": -clean}.get(kind)
    y = clean + rng.normal(0, 0.3, n) if y is None else y
    if kind == "with gaps":
        y[rng.choice(n, n // 20, replace=False)] = np.nan
    return y


@st.composite
def problems(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 9999))), draw(st.integers(8, 160))
    mz = 500 + np.cumsum(np.linspace(0.1, draw(st.sampled_from([0.1, 0.15])), n))
    sigmas = np.minimum([draw(st.floats(0.6, 8)), draw(st.floats(0.6, 8))], n / 4)
    ends = FWHM_PER_SIGMA * sigmas * np.gradient(mz)[[0, -1]]
    fwhm = np.interp(mz, mz[[0, -1]], ends)
    y = spectrum(draw(st.sampled_from(KINDS)), mz, fwhm, rng)
    options = {
        "fwhm": tuple(ends),
        "shape": "gaussian",
        "refine": False,
        "order": draw(st.sampled_from([1, 2])),
        "boundary": draw(st.sampled_from(["free", (3.0, 2.5)])),
        "mu": 10 ** draw(st.floats(0, 11)),
        "lambda1": draw(st.sampled_from([0, 0.01, 0.5, 5])),
        "lambda2": draw(st.sampled_from([1e-5, 1e-2, 1])),
    }
    pins = None if options["boundary"] == "free" else options["boundary"]
    dense = Baseline(n, options["mu"], options["order"], pins, ~np.isnan(y))
    return y, mz, options, dense, gaussians(mz, mz, fwhm)


@settings(max_examples=200)
@given(problems())
def test_stage_one_reaches_the_dense_optimum(problem):
    y, mz, options, dense, columns = problem
    fit, penalties = deconvolve_spectrum(y, mz, debias=False, **options), (options["lambda1"], options["lambda2"])
    expected = dense.heights(y, columns, *penalties)
    assert fit.converged
    assert fit.kkt_residual < 1e-8
    ours, best = (dense.objective(y, columns, x, *penalties) for x in (fit.peaks, expected))
    assert ours == pytest.approx(best, rel=1e-4, abs=1e-6)
    model = columns @ expected + dense.fit(y - columns @ expected)
    np.testing.assert_allclose((fit.fitted + fit.baseline)[dense.observed], model[dense.observed], atol=2e-4)
    if options["lambda2"] > 1e-5:  # or else near-equal columns can trade heights at next to no cost
        np.testing.assert_allclose(fit.peaks, expected, atol=1e-3)
    np.testing.assert_allclose(fit.baseline, dense.fit(y - fit.fitted), atol=1e-4)


@settings(max_examples=100)
@given(problems())
def test_stage_two_is_the_dense_optimum_on_the_local_maxima(problem):
    y, mz, options, dense, columns = problem
    x = np.pad(deconvolve_spectrum(y, mz, debias=False, **options).peaks, 1)
    support = (x[1:-1] >= np.maximum(x[:-2], x[2:])) & (x[1:-1] > np.minimum(x[:-2], x[2:]))
    fit, expected = deconvolve_spectrum(y, mz, **options), dense.heights(y, columns[:, support])
    assert fit.converged
    assert not fit.peaks[~support].any()
    best = dense.objective(y, columns[:, support], expected)
    assert dense.objective(y, columns, fit.peaks) == pytest.approx(best, rel=1e-4, abs=1e-6)


@settings(max_examples=100)
@given(problems())
def test_with_no_ridge_the_optimality_conditions_hold(problem):
    y, mz, options, dense, columns = problem
    fit = deconvolve_spectrum(y, mz, debias=False, **options | {"lambda2": 0})
    gradient = columns.T @ np.nan_to_num(y - fit.fitted - dense.fit(y - fit.fitted)) - options["lambda1"]
    assert fit.converged
    assert gradient.max() < 1e-3
    assert np.abs(gradient[fit.peaks > 0]).max(initial=0) < 1e-3


@pytest.mark.parametrize("name", ["synthetic", "low_a", "low_b", "high_a", "gamma"])
def test_the_spectra_of_picaud_et_al(data, name):
    options = json.loads((data / "picaud" / "settings.json").read_text())[name]
    case = np.genfromtxt(data / "picaud" / f"{name}.csv", delimiter=",", names=True)
    fit = deconvolve_spectrum(case["intensity"], case["mz"], shape="gaussian", refine=False, **options)
    tolerance = 1e-5 * np.ptp(case["intensity"])
    np.testing.assert_allclose(fit.peaks, case["exact_peaks"], atol=tolerance)
    np.testing.assert_allclose(fit.baseline, case["exact_baseline"], atol=tolerance)


@pytest.mark.parametrize(("sigma", "mu"), [(0.6, 100), (16, 1e9), (60, 3e11), (60, 1e14)])
@pytest.mark.parametrize("lambda1", [0, 3])
def test_hard_regimes_reach_the_optimum(sigma, mu, lambda1):
    rng, n = np.random.default_rng(6), 6000
    apexes = rng.uniform(0, n, 25)
    y = gaussians(np.arange(n), apexes, sigma * FWHM_PER_SIGMA) @ rng.uniform(3, 200, 25) + rng.normal(50, 1, n)
    fit = deconvolve_spectrum(y, fwhm=sigma * FWHM_PER_SIGMA, shape="gaussian", mu=mu, lambda1=lambda1, debias=False)
    near = np.flatnonzero(fit.peaks)
    gradient = gaussians(np.arange(n), near, sigma * FWHM_PER_SIGMA).T @ (y - fit.fitted - fit.baseline)
    assert fit.converged
    assert fit.kkt_residual < 1e-9
    np.testing.assert_allclose(gradient, lambda1, atol=1e-2)
