"""Runs on centroided images."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import daskdeconv
from daskdeconv import InputError, Pipeline, peak_table, steps
from daskdeconv.cli import main
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.cube.stages import Outcome
from daskdeconv.io.axis import common
from daskdeconv.pipeline.stages import stages_of
from daskdeconv.runtime.local import local_client
from tests.io.specimens import write_imzml

pytestmark = [pytest.mark.usefixtures("client"), pytest.mark.filterwarnings("ignore:The spectra are")]
PIXELS = [(x, y) for y in range(1, 7) for x in range(1, 11)][1:]
IONS = np.sort(np.random.default_rng(0).uniform(400, 900, 30))
HEIGHTS = np.random.default_rng(1).lognormal(7, 1, (len(PIXELS), len(IONS))).astype(np.float32)


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


def peak_lists(scatter=2e-6, drift=0.0, strays=10):
    rng = np.random.default_rng(2)
    lists = []
    for heights in HEIGHTS:
        mz = IONS * (1 + rng.normal(0, scatter, len(IONS)) + rng.normal(0, drift))
        mz = np.r_[mz, rng.uniform(400, 900, strays)]
        order = np.argsort(mz)
        lists.append((mz[order], np.r_[heights, rng.uniform(5, 20, strays)].astype(np.float32)[order]))
    return lists


def image(folder, lists, label="centroid", **options):
    return write_imzml(folder, lists, pixels=PIXELS, label=label, **options)


def run(source, folder, *before, ions=None):
    pipeline = Pipeline(*before, steps.Deconvolve(), steps.IonImages(ions))
    table = peak_table(pipeline.run(source, folder / "out.zarr", progress=False)).compute()
    heights = xr.open_zarr(folder / "out.zarr", group="ions")["height"].load()
    return table, heights.stack(pixel=("y", "x")).transpose()


def applied(source, *before):
    """The m/z and the heights that the steps leave, without a store."""
    cube = daskdeconv.open_cube(source)
    recipe = [*before, steps.Deconvolve()]
    (stage,) = stages_of(recipe, PreparedSpectra.of(cube, as_peak_lists=True), is_stored=False)
    outputs = stage.work(stage.learn(Outcome()), Outcome()).pixel_map(cube.values.reshape(60, -1))
    return outputs["table_mz"].values.reshape(HEIGHTS.shape), outputs["table_height"].values.reshape(HEIGHTS.shape)


@pytest.mark.parametrize("given_as", ["opened cube", "loaded cube"])
def test_peaks_are_as_given_and_each_ion_is_one_feature(given_as, tmp_path):
    lists = peak_lists()
    source = daskdeconv.open_cube(image(tmp_path, lists))
    with pytest.warns(UserWarning, match="taken as given and nothing is deconvolved"):
        table, heights = run(source.compute() if given_as == "loaded cube" else source, tmp_path)
    assert_array_equal(table[["mz", "height"]].T, np.concatenate(lists, axis=1))
    assert_array_equal(table[["x", "y"]], np.repeat(PIXELS, 40, axis=0))
    assert table[["area", "snr", "fwhm", "mz_error", "area_error"]].isna().all(axis=None)
    assert_allclose(heights["mz"], IONS, rtol=1.5e-6)
    assert heights[0].isnull().all()
    assert np.mean(heights[1:] == HEIGHTS) > 0.995


def test_a_run_needs_no_axis_with_every_mz(tmp_path, monkeypatch):
    monkeypatch.setattr(common, "MAX_CENTROIDS", 100)
    source = image(tmp_path, peak_lists())
    with pytest.raises(InputError, match="too many different"):
        daskdeconv.open_cube(source)
    assert len(run(source, tmp_path)[0]) == 40 * len(PIXELS)


def test_peak_lists_on_a_shared_axis_that_are_labelled_as_profile(tmp_path):
    present = HEIGHTS * (HEIGHTS > 500)
    table, heights = run(image(tmp_path, [(IONS, row) for row in present], "profile", continuous=True), tmp_path)
    assert_array_equal(table["height"], present[present > 0])
    assert_allclose(heights["mz"], IONS, rtol=1e-12)
    assert_array_equal(heights[1:], present)


def test_a_bad_pixel_is_flagged(tmp_path):
    lists = peak_lists()
    lists[4][1][3] = np.inf
    table, heights = run(image(tmp_path, lists), tmp_path, ions=IONS[::-1])
    assert_array_equal(heights[1], HEIGHTS[0, ::-1])
    assert xr.open_zarr(tmp_path / "out.zarr")["status"].values.ravel()[:7].tolist() == [1, 0, 0, 0, 0, 2, 0]
    assert heights[5].isnull().all()
    assert len(table) == 40 * (len(PIXELS) - 1)


@pytest.mark.parametrize("follow_drift", [True, False])
def test_a_drift_is_followed_or_widens_the_tolerance(follow_drift, tmp_path):
    drift = np.linspace(-20, 20, len(PIXELS))
    lists = [(mz * (1 + 1e-6 * ppm), y) for (mz, y), ppm in zip(peak_lists(1e-6), drift, strict=True)]
    pipeline = Pipeline(steps.IonImages(follow_drift=follow_drift))
    pipeline.run(image(tmp_path, lists), tmp_path / "out.zarr", progress=False)
    ions = xr.open_zarr(tmp_path / "out.zarr", group="ions").load().stack(pixel=("y", "x")).transpose()
    assert np.mean(ions["height"][1:] == HEIGHTS) > 0.99
    assert_allclose(ions["drift_ppm"], np.r_[np.nan, drift if follow_drift else drift * np.nan], atol=1)
    assert_allclose(1e6 * np.median(ions["tolerance"] / ions["mz"]), 4.8 if follow_drift else 47, rtol=0.2)
    assert ions.attrs["signal_share"] == pytest.approx(HEIGHTS.sum() / sum(y.sum() for _, y in lists), abs=1e-3)


def test_listed_mz_take_their_features_and_the_others_are_named(tmp_path):
    listed = [1200, *(IONS[::-3] * (1 + 8e-6)), 555.555]
    with pytest.warns(UserWarning, match="are NaN: 1200"), pytest.warns(UserWarning, match="listed m/z: 555.555"):
        _, heights = run(image(tmp_path, peak_lists(0.5e-6, strays=0)), tmp_path, ions=listed)
    assert_array_equal(heights["mz"], listed)
    assert_array_equal(heights[1:], np.column_stack([np.full(59, np.nan), HEIGHTS[:, ::-3], np.zeros(59)]))


def test_signal_that_is_in_no_feature_gives_a_warning(tmp_path):
    lists = [(mz, np.ones(len(mz))) for mz, _ in peak_lists(strays=30)]
    with pytest.warns(UserWarning, match=r"The features have 50\.\d% of the signal"):
        run(image(tmp_path, lists), tmp_path)


@pytest.mark.parametrize("height", [0, np.inf])
def test_an_image_without_a_valid_centroid_has_no_features(height, tmp_path):
    source = image(tmp_path, [(mz, 0 * y + height) for mz, y in peak_lists()])
    result = daskdeconv.run(source, tmp_path / "out.zarr", ion_images=True, progress=False)
    assert not result["n_peaks"].any()
    assert xr.open_zarr(tmp_path / "out.zarr", group="ions").sizes["feature"] == 0


def test_mask_crop_and_normalize(tmp_path):
    lists = peak_lists()
    inside = [(mz[(mz >= 500) & (mz <= 800)], y[(mz >= 500) & (mz <= 800)]) for mz, y in lists]
    least = float(np.median([y.sum() for _, y in inside])) - 1
    before = steps.Crop(500, 800), steps.Mask(region={"x": (2, 9)}, min_tic=least), steps.Normalize("tic")
    table, _ = run(image(tmp_path, lists), tmp_path, *before)
    kept = [
        (mz, y / y.sum()) for (mz, y), (x, _) in zip(inside, PIXELS, strict=True) if 2 <= x <= 9 and y.sum() > least
    ]
    assert_allclose(table[["mz", "height"]].T, np.concatenate(kept, axis=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("step", "size"),
    [
        (steps.Normalize("rms"), lambda y: np.sqrt(np.mean(y**2, axis=1))),
        (steps.Normalize("median"), lambda y: np.median(y, axis=1)),
        (steps.Normalize("reference", mz=IONS[7]), lambda y: y[:, 7]),
    ],
)
def test_a_spectrum_is_measured_by_its_peaks(step, size, tmp_path):
    _, heights = applied(image(tmp_path, peak_lists(strays=0)), step)
    assert_allclose(heights, HEIGHTS / size(HEIGHTS)[:, None], rtol=1e-5)


@pytest.mark.parametrize("references", [None, IONS[::4] * (1 + 15e-6)])
def test_align_removes_the_drift(references, tmp_path):
    mz, _ = applied(image(tmp_path, peak_lists(1e-6, 10e-6, strays=0)), steps.Align(references))
    ppm = 1e6 * (mz / IONS - 1)
    assert ppm.std() < 1.5
    assert abs(ppm.mean() - (0 if references is None else 15)) < (4 if references is None else 0.5)


@pytest.mark.parametrize("step", [steps.Smooth(1.0), steps.Resample(ppm=10), steps.Apply(np.maximum, name="own")])
def test_a_step_that_needs_profiles_refuses_by_name(step, tmp_path):
    with pytest.raises(InputError, match=f"The step {step._keyword} needs profile spectra"):
        run(image(tmp_path, peak_lists()), tmp_path, step)
    assert not (tmp_path / "out.zarr").exists()


def test_deconvolve_refuses_and_settings_are_named_as_unused(tmp_path):
    source = image(tmp_path, peak_lists())
    with pytest.raises(InputError, match=r"centroided.*Use run"):
        daskdeconv.deconvolve(daskdeconv.open_cube(source))
    with pytest.warns(UserWarning, match="no effect: snr"):
        daskdeconv.run(source, tmp_path / "out.zarr", snr=9, progress=False)


def test_the_commands_do_all_that_follows_the_fit(tmp_path, monkeypatch):
    def command(*words):
        outcome = CliRunner().invoke(main, words, catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.output

    source = image(tmp_path, peak_lists())
    monkeypatch.chdir(tmp_path)
    assert "not deconvolved" in command("run", str(source), "out.zarr", "--deisotope", "lipid")
    assert "not deconvolved" in command("info", "--verify", "out.zarr")
    command("report", "out.zarr")
    assert "nothing is deconvolved" in Path("out.html").read_text("utf-8")
    for name in ("peaks.csv", "peaks.imzML", "ions.ome.tif", "ions.h5ad"):
        command("export", "out.zarr", name)
    assert len(pd.read_csv("peaks.csv")) == 40 * len(PIXELS)
    xr.testing.assert_equal(daskdeconv.open_cube("peaks.imzML"), daskdeconv.open_cube(source))
    part = peak_table(xr.open_zarr("out.zarr").sel(mz=slice(500, 600))).compute()
    assert_allclose(part["mz"], pd.read_csv("peaks.csv").query("500 < mz < 600")["mz"], rtol=1e-12)
