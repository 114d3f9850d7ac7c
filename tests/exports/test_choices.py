"""Targets, regions, means and normalising."""

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from PIL import Image

from daskdeconv import InputError, export
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.store.reading import open_result
from daskdeconv.results.gathering import with_its_groups
from tests.exports.test_exporting import read_imzml, stored_ions
from tests.report.samples import LEFT, TOP

HEIGHTS = np.random.default_rng(0).uniform(1, 9, (3, 4, 3)).astype("f4")
HEIGHTS[0, 0] = np.nan
HEIGHTS[2, 3, 1] = 0
TIC = np.arange(1.0, 13).reshape(3, 4)
COORDS = {"y": [5, 6, 7], "x": [1, 2, 3, 4], "feature_mz": ("feature", [500.0, 600.0, 700.0])}
RESULT = xr.Dataset({"height": (("y", "x", "feature"), HEIGHTS), "tic": (("y", "x"), TIC)}, COORDS).chunk(y=2, x=3)
LABELS = np.array([[3, 10, 10, 0], [2, 2, 10, 0], [2, 0, 10, 10]], np.uint8)


@pytest.fixture
def table(tmp_path):
    def exported(result=RESULT, **options):
        export(result, tmp_path / "a.parquet", **options)
        return pd.read_parquet(tmp_path / "a.parquet")

    return exported


@pytest.fixture
def regions(tmp_path):
    Image.fromarray(LABELS).save(tmp_path / "regions.png")
    return tmp_path / "regions.png"


@pytest.mark.parametrize(
    ("normalize", "divisor"),
    [(None, np.ones((3, 4))), ("TIC", TIC), ("rms", np.sqrt((HEIGHTS**2).mean(-1))), ("700,001", HEIGHTS[..., 2])],
)
def test_means_are_those_of_the_normalized_pixels(table, regions, normalize, divisor):
    targets = pd.DataFrame({"name": ["b", "a"], "mz": [600, 500]})
    means = table(regions=regions, means=True, normalize=normalize, targets=targets)
    assert list(means) == ["region", "pixels", "b", "a"]
    assert means[["region", "pixels"]].to_numpy().tolist() == [["2", 3], ["3", 0], ["10", 5]]
    expected = [(HEIGHTS / divisor[..., None])[label == LABELS].mean(axis=0)[[1, 0]] for label in (2, 3, 10)]
    np.testing.assert_allclose(means[["b", "a"]], expected, rtol=1e-6)


def test_without_regions_the_mean_is_of_the_whole_image(table):
    np.testing.assert_allclose(table(means=True), [[11, *np.nanmean(HEIGHTS, (0, 1))]], rtol=1e-6)


def test_each_pixel_has_its_region(table, regions):
    rows = table(regions=regions)
    assert list(rows)[:3] == ["y", "x", "region"]
    assert rows["region"].tolist() == [str(label or "") for label in LABELS[rows["y"] - 5, rows["x"] - 1]]


def test_each_peak_has_its_region(table, stores):
    peaks = table(stores / "table.zarr", regions=pd.DataFrame({"x": [LEFT + 4], "y": [TOP + 3], "region": ["a"]}))
    assert peaks["region"].eq("a").equals(peaks["x"].eq(LEFT + 4) & peaks["y"].eq(TOP + 3))
    assert set(peaks["region"]) == {"", "a"}


def test_a_pixel_without_the_standard_is_left_out_and_counted(table):
    with pytest.warns(UserWarning, match="leaves out 1 pixel with 0 for the standard at m/z 600"):
        assert table(normalize=600)["600.0000"].tolist() == [1] * 10


def test_targets_keep_their_names_as_text_and_what_is_amiss_is_said(tmp_path):
    targets = pd.DataFrame({"name": ["=A1", "x", "gone", "PC", "PC"], "mz": [700, 500, 650, 600, 500.001]})
    with pytest.warns(UserWarning) as caught:
        for name in ("a.csv", "a.tif", "a.imzML"):
            export(RESULT, tmp_path / name, targets=targets)
    assert [str(each.message).rpartition(": ")[2] for each in caught[:2]] == ["gone.", "x and PC 500.0010."]
    assert list(pd.read_csv(tmp_path / "a.csv")) == ["y", "x", "'=A1", "x (target)", "PC 600.0000", "PC 500.0010"]
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert 'Name="=A1"' in tiff.ome_metadata
        np.testing.assert_array_equal(tiff.asarray(), np.moveaxis(HEIGHTS[..., [2, 0, 1, 0]], -1, 0))
    np.testing.assert_array_equal(read_imzml(tmp_path / "a.imzML")[2, 6, 1], [[500, 600, 700], HEIGHTS[1, 1]])


def test_an_imzml_leaves_out_zeros_on_request_and_nan_always(tmp_path):
    for drop_zeros, mz in ((False, [500, 600]), (True, [500])):
        export(RESULT.where(RESULT["feature_mz"] < 700).drop_vars("tic"), tmp_path / "a.imzML", drop_zeros=drop_zeros)
        assert read_imzml(tmp_path / "a.imzML")[4, 7, 1][0].tolist() == mz


@pytest.mark.parametrize("store", ["full.zarr", "table.zarr"])
@pytest.mark.parametrize("drop", [False, True])
def test_a_masked_result_gives_the_peaks_of_its_region(table, stores, tmp_path, store, drop):
    result = xr.open_zarr(stores / store)
    part = result.where((result["x"] - result["y"] > LEFT - TOP + 3), drop=drop)
    expected = table(stores / store).query(f"x - y > {LEFT - TOP + 3}").sort_values(["y", "x", "mz"], ignore_index=True)
    pd.testing.assert_frame_equal(table(part).sort_values(["y", "x", "mz"], ignore_index=True), expected)
    export(part, tmp_path / "a.imzML")
    assert {position[:2] for position in read_imzml(tmp_path / "a.imzML")} == set(
        zip(expected.x, expected.y, strict=True)
    )


def test_the_masked_result_of_a_run_gives_the_images_of_its_region(table, stores):
    result = with_its_groups(open_result(stores / "full.zarr"), locate(stores / "full.zarr"))
    inside = result["x"] > LEFT + 7
    expected = stored_ions(stores / "full.zarr").where(inside).mean(["y", "x"])
    for part in (result.where(inside), result.where(inside, drop=True), result.sel(x=inside)):
        np.testing.assert_allclose(table(part, means=True).iloc[0, 1:], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.csv", {"normalize": "median"}, "Give tic, rms, or the m/z"),
        ("a.csv", {"normalize": 650}, "standard at m/z 650 is not found"),
        ("a.csv", {"normalize": "tic"}, "has no tic"),
        ("a.csv", {"ppm": 5}, "Give --targets too"),
        ("a.csv", {"targets": pd.DataFrame({"name": ["a"], "mz": [1.5]})}, "No target has a feature"),
        ("a.csv", {"drop_zeros": True}, "Only an imzML"),
        ("a.tif", {"means": True}, "no place for regions or means"),
        ("a.csv", {"targets": "a.csv"}, "holds the targets"),
    ],
)
def test_refusals_name_the_cause(tmp_path, monkeypatch, name, options, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        export(RESULT.drop_vars("tic"), name, **options)
    assert not list(tmp_path.iterdir())
