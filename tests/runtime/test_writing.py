import threading

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import get_task_stream

from daskdeconv.cube.mapping import SPECTRA, Group, Output, PixelMap, map_pixels
from daskdeconv.errors import InputError
from daskdeconv.io.store.packing import unpack
from daskdeconv.io.store.reading import describe_result, is_result, open_group, open_result
from daskdeconv.runtime.errors import BlocksFailedError
from tests.runtime.toy import OUTPUTS, Toy, files_of, fit, make_cube, make_job, solved_pixels, write

pytestmark = [pytest.mark.usefixtures("client"), pytest.mark.filterwarnings("error::UserWarning")]


def assert_holds_the_map(target, cube):
    job = make_job(cube)
    expected = map_pixels(cube.compute(), job.build(job.learn())).compute(scheduler="sync")
    xr.testing.assert_equal(xr.open_zarr(target, chunks=None), expected.drop_vars(["height", "feature"]))
    np.testing.assert_array_equal(xr.open_zarr(target, group="ions", chunks=None)["height"], expected["height"])


CUBES = {
    "image": lambda: make_cube(),
    "volume": lambda: make_cube((3, 5, 7), dims=("z", "y", "x")),
    "one spectrum": lambda: make_cube((), dims=()),
    "labelled": lambda: make_cube((3,), dims=("spectrum",)).assign_coords(spectrum=["a.txt", "é/b", "=1+1"]),
    "no coordinates": lambda: make_cube().drop_vars(["x", "y"]),
    "more coordinates": lambda: make_cube().assign_coords(
        when=("y", pd.date_range("2020", periods=12)), slide="A1", tumour=(("y", "x"), np.eye(12, 10, dtype=bool))
    ),
    "integers": lambda: make_cube().astype("uint16"),
    "planes": lambda: make_cube().chunk(mz=700),
    "ragged chunks": lambda: make_cube().chunk(y=(1, 7, 4), x=(9, 1), mz=(1, 3999)),
    "computed": lambda: (lambda lazy: (lazy / lazy.max()).isel(x=[7, 2, 3]))(make_cube().chunk(y=5)),
    "persisted": lambda: (make_cube().chunk(y=5) + 1).persist(),
}


@pytest.mark.parametrize("kind", CUBES)
def test_the_store_holds_what_the_lazy_map_gives(kind, target):
    cube = CUBES[kind]()
    result = write(cube, target)
    assert_holds_the_map(target, cube)
    xr.testing.assert_identical(result.compute(scheduler="sync"), xr.open_zarr(target, chunks=None))
    assert xr.open_zarr(target / "summary").sizes["mz"] == 4000


def test_a_stacked_dimension_keeps_its_levels(target):
    result = write(make_cube().stack(pixel=("y", "x")).transpose(..., "mz"), target)
    np.testing.assert_array_equal(result["x"], np.tile(np.arange(1, 11), 12))


def test_each_spectrum_is_solved_once_for_all_outputs_and_the_summary(cube, target, tmp_path):
    write(cube, target, make_job(cube, tmp_path))
    assert solved_pixels(tmp_path) == list(range(120))


def test_the_store_does_not_depend_on_the_workers(cube, target, undisturbed):
    write(cube, target)
    assert files_of(target) == undisturbed


def test_the_summary_matches_a_plain_one_in_any_blocks(tmp_path):
    cube = make_cube()
    cube[3:5], cube[7, 2, 100:120] = np.nan, np.nan
    rows = cube.values.reshape(120, -1)
    misfit = np.nan_to_num(rows[:, 2] / rows[:, 1])
    summaries = []
    for index, source in enumerate([cube, cube.chunk(y=4, x=1)]):
        write(source, tmp_path / f"{index}.zarr")
        summaries.append(open_group(tmp_path / f"{index}.zarr", "summary").load())
    summary = summaries[0]
    xr.testing.assert_allclose(*summaries, rtol=1e-7)
    np.testing.assert_allclose(summary["mean_spectrum"], np.nanmean(rows, axis=0, dtype=float), rtol=1e-6)
    np.testing.assert_allclose(summary["mean_baseline"], summary["mean_spectrum"] / 4, rtol=1e-6)
    assert list(summary["kind"]) == [0] * 4 + [1] * 4
    assert list(summary["pixel"][4:]) == list(np.argsort(-misfit)[:4])
    np.testing.assert_array_equal(summary["spectrum"], rows[summary["pixel"]])
    np.testing.assert_array_equal(summary["baseline"], rows[summary["pixel"]] / 4)
    assert np.isfinite(summary["spectrum"][:, 0]).all()


def test_an_image_with_nothing_measured_has_an_empty_summary(target):
    write(make_cube() * np.nan, target)
    summary = open_group(target, "summary")
    assert summary.sizes["example"] == 0
    assert summary["mean_spectrum"].isnull().all()


def test_the_summary_holds_the_spectra_as_fitted_even_without_the_baseline(cube, target):
    def crop_and_fit(block):
        return fit(block.spectra[:, :500] * 2) | {SPECTRA: block.spectra[:, :500] * 2}

    outputs = {name: output for name, output in OUTPUTS.items() if name != "height"}
    pixel_map = PixelMap(crop_and_fit, outputs, {"mz": cube["mz"].values[:500]})
    result = write(cube, target, make_job(cube, build=lambda _: pixel_map, omit=["baseline"]))
    assert "baseline" not in result
    assert open_group(target, "ions") is None
    summary = open_group(target, "summary")
    np.testing.assert_allclose(summary["mean_spectrum"], 2 * cube.mean(["y", "x"])[:500], rtol=1e-5)
    np.testing.assert_allclose(summary["mean_baseline"], summary["mean_spectrum"] / 4, rtol=1e-6)


def test_there_may_be_no_features(cube, target):
    axes = {"mz": cube["mz"].values, "feature": np.empty(0)}
    outputs = OUTPUTS | {"height": Output("float32", "feature", group=Group("ions", "feature", {"mz": np.empty(0)}))}
    pixel_map = PixelMap(lambda block: fit(block.spectra) | {"height": block.spectra[:, :0]}, outputs, axes)
    write(cube, target, make_job(cube, build=lambda _: pixel_map))
    assert open_group(target, "ions")["height"].values.shape == (12, 10, 0)


def test_an_unfinished_conversion_is_told_from_a_finished_one(cube, target, tmp_path):
    def copy(block):
        if 0 in block.spectra[:, 0] and not (tmp_path / "repaired").exists():
            raise ArithmeticError
        return {"intensity": block.spectra}

    pixel_map = PixelMap(copy, {"intensity": Output("float32")}, {"mz": cube["mz"].values})
    job = Toy(recipe=[], learn=dict, build=lambda _: pixel_map)
    with pytest.raises(BlocksFailedError):
        write(cube, target, job)
    assert is_result(target)
    assert describe_result(target).items() >= {"kind": "cube", "complete": False, "pixels_pending": 10}.items()
    (tmp_path / "repaired").touch()
    xr.testing.assert_equal(write(cube, target, job)["intensity"], cube)
    assert not is_result(target)
    assert open_group(target, "summary") is None


def test_the_input_encoding_does_not_reach_the_store(target, tmp_path):
    counts = make_cube().astype("int16").assign_coords(x=np.arange(10) + 0.5)
    counts.to_dataset(name="counts").to_zarr(tmp_path / "in.zarr", zarr_format=2)
    cube = xr.open_zarr(tmp_path / "in.zarr", chunks=None)["counts"]
    cube["x"].encoding["dtype"] = "int16"
    result = write(cube, target)
    np.testing.assert_array_equal(result["baseline"], counts / 4)
    np.testing.assert_array_equal(result["x"], counts["x"])


def test_attributes_are_made_storable_and_hold_no_credentials(target):
    attrs = {"size": np.float32(2), "at": np.arange(2), "when": pd.Timestamp("2020"), "url": "sftp://me:pw@lab/a?sig=1"}
    result = write(make_cube().assign_attrs(attrs), target)
    assert result.attrs.items() >= {"size": 2, "when": "2020-01-01 00:00:00", "url": "sftp://lab/a"}.items()
    assert result.attrs["at"] == [0, 1]


@pytest.mark.parametrize("name", ["summary", "daskdeconv", "noise", "a/b"])
def test_a_coordinate_that_the_store_cannot_hold_is_refused(name, target):
    with pytest.raises(InputError, match="Rename it"):
        write(make_cube().rename(x=name), target)
    assert not target.exists()


def test_a_step_that_cannot_travel_is_refused(cube, target):
    lock = threading.Lock()
    pixel_map = PixelMap(
        lambda block: lock and fit(block.spectra), OUTPUTS, {"mz": cube["mz"].values, "feature": [1, 2]}
    )
    with pytest.raises(InputError, match="cannot be sent to the workers"):
        write(cube, target, make_job(cube, build=lambda _: pixel_map))
    assert not target.exists()


@pytest.mark.parametrize("name", ["a b [1]*.zarr", "é::x#?.zarr", "new/folders/out"])
def test_any_local_name_is_a_target(name, cube, tmp_path, undisturbed):
    write(cube, tmp_path / name, storage_options={})
    assert write(cube, tmp_path / name, overwrite=True)["status"].max() == 0
    assert files_of(tmp_path / name) == undisturbed


def test_learning_runs_on_the_cluster(cube, target):
    with get_task_stream() as stream:
        write(cube, target, make_job(cube, learn=lambda: {"threshold": da.ones(9, name="nine").sum().compute()}))
    assert any("sum" in str(task["key"]) for task in stream.data)
    assert unpack((target / "daskdeconv/toy/learned").read_bytes()) == {"threshold": 9}


def test_a_store_opened_again_shows_its_new_content(cube, target):
    first = write(cube, target)["baseline"].persist()
    write(cube * 2, target, overwrite=True)
    np.testing.assert_array_equal(open_result(target)["baseline"], cube / 2)
    del first
