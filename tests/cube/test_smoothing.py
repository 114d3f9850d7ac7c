import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv import InputError, select_smoothing, whittaker
from daskdeconv.model.preprocessing import whittaker_kernels


@pytest.fixture
def cube():
    values = np.sin(np.arange(60) / 6) + np.random.default_rng(0).normal(0, 0.2, (3, 4, 60))
    values[0, 0], values[1, 1, 20:30], values[2, 2, 20:30] = np.nan, np.nan, np.nan
    coords = {"y": [1, 2, 3], "mz": np.linspace(900, 100, 60)}
    return xr.DataArray(values, coords, ("y", "x", "mz"), "intensity", {"name": "slide"})


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_any_axis_with_a_weight_for_each_value(axis):
    y, weights = np.random.default_rng(0).uniform(size=(2, 7, 8, 9))
    rows = zip(*(np.moveaxis(array, axis, -1).reshape(-1, y.shape[axis]) for array in (y, weights)), strict=True)
    expected = np.ravel([whittaker(row, 5, weights=own) for row, own in rows])
    assert_array_equal(np.moveaxis(whittaker(y, 5, weights=weights, axis=axis), axis, -1).ravel(), expected)


@pytest.mark.parametrize("chunks", [{"y": 1}, {"mz": 7, "x": 3}])
def test_a_cube_stays_lazy_and_keeps_its_layout(cube, chunks):
    turned = cube.transpose("x", "mz", "y")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        smooth = whittaker(turned.chunk(chunks), 10, x=cube.mz, weights=np.arange(60))
    expected = cube.copy(data=whittaker(cube.values, 10, x=cube.mz.values, weights=np.arange(60)))
    xr.testing.assert_identical(smooth.compute(), expected.transpose(*turned.dims))


def test_other_kinds_of_array(cube):
    expected = whittaker(cube.values, 10, axis=1)
    assert_array_equal(whittaker(cube, 10, axis="x"), expected)
    assert_array_equal(whittaker(da.from_array(cube.values, chunks=2), 10, axis=1).compute(), expected)
    assert_array_equal(whittaker(np.ma.masked_equal(cube.fillna(7).values, 7), 10, axis=1), expected)


def test_only_hopeless_spectra_come_out_as_nan(cube):
    cube[0, 1, 5] = np.inf
    missing = whittaker(cube, 10).isnull()
    assert missing[0, :2].all()
    assert missing.sum() == 2 * 60


def test_spectra_that_share_weights_share_a_factorisation(cube, monkeypatch):
    calls, factorise = [], whittaker_kernels.factorise
    monkeypatch.setattr(whittaker_kernels, "factorise", lambda *given: calls.append(factorise(*given)))
    whittaker(cube, 10)
    assert len(calls) == 2


def test_several_signals_pool_their_errors(cube):
    rows = cube.values[1]
    each = [select_smoothing(row, lams=[30]).loo[0] ** 2 for row in rows]
    assert_allclose(select_smoothing(rows, lams=[30]).loo ** 2, np.average(each, weights=np.isfinite(rows).sum(1)))


def test_the_choice_does_not_depend_on_chunks(cube):
    lam = select_smoothing(cube).lam
    xr.testing.assert_identical(whittaker(cube.chunk(mz=9, x=1)).compute(), whittaker(cube, lam))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lam": -1}, "lam cannot be -1"),
        ({"lam": np.nan}, "lam cannot be nan"),
        ({"order": 0}, "from 1 to 12"),
        ({"order": 13}, "precision"),
        ({"order": 1.5}, "order cannot be"),
        ({"tension": -1}, "tension"),
        ({"axis": 1}, "no axis 1"),
        ({"axis": "mz"}, "no axis 'mz'"),
        ({"weights": [1, 1]}, "each of the 4 samples"),
        ({"weights": [1, -1, 1, 1]}, "0 or more"),
        ({"weights": [0, 0, 0, 1]}, "at least 2 values"),
        ({"x": [1, 2, 2, 3]}, "strictly"),
        ({"x": [1, 2]}, "one x for each"),
        ({"y": [1, np.inf, 2, 3]}, "infinite"),
        ({"y": [1, 2], "lam": None}, "more than 2 values"),
        ({"y": []}, "shape"),
        ({"y": 3}, "shape"),
        ({"y": [[1, 2], [3]]}, "rectangular"),
        ({"y": [1j, 2, 3]}, "real numbers"),
        ({"y": da.ones((2, 4)), "weights": np.ones((2, 4))}, "one row of weights"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        whittaker(**{"y": [1, 3, 2, 4], "lam": 1} | arguments)


@pytest.mark.parametrize("options", [{"stride": 0}, {"stride": 9}, {"criterion": "aic"}, {"lams": [0]}, {"lams": []}])
def test_a_bad_search_is_explained(options):
    with pytest.raises(InputError, match=next(iter(options))):
        select_smoothing(np.arange(10), **options)
