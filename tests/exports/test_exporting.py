import csv
import json
import shutil
import uuid
from xml.etree import ElementTree

import fsspec
import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet
import pytest
import tifffile
import xarray as xr
from pyimzml.ImzMLParser import ImzMLParser

import daskdeconv
from daskdeconv import InputError, Pipeline, export, steps
from daskdeconv.cube import deconvolution
from daskdeconv.io.export import tiff as write_tiff
from tests.report.samples import LABELS, LEFT, NAME, TOP, list_of_spectra, volume

FORMATS = ["a.csv", "a.parquet", "a.imzML", "a.ome.tif"]


def read_table(path):
    return pyarrow.csv.read_csv(path).to_pandas() if path.suffix == ".csv" else pd.read_parquet(path)


def read_imzml(path):
    with ImzMLParser(path) as parser:
        assert parser.spectrum_mode == "centroid"
        return {position: parser.getspectrum(index) for index, position in enumerate(parser.coordinates)}


def stored_ions(store):
    return xr.open_zarr(store, group="ions")["height"].load()


@pytest.mark.parametrize("name", ["peaks.CSV", "peaks.parquet"])
def test_tables_hold_every_peak(stores, tmp_path, name):
    export(stores / "full.zarr", tmp_path / name)
    table = read_table((tmp_path / name).rename(tmp_path / name.lower())).sort_values(["y", "x", "mz"])
    result = xr.open_zarr(stores / "full.zarr").load()
    y, x, channel = found = np.nonzero(result["peaks"].values > 0)
    assert list(table) == ["y", "x", "mz", "height", "area", "snr", "fwhm", "mz_error", "area_error"]
    assert len(table) == result["n_peaks"].sum() > 500
    assert np.array_equal(table[["y", "x"]], np.column_stack([y + TOP, x + LEFT]))
    for column in ("fwhm", "mz_error", "area_error"):
        assert np.allclose(table[column].astype(float), result[f"peak_{column}"].values[found], 1e-7, 0, True)
    assert np.allclose(table["mz"], result["mz"].values[channel] + result["peak_offset"].values[found], 0, 1e-6)
    assert np.array_equal(table["height"].astype("f4"), result["peaks"].values[found])


@pytest.mark.parametrize("name", ["a.csv", "a.ibd"])
def test_a_store_without_cubes_exports_the_same(stores, tmp_path, name):
    for store in ("lean", "table"):
        (tmp_path / store).mkdir()
        export(stores / f"{store}.zarr", tmp_path / store / name.replace("ibd", "imzML"))
    lean, table = ((tmp_path / store / name).read_bytes()[16:] for store in ("lean", "table"))  # after the UUID
    assert len(lean) > 5000
    assert lean == table


def test_compounds_are_exported_as_features_are(stores, tmp_path):
    group = xr.open_zarr(stores / "full.zarr", group="compounds").load()
    export(stores / "full.zarr", tmp_path / "a.tif", compounds=True)
    export(group, tmp_path / "b.tif")
    for name in ("a.tif", "b.tif"):
        assert np.array_equal(tifffile.imread(tmp_path / name), group["amount"].transpose("feature", ...), True)
    export(group["amount"][..., :3].assign_coords(charge=("feature", [0, 1, 2])), tmp_path / "a.csv")
    first, second, third = group["mz"].values[:3]
    assert list(read_table(tmp_path / "a.csv")) == ["y", "x", f"{first:.4f}", f"{second:.4f}", f"{third:.4f} z=2"]
    with pytest.raises(InputError, match="run --deisotope"):
        export(stores / "ions.zarr", tmp_path / "a.csv", compounds=True)
    with pytest.raises(InputError, match="either the features or the compounds"):
        export(stores / "full.zarr", tmp_path / "a.csv", features=True, compounds=True)


def test_parquet_keeps_the_settings(stores, settings, tmp_path):
    export(stores / "lean.zarr", tmp_path / "a.parquet")
    stored = pyarrow.parquet.read_schema(tmp_path / "a.parquet").metadata[b"settings"]
    assert daskdeconv.Settings(**json.loads(stored)) == settings


@pytest.mark.parametrize("name", ["features.csv", "features.parquet"])
def test_features_are_a_row_per_measured_pixel(stores, tmp_path, name):
    export(stores / "full.zarr", tmp_path / name, features=True)
    table, ions = read_table(tmp_path / name).set_index(["y", "x"]).sort_index(), stored_ions(stores / "full.zarr")
    expected = ions.stack(pixel=["y", "x"]).dropna("pixel").T
    assert list(table.index) == list(expected.indexes["pixel"])
    assert np.allclose(table.columns.astype(float), ions["mz"], rtol=0, atol=1e-4)
    assert np.array_equal(table.astype("f4"), expected)


def test_pyimzml_reads_the_peaks_at_their_coordinates(stores, tmp_path):
    export(stores / "full.zarr", tmp_path / "peaks.imzML")
    spectra, result = read_imzml(tmp_path / "peaks.imzML"), xr.open_zarr(stores / "full.zarr").load()
    assert len(spectra) == (result["status"] == 0).sum()
    for (x, y, _), (mz, height) in spectra.items():
        pixel = result.sel(x=x, y=y)
        found = pixel["peaks"].values > 0
        assert np.array_equal(mz, (pixel["mz"] + pixel["peak_offset"]).values[found])
        assert np.array_equal(height, pixel["peaks"].values[found])
    attrs = daskdeconv.open_cube(tmp_path / "peaks.imzML").attrs
    assert (attrs["spectrum_type"], attrs["pixel_size_y_um"]) == ("centroid", 12.5)


@pytest.mark.parametrize("selection", [{"x": LEFT + 4}, {"y": TOP + 4}, {"x": LEFT + 4, "y": TOP + 4}])
def test_a_selected_row_or_column_keeps_its_place(stores, tmp_path, selection):
    result = xr.open_zarr(stores / "lean.zarr")
    export(result.sel(selection), tmp_path / "a.imzML")
    mz, _ = read_imzml(tmp_path / "a.imzML")[LEFT + 4, TOP + 4, 1]
    assert len(mz) == result["n_peaks"][4, 4]


@pytest.mark.filterwarnings("error")
def test_a_stacked_or_reversed_selection_exports_and_an_empty_one_is_refused(stores, tmp_path):
    result = xr.open_zarr(stores / "lean.zarr").load()
    export(result.isel(mz=slice(None, None, -1)).stack(pixel=["y", "x"]), tmp_path / "a.csv")
    table = read_table(tmp_path / "a.csv")
    assert np.array_equal(np.bincount(table["pixel"], minlength=result["status"].size), result["n_peaks"].values.flat)
    assert table.equals(table.sort_values(["pixel", "mz"]))
    with pytest.raises(InputError, match="empty along 'x'"):
        export(result.sel(x=slice(900, 999)), tmp_path / "a.csv")


def test_features_in_imzml_rise_in_mz(stores, tmp_path):
    export(stores / "ions.zarr", tmp_path / "features.imzML")
    mz, height = read_imzml(tmp_path / "features.imzML")[LEFT + 5, TOP + 3, 1]
    assert mz.tolist() == [2500, 3000, 4000]
    assert np.array_equal(height, stored_ions(stores / "ions.zarr")[3, 5].sortby("mz"))


def test_tifffile_reads_the_images_and_their_scale(stores, tmp_path, monkeypatch):
    monkeypatch.setattr(write_tiff, "_BATCH_BYTES", 2000)
    export(stores / "full.zarr", tmp_path / "ions.ome.tif")
    ions = stored_ions(stores / "full.zarr")
    with tifffile.TiffFile(tmp_path / "ions.ome.tif") as tiff:
        assert tiff.series[0].axes == "CYX"
        assert np.array_equal(tiff.asarray(), ions.transpose("feature", ...), equal_nan=True)
        image = ElementTree.fromstring(tiff.ome_metadata).find("{*}Image")
    pixels = image.find("{*}Pixels")
    assert image.get("Name") == NAME
    assert [pixels.get(f"PhysicalSize{part}") for part in ("X", "Y", "XUnit")] == ["20.0", "12.5", "µm"]
    assert [channel.get("Name") for channel in pixels.findall("{*}Channel")] == [
        f"m/z {mz:.4f}" for mz in ions.mz.values
    ]


def test_a_volume_keeps_its_axes_in_any_order(settings, tmp_path):
    fits = Pipeline(steps.Deconvolve(settings=settings), steps.IonImages(mz=[2500, 3000]))(volume())
    for name in ("a.imzML", "a.ome.tiff"):
        export(fits.transpose("x", "mz", "feature", "z", "y"), tmp_path / name)
    z, y, x = np.nonzero(fits["status"].values == 0)
    assert set(read_imzml(tmp_path / "a.imzML")) == set(zip(x + 1, y + 1, z + 2, strict=True))
    assert np.array_equal(
        tifffile.imread(tmp_path / "a.ome.tiff"), fits["height"].transpose("feature", ...), equal_nan=True
    )


@pytest.mark.parametrize("features", [False, True])
def test_text_stays_text_in_a_spreadsheet(stores, tmp_path, features):
    for name in ("a.csv", "a.parquet"):
        export(stores / "list.zarr", tmp_path / name, features=features)
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        labels = list(dict.fromkeys(row["spectrum"] for row in csv.DictReader(file)))
    assert labels == ["'=1+1", "'-2.txt", "'@cmd", "' +x", *LABELS[4:]]
    assert list(pd.read_parquet(tmp_path / "a.parquet")["spectrum"].unique()) == LABELS


def test_lists_and_single_spectra_are_numbered_along_x(settings, tmp_path):
    result = daskdeconv.deconvolve(list_of_spectra(), settings=settings).compute()
    export(result, tmp_path / "list.imzML")
    export(result.isel(spectrum=2), tmp_path / "one.imzML")
    export(result.isel(spectrum=2), tmp_path / "one.csv")
    spectra = read_imzml(tmp_path / "list.imzML")
    assert list(spectra) == [(x + 1, 1, 1) for x in range(len(LABELS))]
    assert np.array_equal(read_imzml(tmp_path / "one.imzML")[1, 1, 1], spectra[3, 1, 1])
    assert np.array_equal(read_table(tmp_path / "one.csv")["mz"], spectra[3, 1, 1][0])


@pytest.mark.parametrize("name", FORMATS[:2])
def test_blocks_without_peaks_do_not_change_the_columns(settings, tmp_path, name):
    cube = list_of_spectra()
    cube[:3] = 0
    result = daskdeconv.deconvolve(cube.chunk(spectrum=3), settings=settings)
    export(result, tmp_path / name)
    assert len(read_table(tmp_path / name)) == result["n_peaks"].sum().compute() > 0
    export(result.isel(spectrum=[0]), tmp_path / name)
    assert read_table(tmp_path / name).shape == (0, 8)


@pytest.mark.parametrize("name", FORMATS[::2])
def test_a_lazy_result_is_solved_once(settings, tmp_path, monkeypatch, name):
    counts, fit = [], deconvolution.fit_spectra
    monkeypatch.setattr(deconvolution, "fit_spectra", lambda rows, *rest: counts.append(len(rows)) or fit(rows, *rest))
    export(daskdeconv.deconvolve(list_of_spectra().chunk(spectrum=2), settings=settings), tmp_path / name)
    assert counts == [2, 2, 2]


def test_a_dataset_that_xarray_opened_still_finds_its_ion_images(stores, tmp_path):
    result = xr.open_zarr(stores / "full.zarr")
    with pytest.deprecated_call():
        export(result, tmp_path / "a.tif")
    assert tifffile.imread(tmp_path / "a.tif").shape[1:] == result["status"].shape


@pytest.mark.parametrize("name", FORMATS)
def test_a_url_gets_the_same_as_a_path(stores, tmp_path, name):
    folder, memory = uuid.uuid4().hex, fsspec.filesystem("memory")
    export(stores / "full.zarr", f"memory://{folder}/{name}")
    export(stores / "full.zarr", tmp_path / name)
    sizes = {path.rpartition("/")[2]: memory.size(path) for path in memory.find(folder)}
    assert sizes == {path.name: path.stat().st_size for path in tmp_path.iterdir()}


@pytest.mark.parametrize("name", FORMATS)
def test_a_failure_midway_keeps_the_old_file_and_leaves_no_other(stores, tmp_path, name):
    store, folder = shutil.copytree(stores / "full.zarr", tmp_path / "a.zarr"), tmp_path / "out"
    folder.mkdir()
    export(store, folder / name)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for array in ("table/table_mz", "ions/height"):
        max(path for path in (store / array / "c").rglob("*") if path.is_file()).write_bytes(b"damaged" * 200)
    with pytest.raises(InputError, match="is damaged"):
        export(store, folder / name)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("name", FORMATS)
def test_an_unfinished_result_is_refused(stores, tmp_path, name):
    with pytest.raises(InputError, match=r"unfinished, with \d+ pixels pending"):
        export(stores / "unfinished.zarr", tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_an_unfinished_result_gives_its_solved_pixels_on_request(stores, tmp_path):
    result = xr.open_zarr(stores / "unfinished.zarr").load()
    result["peaks"][-1, 5, 100] = 7  # as when a run is killed between two arrays of a block
    with pytest.warns(UserWarning, match="unfinished"):
        export(result, tmp_path / "a.csv", allow_unfinished=True)
    assert len(read_table(tmp_path / "a.csv")) == result["n_peaks"].sum() > 0


def test_pixels_that_failed_are_warned_of(stores, tmp_path):
    result = xr.open_zarr(stores / "lean.zarr").load()
    result["status"][4, 4] = 3
    with pytest.warns(UserWarning, match="1 pixel whose fit did not converge"):
        export(result, tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["tissue.imzML", "tissue.imzml"])
def test_measured_imzml_is_never_replaced(stores, source, tmp_path, name):
    folder = shutil.copytree(source.parent, tmp_path / "raw")
    with pytest.raises(InputError, match="measured data"):
        export(stores / "full.zarr", folder / name)
    assert (folder / "tissue.ibd").read_bytes() == source.with_suffix(".ibd").read_bytes()


def test_a_measured_csv_is_never_replaced_but_its_export_is(settings, tmp_path):
    file = tmp_path / "spot.csv"
    list_of_spectra()[0].to_series().to_csv(file)
    result = daskdeconv.deconvolve(daskdeconv.open_cube(file), settings=settings).compute()
    with pytest.raises(InputError, match="measured data"):
        export(result, file)
    file.unlink()
    for _ in range(2):
        export(result, file)
    assert len(read_table(file)) == result["n_peaks"].sum()


@pytest.mark.parametrize(
    ("store", "name", "cause"),
    [
        ("full.zarr", "a.xlsx", "End it with .csv"),
        ("lean.zarr", "a.ome.tif", "--ion-images"),
        ("list.zarr", "a.ome.tif", "is no image"),
        ("cube.zarr", "a.csv", "neither fitted peaks"),
        ("absent.zarr", "a.csv", "does not exist"),
    ],
)
def test_refusals_name_the_cause(stores, tmp_path, store, name, cause):
    with pytest.raises(InputError, match=cause):
        export(stores / store, tmp_path / name)
    assert not list(tmp_path.iterdir())
