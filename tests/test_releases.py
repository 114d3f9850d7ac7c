"""What earlier releases stored must open, whole. The files in `releases/` are never regenerated."""

import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskdeconv
from daskdeconv.io.store.reading import verify_store

RELEASES = Path(__file__).parent / "releases"


@pytest.fixture
def stores(tmp_path):
    with zipfile.ZipFile(RELEASES / "stores-1.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_a_result_of_format_1_opens_with_plain_xarray(stores):
    with warnings.catch_warnings(action="error"):
        result, ions, summary = (xr.open_zarr(stores / "result.zarr", group=g) for g in (None, "ions", "summary"))
    assert result["status"].values.tolist() == [[1, 0, 0], [0, 0, 0]]
    np.testing.assert_allclose(result["baseline"][1], 20, atol=0.5)
    np.testing.assert_allclose(ions["height"][1], [[40, 80]] * 3, atol=0.5)
    np.testing.assert_allclose(summary["mean_baseline"], 20, atol=0.5)


def test_a_result_of_format_1_gives_its_table_exports_and_report(stores):
    table = daskdeconv.peak_table(xr.open_zarr(stores / "result.zarr")).compute()
    np.testing.assert_allclose(table[["mz", "height"]], [[1010, 40], [1025, 80]] * 5, atol=0.5)
    daskdeconv.export(stores / "result.zarr", stores / "features.csv", features=True)
    assert len((stores / "features.csv").read_text().splitlines()) == 6
    assert "1025" in Path(daskdeconv.write_report(stores / "result.zarr")).read_text("utf-8")


def test_a_cube_of_format_1_opens(stores):
    cube = daskdeconv.open_cube(stores / "cube.zarr")
    assert dict(cube.sizes) == {"y": 2, "x": 3, "mz": 200}
    assert cube[1].idxmax("mz").values.tolist() == [1025] * 3


def test_a_pipeline_of_format_1_loads():
    steps = daskdeconv.steps
    assert daskdeconv.Pipeline.load(RELEASES / "pipeline-1.toml") == daskdeconv.Pipeline(
        steps.Crop(1000, 1040),
        steps.Smooth(2.0),
        steps.Transform("sqrt"),
        steps.Normalize("tic"),
        steps.Align(),
        steps.Deconvolve(fwhm=[(1000, 1), (1040, 1.5)], shape="lorentzian=0.3,tail=1.6", snr=5, boundary=(1, 2)),
        steps.IonImages(),
    )


@pytest.fixture
def stores_2(tmp_path):
    with zipfile.ZipFile(RELEASES / "stores-2.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["result", "no-cubes"])
def test_a_result_of_format_2_gives_its_table_ions_exports_and_report(stores_2, name):
    store = stores_2 / f"{name}.zarr"
    table = daskdeconv.peak_table(xr.open_zarr(store)).compute()
    np.testing.assert_allclose(
        table[["mz", "height", "fwhm"]], [[1010, 40, 0.4], [1011, 22, 0.4], [1025, 80, 0.4]] * 5, atol=0.5
    )
    assert table["area_error"].between(0, 0.5).all()
    np.testing.assert_allclose(xr.open_zarr(store, group="ions")["height"][1], [[40, 22, 80]] * 3, atol=0.5)
    daskdeconv.export(store, stores_2 / "peaks.csv")
    assert len((stores_2 / "peaks.csv").read_text().splitlines()) == 16
    assert "1025" in Path(daskdeconv.write_report(store)).read_text("utf-8")


def test_the_compounds_the_centroids_and_the_cube_of_format_2_open(stores_2):
    np.testing.assert_allclose(xr.open_zarr(stores_2 / "result.zarr", group="compounds")["mz"], [1010, 1025], atol=0.01)
    table = daskdeconv.peak_table(xr.open_zarr(stores_2 / "centroids.zarr")).compute()
    np.testing.assert_allclose(table[["mz", "height"]], [[1010, 40], [1025, 80]] * 6, atol=0.01)
    assert daskdeconv.open_cube(stores_2 / "cube.zarr")[1].idxmax("mz").round().values.tolist() == [1025] * 3


@pytest.fixture
def stores_3(tmp_path):
    with zipfile.ZipFile(RELEASES / "stores-3.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["result.zarr", "no-cubes.zarr", "study.zarr/a"])
def test_a_result_of_format_3_verifies_and_gives_its_table_ions_exports_and_report(stores_3, name):
    store = stores_3 / name
    assert verify_store(store)["checksums"]
    table = daskdeconv.peak_table(xr.open_zarr(store)).compute()
    np.testing.assert_allclose(table[["mz", "height"]], [[1010, 40], [1011, 22], [1025, 80]] * 5, atol=0.5)
    np.testing.assert_allclose(xr.open_zarr(store)["tic"][1], 8603, rtol=1e-3)
    ions = xr.open_zarr(store, group="ions")
    np.testing.assert_allclose(ions["height"][1], [[40, 22, 80]] * 3, atol=0.5)
    np.testing.assert_allclose(ions["drift_ppm"][1], 0, atol=2)
    daskdeconv.export(store, stores_3 / "features.csv", features=True, normalize="tic")
    assert len((stores_3 / "features.csv").read_text().splitlines()) == 6
    assert "1025" in Path(daskdeconv.write_report(store)).read_text("utf-8")


def test_the_compounds_the_centroids_the_cube_and_the_study_of_format_3_open(stores_3):
    np.testing.assert_allclose(xr.open_zarr(stores_3 / "result.zarr", group="compounds")["mz"], [1010, 1025], atol=0.01)
    table = daskdeconv.peak_table(xr.open_zarr(stores_3 / "centroids.zarr")).compute()
    np.testing.assert_allclose(table[["mz", "height"]], [[1010, 40], [1025, 80]] * 6, atol=0.01)
    assert daskdeconv.open_cube(stores_3 / "cube.zarr")[1].idxmax("mz").round().values.tolist() == [1025] * 3
    daskdeconv.export(stores_3 / "study.zarr", stores_3 / "means.csv", means=True)
    means = pd.read_csv(stores_3 / "means.csv", index_col="section")
    np.testing.assert_allclose(means.loc[["a", "b"]].iloc[:, -3:], [[40, 22, 80]] * 2, atol=0.5)
