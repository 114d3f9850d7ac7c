from decimal import Decimal, localcontext
from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Legendre
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from daskdeconv import select_smoothing, whittaker


def differences(n, order, x=None):
    matrix = np.eye(n)
    for k in range(1, order + 1):
        matrix = np.diff(matrix, axis=0) / (1 if x is None else (x[k:] - x[:-k])[:, None])
    return matrix


def hat_matrix(lam, order, weights, x=None, tension=0.0):
    n = len(weights)
    roughness = np.vstack([differences(n, order, x), np.sqrt(tension) * differences(n, 1, x)])
    root = np.diag(np.sqrt(weights))
    return np.linalg.pinv(np.vstack([root, np.sqrt(lam) * roughness]))[:, :n] @ root


def in_200_digits(y, weights, lam, order):
    """Gaussian elimination on the normal equations."""
    n, stencil = len(y), [(-1) ** k * comb(order, k) for k in range(order + 1)]
    with localcontext(prec=200):
        rows = [dict.fromkeys(range(i + 1, min(i + order + 1, n)), 0) | {i: Decimal(weights[i])} for i in range(n)]
        for i in range(n - order):
            for a in range(order + 1):
                for b in range(a, order + 1):
                    rows[i + a][i + b] += Decimal(lam) * stencil[a] * stencil[b]
        z = [Decimal(weight) * Decimal(value) for weight, value in zip(weights, y, strict=True)]
        for i, row in enumerate(rows):
            for j in row.keys() - {i}:
                z[j] -= row[j] / row[i] * z[i]
                for k in range(j, max(row) + 1):
                    rows[j][k] -= row[j] / row[i] * row[k]
        for i in reversed(range(n)):
            z[i] = (z[i] - sum(rows[i][j] * z[j] for j in rows[i].keys() - {i})) / rows[i][i]
    return np.array(z, float)


def noisy_wave(n, seed=0, noise=0.3):
    return np.sin(np.arange(n) * 12 / n) + np.random.default_rng(seed).normal(0, noise, n)


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    order, n = draw(st.integers(1, 3)), draw(st.integers(5, 40))
    weights = rng.uniform(0.1, 3, n) if draw(st.booleans()) else np.ones(n)
    weights[rng.permutation(n)[: draw(st.integers(0, n - 5))]] = 0
    x = draw(st.sampled_from([None, 1, -1, 3]))
    x = None if x is None else 100 + x * np.cumsum(rng.uniform(0.3, 2, n))
    options = {"order": order, "weights": weights, "x": x, "tension": draw(st.sampled_from([0, 0.01, 5]))}
    return rng.normal(size=n), 10.0 ** draw(st.integers(-1, 5)), options


@given(problems())
def test_smooth_matches_a_dense_solve(problem):
    y, lam, options = problem
    assert_allclose(whittaker(y, lam, **options), hat_matrix(lam, **options) @ y, rtol=1e-7, atol=1e-8)


@given(problems())
def test_cross_validation_matches_refits_without_each_sample(problem):
    y, lam, options = problem
    weights, hat = options["weights"], hat_matrix(lam, **options)
    refits = [hat_matrix(lam, **options | {"weights": weights * row}) @ y for row in 1 - np.eye(len(y))]
    generalised = (y - hat @ y) / (1 - np.trace(hat) / np.count_nonzero(weights))

    choice = select_smoothing(y, lams=[lam], **options)

    assert_allclose(choice.loo**2, np.average((y - np.diag(refits)) ** 2, weights=weights), rtol=1e-6)
    assert_allclose(choice.gcv**2, np.average(generalised**2, weights=weights), rtol=1e-6)


@pytest.mark.parametrize(("order", "tolerance"), [(1, 1e-12), (2, 1e-12), (3, 1e-12), (12, 1e-7)])
@pytest.mark.parametrize("extent", [0.01, 1, 10, 1e4])
def test_precision_holds_for_any_lam(order, tolerance, extent):
    y, weights, lam = noisy_wave(300), np.ones(300), extent ** (2 * order)
    weights[:9] = weights[100:160] = weights[::7] = weights[-9:] = 0
    exact = in_200_digits(y, weights, lam, order)
    assert_allclose(whittaker(y, lam, order=order, weights=weights), exact, atol=tolerance * np.abs(exact).max())


@pytest.mark.parametrize(("order", "tolerance"), [(1, 1e-10), (2, 1e-10), (3, 1e-10), (12, 1e-6)])
def test_huge_lam_gives_the_weighted_polynomial(order, tolerance):
    n = 200_000
    y, weights = noisy_wave(n), np.random.default_rng(1).uniform(0, 2, n)
    polynomial = Legendre.fit(np.arange(n), y, order - 1, w=np.sqrt(weights))(np.arange(n))
    assert_allclose(whittaker(y, 1e300, order=order, weights=weights), polynomial, rtol=0, atol=tolerance)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_huge_lam_cross_validates_as_the_polynomial(order):
    y = noisy_wave(50_000)
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(y)), order))[0]
    residual = (y - basis @ (basis.T @ y)) / (1 - (basis**2).sum(axis=1))
    assert_allclose(select_smoothing(y, order=order, lams=[1e60]).loo ** 2, np.mean(residual**2), rtol=1e-10)


def test_the_limits_of_the_baseline_operator():
    y, second = noisy_wave(80), differences(80, 2)
    assert_allclose((y - whittaker(y, 1e-8)) / 1e-8, second.T @ second @ y, atol=1e-5)
    assert_allclose(y - whittaker(y, 1e20, order=1), y - y.mean(), atol=1e-12)
    assert_allclose(whittaker(y, 0), y, atol=1e-14)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_gaps_and_ends_are_polynomials_of_the_stated_degree(order):
    y = noisy_wave(100)
    y[:12] = y[40:55] = y[-12:] = np.nan
    smooth = whittaker(y, 3, order=order)
    for part, degree in [(smooth[40:55], 2 * order - 1), (smooth[:12], order - 1), (smooth[-12:], order - 1)]:
        assert np.abs(np.diff(part, degree + 1)).max() < 1e-11 < 1e-7 < np.abs(np.diff(part, degree)).min()


def test_zero_weights_upsample_and_hide_what_they_cover():
    fine = np.sin(np.arange(201) / 20)
    weights = np.arange(201) % 5 == 0
    assert_allclose(whittaker(np.where(weights, fine, np.inf), 1e-6, order=3, weights=weights), fine, atol=1e-3)


def test_tension_tightens_a_gap():
    y = np.r_[np.linspace(0, 1, 20), np.full(40, np.nan), np.linspace(1, 0, 20)]
    assert whittaker(y, 1, tension=1).max() < 1.05 < 1.4 < whittaker(y, 1).max()


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_signal_as_short_as_the_order_is_its_own_smooth(n):
    y = noisy_wave(n)
    assert_allclose(whittaker(y, 100, order=n), y)
    assert_allclose(whittaker(y, 100, order=n, x=np.arange(n) ** 2), y)


@pytest.mark.parametrize("criterion", ["loo", "gcv"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_search_finds_the_minimum_of_a_fine_grid(order, criterion):
    y = noisy_wave(400, seed=order)
    found = select_smoothing(y, order=order, criterion=criterion)
    fine = select_smoothing(y, order=order, criterion=criterion, lams=np.logspace(-2, 14, 500))
    assert abs(np.log10(found.lam / fine.lam)) < 0.15
    assert found.lam == found.lams[getattr(found, criterion).argmin()]


@pytest.mark.parametrize(("scale", "weight"), [(1e-9, 1), (1e9, 1), (1, 1e-12), (1, 1e12)])
def test_the_chosen_smooth_does_not_depend_on_units(scale, weight):
    y = noisy_wave(300)
    assert_allclose(whittaker(y, x=scale * np.arange(300), weights=np.full(300, weight)), whittaker(y), atol=1e-9)


@pytest.mark.parametrize("x", [None, np.arange(4000) * 0.01])
def test_stride_sees_through_correlated_noise(x):
    truth = noisy_wave(4000, noise=0)
    y = truth + lfilter([0.15], [1, -0.8], np.random.default_rng(0).normal(size=4000))
    fooled, strided = (whittaker(y, select_smoothing(y, stride=k, x=x).lam, x=x) - truth for k in (1, 15))
    assert strided.std() < 0.3 * fooled.std()


def test_errors_that_rounding_would_spoil_are_infinite():
    choice = select_smoothing(noisy_wave(50), lams=[1e-18, 1])
    assert choice.lam == 1
    assert choice.loo[0] == choice.gcv[0] == np.inf
