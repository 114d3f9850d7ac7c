"""Before a fit, Align and Normalize leave the counts alone, and its outputs take them into account."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskdeconv
from daskdeconv import Pipeline, peak_table, steps
from daskdeconv.cube.correcting import _apart
from daskdeconv.io.store.reading import describe_result, open_group
from daskdeconv.model.preprocessing.standard import Standard
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.runtime.local import local_client
from tests.pipeline.test_alignment import DRIFT, FWHM, IONS, LOCK, MZ, PIXEL, lock, spectra

KNOWN = {"fwhm": FWHM, "shape": "gaussian", "snr": 8}


def cube_of(rows):
    return xr.DataArray(rows, {"mz": MZ}, ("x", "mz"))


@pytest.fixture(scope="module")
def cube():
    return cube_of(spectra(IONS | {LOCK: 900}, 0.5 + DRIFT) * (1 + PIXEL[:, None] % 3))


@pytest.fixture(scope="module")
def client():
    with local_client(1) as client:
        yield client


def table_of(cube, *before, **settings):
    return peak_table(Pipeline(*before, steps.Deconvolve(**KNOWN, **settings))(cube)).compute()


def test_the_peaks_are_those_of_the_counts_moved_and_scaled(cube):
    plain = daskdeconv.deconvolve(cube, **KNOWN).compute()
    result = Pipeline(steps.Align(fwhm=FWHM), steps.Normalize(), steps.Deconvolve(**KNOWN))(cube).compute()
    assert result.attrs["settings"] == plain.attrs["settings"]
    for name in ("tic", "n_peaks", "status"):
        assert_array_equal(result[name], plain[name])
    for name in ("noise", "residual_rms"):
        assert_allclose(result[name], plain[name] / plain["tic"], rtol=5e-3)
    assert_allclose(result["baseline"].mean("mz"), plain["baseline"].mean("mz") / plain["tic"], rtol=5e-3)

    before, after = peak_table(plain).compute(), peak_table(result).compute()
    for name in ("height", "area", "area_error"):
        assert_allclose(after[name], before[name] / plain["tic"].values[before["x"]], rtol=5e-3)
    assert_array_equal(after[["snr", "fwhm", "mz_error"]], before[["snr", "fwhm", "mz_error"]])
    assert after["mz"].to_numpy().reshape(len(PIXEL), 5).std(axis=0).max() < 0.02 * FWHM
    assert float(abs(result["peak_offset"]).max()) < 0.0251


def test_min_height_is_in_the_units_that_normalize_leaves(cube):
    table = table_of(cube, lock(), steps.Normalize("reference", mz=LOCK, tolerance=FWHM), min_height=1.6)
    assert_allclose(table["mz"], [535.1] * len(PIXEL), atol=0.1 * FWHM)


def test_a_crop_goes_by_the_corrected_masses(cube):
    recipe = Pipeline(lock(), steps.Crop(510.2, 535.2), steps.Deconvolve(**KNOWN), steps.IonImages())
    result = recipe(cube).compute()
    assert_array_equal(result["mz"], cube["mz"].sel(mz=slice(510.2, 535.2)))
    assert_allclose(result["feature_mz"], [522.3, LOCK, 535.1], atol=0.05 * FWHM)
    assert_allclose(peak_table(result).compute()["mz"], [522.3, LOCK, 535.1] * len(PIXEL), atol=0.1 * FWHM)
    assert_array_equal(result["n_peaks"], 3)


def test_an_ion_whose_true_mass_is_beyond_the_axis_is_kept():
    cube = cube_of(spectra(IONS | {LOCK: 900, 560.2: 800}, -0.9))
    result = Pipeline(lock(), steps.Deconvolve(**KNOWN), steps.IonImages())(cube).compute()
    assert_allclose(peak_table(result).compute()["mz"][5::6], 560.2, atol=0.1 * FWHM)
    assert_allclose(result["drift_ppm"], -0.9e6 / LOCK, rtol=0.02)
    assert_allclose(result["feature_mz"], sorted([*IONS, LOCK, 560.2]), atol=0.1 * FWHM)


def test_peaks_that_come_to_share_a_channel_take_the_next():
    pixel, channel = np.array([[0, 0, 0, 0, 2, 2, 2], [4, 4, 9, 9, 0, 0, 1]])
    assert _apart(pixel, channel, 10).tolist() == [4, 5, 8, 9, 0, 1, 2]


@pytest.mark.parametrize(
    "later",
    [
        steps.Transform(),
        steps.Smooth(),
        steps.Resample(spacing=0.2),
        steps.Crop(510.2, 535.2),
        steps.Mask(min_tic=30),
        steps.Normalize("rms"),
        steps.Apply(lambda y, mz: y.cumsum(), name="summed"),
    ],
    ids=repr,
)
def test_a_later_step_sees_the_changed_spectra(cube, later):
    first = lock(), steps.Normalize("reference", mz=LOCK, tolerance=FWHM)
    in_turn = Pipeline(later)(Pipeline(*first)(cube).compute())
    assert_allclose(Pipeline(*first, later)(cube), in_turn, rtol=1e-9)


@pytest.mark.usefixtures("client")
@pytest.mark.parametrize("fit", [[], [steps.Deconvolve(**KNOWN), steps.IonImages()]], ids=["cube", "images"])
def test_a_run_says_once_how_many_pixels_lack_the_standard(fit, tmp_path):
    cube = cube_of(spectra(IONS | {LOCK: 1000 * (PIXEL % 4 > 0)}, 0.5 + DRIFT))
    recipe = Pipeline(lock(), steps.Normalize("reference", mz=LOCK), *fit)
    with pytest.warns(UserWarning) as caught:
        stored = recipe.run(cube, tmp_path / "out.zarr", progress=False)
    said = ["Normalize dropped 8 of 32 pixels, which lack the reference at m/z 528."]
    assert [str(each.message) for each in caught] == describe_result(tmp_path / "out.zarr")["warnings"] == said
    assert_array_equal(stored["tic" if fit else "intensity"].isnull().values.reshape(32, -1)[:, 0], PIXEL % 4 == 0)
    if fit:
        mean = open_group(tmp_path / "out.zarr", "summary")["mean_spectrum"]
        assert_allclose(mean.sel(mz=[510, LOCK], method="nearest"), 1.05, rtol=0.06)


def absent(kind, rng):
    """Spectra of which only the odd ones have the standard."""
    has = np.arange(400)[:, None] % 2
    peak = np.exp2(-4 * ((MZ - LOCK) / FWHM) ** 2)
    if kind == "counts":
        return rng.poisson(50 + 300 * has * peak).astype(float)
    if kind == "coarse steps":
        return np.rint(rng.normal(5 + 100 * has * peak, 0.35))
    if kind == "stray ions":
        return 10.0 * rng.poisson(0.02 + 15 * has * peak)
    if kind == "shared noise":
        return 300 * has * peak + sum(
            np.roll(noise, lag, 1) for noise in [rng.normal(0, 5, (400, len(MZ)))] for lag in range(4)
        )
    return rng.poisson(50 + 1000 * has * peak + 3000 * np.roll(peak, 13)).astype(float)


@pytest.mark.parametrize("kind", ["counts", "coarse steps", "stray ions", "shared noise", "the flank of a neighbour"])
def test_noise_does_not_pass_for_the_standard(kind):
    rows = absent(kind, np.random.default_rng(0))
    standard = Standard(LOCK, FWHM, MZ)
    heights = standard.heights(standard.least_contrast(rows), rows)
    assert_array_equal(heights > 0, np.arange(400) % 2)
    assert_array_equal(standard.heights(standard.least_contrast(rows), PointLists.of_dense(rows)), heights)


def test_a_stray_centroid_does_not_pass_for_the_standard():
    mz = np.array([510.0, LOCK, 540, 550])
    sample = PointLists.of_rows(
        [(mz, np.array([900, height, 800, 700])) for height in (9, 300, 1000, 2000)], None, float
    )
    standard = Standard(LOCK, 0.01, None)
    assert standard.heights(standard.least_contrast(sample), sample).tolist() == [0, 300, 1000, 2000]


def test_a_standard_at_the_start_of_the_axis_has_one_flank():
    rows = 5 + 100 * np.exp2(-4 * ((MZ[None] - 500.4) / FWHM) ** 2)
    assert_allclose(Standard(500.4, FWHM, MZ).heights(0, rows), 100)
