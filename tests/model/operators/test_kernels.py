"""Each kernel of the linear algebra, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv import Shape
from daskdeconv.model.operators.baseline import Walk, even_walk, make_filter, smooth, subtract_baseline
from daskdeconv.model.operators.columns import (
    channels_below,
    correlate,
    make_columns,
    make_grid,
    make_tiles,
)
from daskdeconv.model.operators.gram import entry, make_gram, solve
from daskdeconv.model.operators.reductions import largest
from daskdeconv.model.shapes import shape_values
from tests.model.dense import Baseline, gaussians

filters = given(
    n=st.integers(12, 260),
    log_mu=st.floats(-3, 13),
    order=st.sampled_from([1, 2]),
    pinned=st.booleans(),
    missing=st.sampled_from([0, 0.05, 0.3]),
    seed=st.integers(0, 999),
)
SHAPES = [Shape(), Shape(lorentzian=1), Shape(lorentzian=0.3, tail=1.6), Shape(tail=0.5)]


def both_baselines(n, log_mu, order, pinned, missing, rng):
    observed = rng.random(n) >= missing
    observed[rng.choice(np.arange(1, n - 1), 3, replace=False)] = True
    dense = Baseline(n, 10**log_mu, order, (0, 0) if pinned else None, observed)
    return make_filter(even_walk(n, 10.0**log_mu, order, pinned), observed * 1.0), dense


def uneven_grid(n, rng, shape=SHAPES[0]):
    mz = 100 + np.cumsum(rng.uniform(0.5, 1.5, n))
    return make_grid(mz, np.linspace(*rng.uniform(1.5, 9, 2), n), shape)


def residual(y, mu, order):
    rest = y.copy()
    subtract_baseline(make_filter(even_walk(len(y), mu, order, False), np.ones(len(y))), rest)
    return rest


@filters
def test_the_filter_gives_the_penalised_baseline(n, log_mu, order, pinned, missing, seed):
    rng = np.random.default_rng(seed)
    fast, dense = both_baselines(n, log_mu, order, pinned, missing, rng)
    y = rng.normal(size=n) * dense.observed
    expected, rest = dense.fit(y), y.copy()
    subtract_baseline(fast, rest)
    np.testing.assert_allclose(rest, (y - expected) * dense.observed, atol=1e-7)
    walk = even_walk(n, 10.0**log_mu, order, pinned)
    np.testing.assert_allclose(smooth(walk, dense.observed * 1.0, y), expected, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_supple_baseline_leaves_the_penalty_matrix(order):
    y = np.random.default_rng(0).normal(size=50)
    differences = np.diff(np.eye(50), order, axis=0)
    np.testing.assert_allclose(residual(y, 1e-6, order) / 1e-6, differences.T @ differences @ y, atol=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_a_rigid_baseline_subtracts_the_mean_or_the_line(order):
    y, x = np.random.default_rng(0).normal(size=200), np.arange(200)
    np.testing.assert_allclose(residual(y, 1e16, order), y - np.polyval(np.polyfit(x, y, order - 1), x), atol=1e-8)


@pytest.mark.parametrize("mu", [1e3, 3e11, 1e16])
def test_a_long_axis_keeps_the_frequency_response_to_full_precision(mu):
    frequency, x = mu**-0.25, np.arange(1_000_000)
    wave, penalty = np.sin(frequency * x), mu * (2 * np.sin(frequency / 2)) ** 4
    middle = slice(450_000, 550_000)
    np.testing.assert_allclose(residual(wave, mu, 2)[middle], wave[middle] * penalty / (1 + penalty), atol=1e-9)


@filters
def test_the_gram_matrix_and_its_solve(n, log_mu, order, pinned, missing, seed):
    rng = np.random.default_rng(seed)
    fast, dense = both_baselines(n, log_mu, order, pinned, missing, rng)
    grid = uneven_grid(n, rng)
    apexes = np.sort(np.r_[grid.mz[[0, -1]], rng.uniform(grid.mz[0], grid.mz[-1], n // 10)])
    gram = make_gram(fast, make_columns(grid, channels_below(grid.mz, apexes), apexes))
    root = dense.project(gaussians(grid.mz, apexes, np.interp(apexes, grid.mz, grid.fwhm)))
    expected, k = root.T @ root, len(apexes)
    found = np.array([[entry(gram, j, i) for i in range(k)] for j in range(k)])
    np.testing.assert_allclose(found, expected, atol=2e-5)

    rows, ridge, rhs = np.flatnonzero(rng.random(k) < 0.8), np.full(k, 0.01), rng.normal(size=k)
    plain = np.linalg.solve((found + np.diag(ridge))[np.ix_(rows, rows)], rhs[rows])
    np.testing.assert_allclose(solve(gram, rows, ridge, rhs), plain, atol=1e-7)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("budget", [0, 50_000, 2**27])
def test_correlation_is_the_same_with_or_without_its_table(shape, budget):
    rng = np.random.default_rng(1)
    grid, y = uneven_grid(333, rng, shape), rng.normal(size=333)
    tiles = make_tiles(grid, budget)
    columns = shape_values(shape, (grid.mz[:, None] - grid.mz) / grid.fwhm)
    assert tiles.table.nbytes <= budget
    np.testing.assert_allclose(correlate(grid, tiles, y), columns.T @ y, atol=1e-5)


@given(seed=st.integers(0, 999), order=st.sampled_from([1, 2]), log_mu=st.floats(-1, 5))
def test_uneven_steps_and_weights_give_the_weighted_smoother(seed, order, log_mu):
    rng, n = np.random.default_rng(seed), 60
    steps, wander = np.r_[rng.uniform(0.5, 9, n - 1), 1], rng.uniform(0.5, 2, n) / 10**log_mu
    weights, y = 10 ** rng.uniform(-3, 1, n) * (rng.random(n) > 0.1), rng.normal(size=n)
    changes = np.diff(np.eye(n), axis=0)
    if order == 2:
        changes = np.diff(changes / steps[:-1, None], axis=0)
    penalty = changes.T / wander[: n - order] @ changes
    expected = np.linalg.solve(np.diag(weights) + penalty, weights * y)
    walk, rest = Walk(steps, wander, order, False), y.copy()
    subtract_baseline(make_filter(walk, weights), rest)
    np.testing.assert_allclose(smooth(walk, weights, y), expected, atol=1e-5)
    np.testing.assert_allclose(rest, weights * (y - expected), atol=1e-5)


def test_channels_below_is_a_sorted_search():
    rng = np.random.default_rng(2)
    mz = np.cumsum(rng.random(1001))
    apexes = np.r_[mz[::7], mz[-1], rng.uniform(-1, mz[-1] + 1, 300)]
    assert np.array_equal(channels_below(mz, apexes), np.maximum(np.searchsorted(mz, apexes, "right") - 1, 0))


def test_largest_is_the_maximum():
    values = np.r_[np.random.default_rng(0).normal(size=100) * 1e-5, -7.0, 0.0, -0.0]
    assert (largest(values, False), largest(values, True), largest(-np.abs(values), False)) == (values.max(), 7, 0)
