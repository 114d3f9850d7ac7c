import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erf

import daskdeconv
from benchmarks.ions import simulate_image
from daskdeconv import InputError, Pipeline, steps


def as_cube(rows, mz=None):
    rows = np.array(rows, float)
    return xr.DataArray(rows, {"mz": np.arange(1.0, rows.shape[1] + 1) if mz is None else mz}, ("spectrum", "mz"))


def apply(step, cube):
    return Pipeline(step)(cube).compute()


def measured(cube):
    return cube.notnull().any("mz")


def test_crop_includes_both_ends_and_may_be_open():
    cube = as_cube([range(10)])
    assert_array_equal(apply(steps.Crop(3, 5), cube), [[2, 3, 4]])
    assert_array_equal(apply(steps.Crop(high=2.5), cube).mz, [1, 2])
    assert_array_equal(apply(steps.Crop(8.5), cube[:, ::-1]), [[8, 9]])


@given(arrays(bool, (3, 4)).filter(np.any))
def test_a_mask_keeps_exactly_its_pixels(keep):
    cube = xr.DataArray(np.ones((3, 2, 4), "uint16"), {"mz": [1, 2]}, ("y", "mz", "x"))
    assert_array_equal(measured(apply(steps.Mask(keep), cube)), keep)


def test_a_labelled_mask_is_matched_by_its_labels(slide):
    keep = (slide.x > slide.y).isel(x=slice(None, None, -1))
    part = slide.sel(x=slice(3, 7))
    xr.testing.assert_equal(apply(steps.Mask(keep), part), part.where(part.x > part.y))
    with pytest.raises(InputError, match="nothing of x = 1"):
        Pipeline(steps.Mask(keep.isel(x=slice(5))))(slide)


def test_a_pixel_must_meet_every_condition(slide):
    tic = slide.astype(float).sum("mz")
    step = steps.Mask(region={"x": (3, 8)}, min_tic=float(tic.median()))
    xr.testing.assert_equal(apply(step, slide), slide.where((slide.x >= 3) & (slide.x <= 8) & (tic >= tic.median())))


def test_a_later_step_learns_from_the_few_pixels_that_a_mask_leaves():
    rows = np.zeros((400, 50))
    rows[:40] = 10 + np.sin(np.arange(50) / 8) + np.random.default_rng(0).normal(0, 0.3, (40, 50))
    smooth = Pipeline(steps.Mask(min_tic=1), steps.Smooth())(as_cube(rows))
    assert_allclose(smooth[:40], daskdeconv.whittaker(rows[:40]))


@given(st.integers(0, 99))
def test_resampling_more_finely_is_linear_interpolation(seed):
    rng = np.random.default_rng(seed)
    mz, y = np.cumsum(rng.uniform(1, 2, 30)), rng.normal(size=30)
    for new_mz in (mz, np.linspace(mz[0], mz[-1], 77)):
        assert_allclose(apply(steps.Resample(new_mz), as_cube([y], mz))[0], np.interp(new_mz, mz, y), atol=1e-12)


@pytest.mark.parametrize("apex", [500.0, 503.3, 505.0])
@pytest.mark.parametrize("step", [steps.Resample(spacing=10), steps.Resample(ppm=20_000)])
def test_resampling_more_coarsely_keeps_the_area_of_a_narrow_peak(apex, step):
    mz = np.linspace(10, 30, 4000) ** 2
    coarse = apply(step, as_cube([np.gradient(erf(mz - apex) / 2, mz)], mz))
    assert_allclose(coarse.integrate("mz"), 1, rtol=0.02)


def test_slides_with_other_ranges_are_resampled_to_the_same_channels():
    first, second = (apply(steps.Resample(ppm=1000), as_cube([[1, 2]], ends)).mz for ends in ([100, 200], [117, 190]))
    assert second.isin(first).all()
    assert_allclose(first[1:].values / first[:-1].values, 1.001)


def test_resampling_does_not_widen_gaps():
    y = np.ones(1000)
    y[::50] = y[400:500] = np.nan
    coarse = apply(steps.Resample(spacing=7), as_cube([y]))[0]
    assert_array_equal(coarse.isnull(), (coarse.mz > 400) & (coarse.mz < 501))
    assert_allclose(coarse.dropna("mz"), 1)


@pytest.mark.parametrize("lam", [None, 30])
def test_smooth_is_the_whittaker_smoother(slide, lam):
    assert_allclose(apply(steps.Smooth(lam, order=3), slide), daskdeconv.whittaker(slide, lam, order=3), rtol=1e-6)


def test_transforms_keep_the_sign():
    assert_allclose(apply(steps.Transform(), as_cube([[9, 0, -4]])), [[3, 0, -2]])
    assert_allclose(apply(steps.Transform("log"), as_cube([[np.e - 1, 0, 1 - np.e]])), [[1, 0, -1]])


@pytest.mark.parametrize(
    ("method", "measure"), [("tic", np.sum), ("median", np.median), ("rms", lambda y: np.sqrt(np.mean(y**2)))]
)
def test_normalising_makes_the_measure_one(method, measure):
    y = np.array([1.0, 2, 7, 3])
    result = apply(steps.Normalize(method), as_cube([y, 50 * y, 0 * y]))
    assert_allclose(result, [y / measure(y), y / measure(y), 0 * y])


def test_missing_channels_do_not_lower_the_sum():
    assert_allclose(apply(steps.Normalize(), as_cube([[2, np.nan, 2, 2]])), [[0.25, np.nan, 0.25, 0.25]])


def test_the_reference_peak_is_measured_above_the_baseline():
    mz = np.arange(300.0)
    peak, slope = np.exp2(-4 * ((mz - 150) / 6) ** 2), 40 - mz / 10
    result = apply(steps.Normalize("reference", mz=148, tolerance=6), as_cube([5 * peak + slope, 9 * peak, -peak], mz))
    assert_allclose(result[:2], [peak + slope / 5, peak], rtol=0.05)
    assert result[2].isnull().all()


def test_the_reference_tolerance_follows_the_width():
    image = simulate_image(0, pixels=30, drift=0.5)
    strongest = image.heights.mean(axis=0).argmax()
    result = apply(steps.Normalize("reference", mz=image.ion_mz[strongest]), image.cube)
    assert_allclose((image.cube / result).mean("mz"), image.heights[:, strongest], rtol=0.1)


@pytest.mark.parametrize(
    "step",
    [
        steps.Resample(spacing=3),
        steps.Smooth(1),
        steps.Transform(),
        steps.Normalize(),
        steps.Mask(min_tic=1),
        steps.Align(),
    ],
    ids=repr,
)
def test_bad_pixels_reach_the_fit_as_what_they_are(slide, step):
    slide[4, 4, 700] = np.inf
    status = Pipeline(step, steps.Deconvolve(fwhm=25, shape="gaussian"))(slide).status.compute()
    assert status[4, 4] == 2
    assert_array_equal(status == 1, ~measured(slide))


@pytest.mark.parametrize("block", [False, True])
def test_own_function_gets_copies_of_measured_spectra(slide, block):
    def tilt(intensity, mz):
        assert intensity.ndim == 1 + block
        assert np.isfinite(intensity).all()
        intensity *= mz
        return intensity

    before = slide.copy()
    assert_allclose(apply(steps.Apply(tilt, block=block), slide), before * before.mz, rtol=1e-6)
    xr.testing.assert_identical(slide, before)


def test_own_function_must_keep_the_shape(slide):
    with pytest.raises(InputError, match=r"halve returned .* \(1500,\)"):
        apply(steps.Apply(lambda intensity, mz: intensity[::2], name="halve"), slide)


def test_steps_with_nothing_to_learn_compute_nothing(slide):
    pipeline = Pipeline(steps.Crop(2500), steps.Mask(region={"x": (1, 5)}), steps.Smooth(3), steps.Normalize())
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        assert pipeline(slide.chunk(y=2)).chunks is not None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: steps.Crop(5, 3), "low below high"),
        (lambda: steps.Crop(lo=5), "Did you mean 'low'"),
        (lambda: steps.Crop(9000, 9500), "under two channels"),
        (lambda: steps.Mask(), "needs a condition"),
        (lambda: steps.Mask([[0.5]]), "True and False"),
        (lambda: steps.Mask(np.ones((10, 8), bool)), "10 pixels along y"),
        (lambda: steps.Mask(np.ones(8, bool)), "Match them"),
        (lambda: steps.Mask(region={"X": (1, 2)}), "Did you mean 'x'"),
        (lambda: steps.Mask(region={"x": (50, 60)}), "keeps no pixel"),
        (lambda: steps.Mask(region={"mz": (50, 60)}), "Use Crop"),
        (lambda: steps.Resample(), "exactly one"),
        (lambda: steps.Resample(spacing=1, ppm=5), "exactly one"),
        (lambda: steps.Resample([2500, 2400, 2600]), "monotonic"),
        (lambda: steps.Resample([1000, 2500]), "outside the axis"),
        (lambda: steps.Resample(spacing=1e-9), "channels"),
        (lambda: steps.Smooth(order=40), "from 1 to 12"),
        (lambda: steps.Transform("cube"), "sqrt or log"),
        (lambda: steps.Normalize("reference"), "Give mz"),
        (lambda: steps.Normalize("tic", mz=3000), "do not apply"),
        (lambda: steps.Normalize("reference", mz=3000.1, tolerance=1e-6), "no channel"),
        (lambda: steps.Align([100]), "outside the axis"),
        (lambda: steps.Align(max_shift=0), "max_shift"),
        (lambda: steps.Apply(lambda intensity, mz: intensity), "needs the option name"),
        (lambda: steps.Apply(np.sqrt), "two arguments"),
        (lambda: steps.Apply(len), "two arguments"),
        (lambda: steps.Deconvolve(snrr=4), "Did you mean 'snr'"),
        (lambda: steps.IonImages([3000, 3000]), "more than once"),
    ],
)
def test_bad_options_are_explained(slide, make, message):
    with pytest.raises(InputError, match=message):
        Pipeline(make())(slide)


def test_the_median_of_sparse_counts_is_refused():
    with pytest.raises(InputError, match="median is not above 0"):
        Pipeline(steps.Normalize("median"))(as_cube([[0, 0, 3, 0, 0]]))
