import json
import os
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.store import objects as store_objects
from daskdeconv.io.store.reading import describe_result, is_result, open_group, open_result
from daskdeconv.runtime.errors import BlocksFailedError
from daskdeconv.runtime.target import resuming
from daskdeconv.runtime.target.resuming import differences
from tests.runtime.services import markers
from tests.runtime.toy import files_of, make_cube, make_job, solved_pixels, write

pytestmark = [pytest.mark.usefixtures("client"), pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture(scope="module")
def failed_run(client, cube, tmp_path_factory):
    folder = tmp_path_factory.mktemp("failed")
    (folder / "fail").write_text("34")
    with pytest.raises(BlocksFailedError) as raised:
        write(cube, folder / "out.zarr", make_job(cube, folder))
    return folder / "out.zarr", str(raised.value)


@pytest.fixture
def unfinished(failed_run, target):
    """A store that lacks the block of pixels 30 to 39."""
    return shutil.copytree(failed_run[0], target)


def test_a_failing_block_is_named_and_does_not_stop_the_others(failed_run):
    store, message = failed_run
    assert "y 4, x 1 to 10: ArithmeticError: a [bad] pixel" in message
    assert "Run the same command again to resume" in message
    assert len(markers(store)) == 11


def test_an_unfinished_store_shows_what_is_missing(unfinished):
    dataset = xr.open_zarr(unfinished)
    assert dataset.attrs["daskdeconv_complete"] is False
    assert dataset["status"].dtype == np.uint8
    np.testing.assert_array_equal(dataset["status"][:, 0], [0, 0, 0, 255] + [0] * 8)
    assert dataset["peaks"][3].isnull().all()
    assert open_group(unfinished, "summary") is None
    described = json.loads(json.dumps(describe_result(unfinished)))
    assert described.items() >= {"complete": False, "pixels_pending": 10, "blocks_pending": 1, "blocks": 12}.items()
    assert described["status"] == {"solved": 110, "not_measured": 0, "pending": 10}


def test_resuming_solves_only_what_is_missing_with_what_was_learned(unfinished, cube, tmp_path, undisturbed):
    job = make_job(cube, tmp_path, learn=lambda: pytest.fail("learned twice"))
    write(cube, unfinished, job)
    assert solved_pixels(tmp_path) == list(range(30, 40))
    assert files_of(unfinished) == undisturbed
    write(cube, unfinished, job)
    assert solved_pixels(tmp_path) == []
    assert files_of(unfinished) == undisturbed


def test_a_block_written_twice_changes_nothing(unfinished, cube, undisturbed):
    for marker in markers(unfinished)[::2]:
        marker.unlink()
    write(cube, unfinished)
    assert files_of(unfinished) == undisturbed


def test_a_block_of_fill_values_counts_as_finished(target, tmp_path):
    cube = make_cube()
    cube[:3] = np.nan
    (tmp_path / "fail").write_text("119")
    with pytest.raises(BlocksFailedError):
        write(cube, target, make_job(cube, tmp_path))
    assert describe_result(target)["blocks_pending"] == 1


@pytest.mark.parametrize("place", [0, 1000])
def test_a_damaged_marker_costs_one_block(place, unfinished, cube, undisturbed, tmp_path):
    marker = markers(unfinished)[0]
    content = bytearray(marker.read_bytes())
    content[place] ^= 1
    marker.write_bytes(content)
    write(cube, unfinished, make_job(cube, tmp_path))
    assert len(solved_pixels(tmp_path)) == 20
    assert files_of(unfinished) == undisturbed


def test_a_source_that_fails_in_one_place_fails_only_there(cube, target, tmp_path):
    def read(chunk):
        if 0 in chunk[..., 0] and not (tmp_path / "repaired").exists():
            raise ValueError("bad sector")
        return chunk

    lazy = cube.copy(data=da.from_array(cube.values, (1, -1, -1)).map_blocks(read, meta=cube.values[:0, :0, :0]))
    with pytest.raises(BlocksFailedError, match=r"1 of 12 blocks(.|\n)*y 1, x 1 to 10: ValueError: bad sector"):
        write(lazy, target)
    (tmp_path / "repaired").touch()
    np.testing.assert_array_equal(write(lazy, target)["baseline"], cube / 4)


def one_value_changed(cube):
    changed = cube.copy()
    changed[2, 3, 77] += 1
    return changed


@pytest.mark.parametrize(
    ("change", "job", "named"),
    [
        (lambda cube: cube, {"threshold": 5.0}, "threshold was 9.0 and is now 5.0"),
        (lambda cube: cube, {"omit": ["baseline"]}, "written with the baseline, and this run is without it"),
        (lambda cube: cube[1:], {}, "sizes were y: 12, x: 10, mz: 4000 and are now y: 11"),
        (lambda cube: cube.assign_coords(mz=cube["mz"] + 1), {}, "m/z axis"),
        (one_value_changed, {}, "other values"),
    ],
)
def test_another_recipe_or_source_is_refused_by_name(change, job, named, unfinished, cube):
    before = files_of(unfinished)
    with pytest.raises(InputError, match=f"{named}.*--overwrite"):
        write(change(cube), unfinished, make_job(cube, **job))
    assert files_of(unfinished) == before


def test_a_lazy_cube_whose_file_changed_is_refused(cube, target, tmp_path):
    def lazy():
        load = lambda: np.load(tmp_path / "cube.npy")  # noqa: E731
        return cube.copy(data=da.map_blocks(load, name="file", chunks=[(n,) for n in cube.shape], dtype="float32"))

    np.save(tmp_path / "cube.npy", cube)
    write(lazy(), target)
    np.save(tmp_path / "cube.npy", cube * 2)
    with pytest.raises(InputError, match="intensities differ"):
        write(lazy(), target)


def test_another_version_may_not_finish_a_store(unfinished, cube, monkeypatch):
    monkeypatch.setattr(resuming, "__version__", "99")
    with pytest.raises(InputError, match=r"begun by daskdeconv .*this is 99"):
        write(cube, unfinished)


def test_differences_are_named_by_step():
    old = [{"step": "crop", "low": 1}, {"step": "fit", "snr": 4, "fwhm": None, "fill": np.nan}]
    new = [{"step": "crop", "low": 1.0}, {"step": "fit", "snr": 5, "fwhm": [1, 2], "fill": np.nan}]
    assert list(differences(old, new)) == ["fit.snr was 4 and is now 5", "fit.fwhm was not set and is now [1, 2]"]
    assert list(differences(old, new[1:])) == ['the recipe was ["crop", "fit"] and is now ["fit"]']


def test_overwriting_deletes_only_what_the_package_wrote(cube, target, undisturbed):
    write(cube.rename(x="column"), target, make_job(cube, threshold=1.0))
    (target / "notes.txt").write_bytes(b"mine")
    write(cube, target, overwrite=True)
    assert files_of(target) == undisturbed | {"notes.txt": b"mine"}


def test_nothing_is_deleted_or_written_unless_learning_succeeds(unfinished, cube, tmp_path):
    def learn():
        raise InputError("no peaks")

    before = files_of(unfinished)
    for target in (unfinished, tmp_path / "new.zarr"):
        with pytest.raises(InputError, match="no peaks"):
            write(cube, target, make_job(cube, learn=learn), overwrite=True)
    assert files_of(unfinished) == before
    assert not (tmp_path / "new.zarr").exists()


@pytest.mark.parametrize("held", ["file", "folder", "copy of a result", "file above"])
def test_a_target_that_holds_something_else_is_never_touched(held, cube, target, tmp_path, failed_run):
    if held == "copy of a result":
        open_result(failed_run[0])[["status"]].drop_encoding().to_zarr(target, consolidated=False)
    elif held == "folder":
        target.mkdir()
        (target / "thesis.tex").write_text("mine")
    else:
        target.write_text("mine")
    before = files_of(tmp_path)
    assert not is_result(target)
    with pytest.raises(InputError, match="Choose"):
        write(cube, target / "inside" if held == "file above" else target, overwrite=True)
    assert files_of(tmp_path) == before


@pytest.mark.parametrize("how", ["named", "linked", "inside", "in the graph", "lazily indexed"])
def test_the_source_is_never_overwritten(how, unfinished, tmp_path):
    before, target = files_of(unfinished), unfinished
    cube = xr.open_zarr(unfinished, chunks=None if how == "lazily indexed" else {})["baseline"]
    if how == "linked":
        (target := tmp_path / "link").symlink_to(unfinished)
    source = locate(unfinished) if how in ("named", "linked", "inside") else None
    with pytest.raises(InputError, match="overlaps the source"):
        write(cube, target / "in" if how == "inside" else target, source=source, overwrite=True)
    assert files_of(unfinished) == before


def test_a_newer_format_is_refused(unfinished, cube):
    record = unfinished / "daskdeconv/zarr.json"
    record.write_text(record.read_text().replace('"daskdeconv_format": 3', '"daskdeconv_format": 4'))
    for use in (lambda: open_result(unfinished), lambda: write(cube, unfinished, overwrite=True)):
        with pytest.raises(InputError, match="store format 4"):
            use()


def test_a_run_stops_writing_once_its_lease_is_taken(cube, target):
    def build(learned):
        pixel_map = make_job(cube).build(learned)

        def take_the_lease(block):
            for lease in target.glob("daskdeconv/lease-*"):
                lease.unlink(missing_ok=True)
            return pixel_map.function(block)

        return replace(pixel_map, function=take_the_lease)

    with pytest.raises(BlocksFailedError, match="has lost its store"):
        write(cube, target, make_job(cube, threshold=1.0, build=build))
    assert not (target / "peaks/c").exists()


def test_a_run_cut_short_between_any_two_objects_is_finished_by_the_next(target, tmp_path, monkeypatch):
    cube, lock, states = make_cube((4,), 20_000, ["spectrum"]), threading.Lock(), []
    write(cube, target, make_job(cube, threshold=1.0))
    old = files_of(target)

    def then_remember(change):
        def changing(*arguments):
            with lock:
                change(*arguments)
                states.append(files_of(target))

        return changing

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", then_remember(Path.replace))
        patch.setattr(store_objects.Objects, "_delete", then_remember(store_objects.Objects._delete))
        write(cube, target, overwrite=True)
    states = [state for state in states if not old.items() <= state.items()]
    distinct = list({tuple(sorted(state.items())): state for state in states}.values())
    assert len(distinct) > 40
    for index, state in enumerate([{"daskdeconv/zarr.json.0.partial": b"{"}, *distinct[:3], *distinct[3::3]]):
        store = tmp_path / str(index)
        for key, content in state.items():
            (store / key).parent.mkdir(parents=True, exist_ok=True)
            (store / key).write_bytes(content)
        write(cube, store)
        assert files_of(store) == states[-1]


def test_a_block_reaches_the_disk_before_its_marker(cube, target, monkeypatch):
    synced, fsync = [], os.fsync

    def note(descriptor):
        fsync(descriptor)
        synced.append(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", note)
    write(cube, target)
    assert {path.stat().st_ino for path in target.rglob("*") if path.is_file()} <= set(synced)


def test_markers_that_outlive_their_run_do_not_count_for_the_next(unfinished, cube, tmp_path, monkeypatch):
    delete = store_objects.Objects._delete
    with monkeypatch.context() as patch:
        patch.setattr(store_objects.Objects, "_delete", lambda self, path: "blocks" in path[-6:] or delete(self, path))
        write(cube, unfinished, make_job(cube, tmp_path), overwrite=True)
    assert solved_pixels(tmp_path) == list(range(120))
