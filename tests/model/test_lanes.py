import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from daskdeconv.model.lanes import clipped, columns_at, numbers, read, totals, truncated, write
from daskdeconv.model.peaks.group import fit_group, record_errors
from daskdeconv.model.peaks.normal_equations import make_workspace
from daskdeconv.model.peaks.rules import rules_of
from daskdeconv.model.peaks.templates import PEAK, make_templates, peak_columns
from daskdeconv.model.peaks.window import MAX_BINS, Window
from daskdeconv.model.shapes import shape_values, tail_values
from daskdeconv.settings import Settings, Shape

SHAPE = Shape(lorentzian=0.1, decay=0.8, decay_share=0.5)


@numba.njit
def doubled(source, target):
    for t in range(0, len(source), 4):
        write(target, t, 2.0 * read(source, t))
    return numbers(read(source, len(source) - 1))


@pytest.mark.parametrize("length", range(1, 10))
def test_nothing_beyond_the_end_is_read_or_written(length):
    source, target = np.arange(1.0, 20.0), np.full(19, -1.0)
    assert doubled(source[:length], target[:length]) == (length, 0, 0, 0)
    assert_array_equal(target, np.r_[2 * source[:length], np.full(19 - length, -1)])


def test_any_number_is_a_safe_index():
    @numba.njit
    def column_sums(table, rows):
        return numbers(totals(*columns_at(table, truncated(clipped(read(rows, 0), 0.0, len(table) - 1.0)))))

    table = np.random.default_rng(0).integers(100, size=(9, 4)).astype(np.float32)
    assert_array_equal(column_sums(table, np.array([np.nan, np.inf, -1e300, 3.9])), table[[0, 8, 0, 3]].sum(axis=0))


def plain_peaks(mz, parameters):
    height, apex, stretch, extra_tail = parameters.reshape(-1, 4).T
    offset = (mz[:, None] - apex) / np.exp(stretch)
    return (shape_values(SHAPE, offset) + extra_tail * tail_values(SHAPE, offset)) @ height


def as_peaks(mz, parameters):
    peaks = np.zeros(len(parameters) // 4, PEAK)
    peaks["height"], peaks["mz"], peaks["stretch"], peaks["extra_tail"] = parameters.reshape(-1, 4).T
    peaks["fwhm"], peaks["floor"] = np.exp(peaks["stretch"]), 1e-3
    peaks["bin"] = np.searchsorted(mz, peaks["mz"]).clip(max=len(mz) - 1)
    return peaks


@pytest.mark.parametrize("seed", range(6))
def test_columns_are_the_shape_on_an_uneven_axis(seed):
    rng = np.random.default_rng(seed)
    mz = np.cumsum(rng.uniform(0.05, 0.5, 57 + seed))
    parameters = np.c_[np.ones(4), [mz[0], 4, 9, mz[-1]], rng.normal(0, 0.2, 4), rng.uniform(0, 1, 4)]
    start, offset, values = peak_columns(make_templates(SHAPE), mz, 0 * mz, as_peaks(mz, parameters.ravel()))
    for j, own in enumerate(parameters):
        column = np.zeros(len(mz))
        column[start[j] : start[j] + offset[j + 1] - offset[j]] = values[offset[j] : offset[j + 1]]
        assert_allclose(column, plain_peaks(mz, own), atol=2e-4)


@numba.njit
def fitted(templates, window, peaks, rules):
    work = make_workspace()
    cost = fit_group(templates, window, peaks, rules, work, np.inf)
    record_errors(templates, peaks, work)
    return cost


@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_a_group_has_the_optimum_and_the_errors_of_plain_least_squares(count):
    rng = np.random.default_rng(count)
    mz = np.arange(-3, 1.5 * count + 3, 0.23)
    truth = np.c_[rng.uniform(100, 300, count), 1.5 * np.arange(count), np.zeros((count, 2))].ravel()
    root_weight = rng.uniform(0.5, 1, len(mz))
    target = plain_peaks(mz, truth) + 3 + rng.normal(size=len(mz)) / root_weight
    bins = np.zeros((4, MAX_BINS))
    bins[:, : len(mz)] = mz, 0 * mz, target, root_weight
    peaks = as_peaks(mz, truth * np.tile([0.8, 1, 1, 1], count) + np.tile([0, 0.1, 0, 0], count))
    rules = rules_of(Settings(), False)._replace(width_scatter=1e3, tail_scatter=1e3)
    cost = fitted(make_templates(SHAPE), Window(mz, bins, 0.5 + root_weight @ root_weight, False), peaks, rules)

    plain = least_squares(
        lambda x: np.r_[root_weight * (plain_peaks(mz, x[1:]) + x[0] - target), 0.5**0.5 * x[0]], np.r_[0, truth]
    )
    errors = np.sqrt(np.diag(np.linalg.inv(plain.jac.T @ plain.jac)))[1:]
    found = np.c_[peaks["height"], peaks["mz"], peaks["stretch"], peaks["extra_tail"]].ravel()
    variances = np.c_[peaks["height_variance"], peaks["mz_variance"], peaks["stretch_variance"], peaks["tail_variance"]]
    assert cost == pytest.approx(2 * plain.cost, abs=0.3)
    assert np.abs((found - plain.x[1:]) / errors).max() < 0.2
    assert_allclose(np.sqrt(variances.ravel()), errors, rtol=0.15)
