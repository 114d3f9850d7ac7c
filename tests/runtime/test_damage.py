"""Stores that have lost an object, or have a damaged one."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import daskdeconv
from daskdeconv.cli import main
from daskdeconv.errors import InputError
from daskdeconv.io.store.reading import describe_result, open_group, open_result, verify_store
from daskdeconv.runtime.errors import BlocksFailedError
from daskdeconv.runtime.target import resuming
from daskdeconv.simulation.spectra import simulate_spectra
from tests.runtime.toy import files_of, make_cube, make_job, solved_pixels, write

pytestmark = pytest.mark.usefixtures("client")
RELEASES = Path(__file__).parents[1] / "releases"


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[min(len(content) // 3, 40)] ^= 4
    file.write_bytes(content)


HARMS = {
    "lost": Path.unlink,
    "flipped": flip_a_bit,
    "emptied": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-3]),
}


def read_all(store):
    for dataset in (open_result(store), open_group(store, "ions"), open_group(store, "summary")):
        dataset.compute(scheduler="sync")


def objects_of(store):
    return sorted(key for key in files_of(store) if not key.endswith("zarr.json"))


@pytest.fixture
def finished(undisturbed, target):
    for key, content in undisturbed.items():
        (target / key).parent.mkdir(parents=True, exist_ok=True)
        (target / key).write_bytes(content)
    return target


@pytest.mark.parametrize("harm", HARMS)
def test_every_harmed_object_is_refused_by_name(harm, target):
    write(make_cube((2, 2), 50).assign_coords(x=[0, 1], slide=0), target)
    assert verify_store(target) == {"blocks": 1, "checksums": True}
    for key in objects_of(target):
        content = (target / key).read_bytes()
        HARMS[harm](target / key)
        uses = [verify_store] if key.endswith(("/sums", "/learned")) else [verify_store, read_all]
        for use in [*uses, describe_result] if harm == "lost" else uses:
            with pytest.raises(InputError, match=f"{key} is {'lost' if harm == 'lost' else 'damaged'}"):
                use(target)
        (target / key).write_bytes(content)


@pytest.mark.parametrize("key", ["peaks/c/3/0/0", "baseline/c/3/0/0", "noise/c/3/0", "mz/c/0"])
def test_plain_zarr_verifies_the_checksums(key, finished):
    flip_a_bit(finished / key)
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(finished, chunks=None).load()


@pytest.mark.parametrize("key", ["peaks/c/3/0/0", "noise/c/3/0", "ions/height/c/0/0/0", "summary/mean_baseline/c/0"])
def test_an_object_from_another_run_is_refused_by_name_and_made_again(key, finished, cube, undisturbed, tmp_path):
    write(cube * 1.001, tmp_path / "other.zarr")
    shutil.copy(tmp_path / "other.zarr" / key, finished / key)
    for use in (verify_store, read_all):
        with pytest.raises(InputError, match=f"{key} is from another run"):
            use(finished)
    write(cube, finished)
    assert files_of(finished) == undisturbed


@pytest.mark.parametrize("key", ["zarr.json", "ions/zarr.json", "peaks/zarr.json", "daskdeconv/toy/zarr.json"])
def test_no_flipped_bit_changes_metadata_unnoticed(key, finished):
    content = (finished / key).read_bytes()
    rng = np.random.default_rng(0)
    for place in rng.choice(np.flatnonzero(np.frombuffer(content, "u1") > ord(" ")), 12):
        flipped = bytearray(content)
        flipped[place] ^= 1 << rng.integers(8)
        (finished / key).write_bytes(flipped)
        with pytest.raises(InputError, match=r"zarr\.json is damaged"):
            verify_store(finished)


def test_a_user_may_add_attributes(finished):
    zarr.open_group(finished).attrs["stain"] = "H&E"
    verify_store(finished)
    assert open_result(finished).attrs["stain"] == "H&E"


def test_an_object_that_is_lost_after_opening_is_refused(finished):
    result = open_result(finished)
    (finished / "peaks/c/3/0/0").unlink()
    assert result["peaks"][4, 2:5, ::7].notnull().all()
    with pytest.raises(InputError, match="peaks/c/3/0/0 is lost"):
        result["peaks"][[5, 3], 2].compute()


@pytest.mark.parametrize(
    ("key", "old", "new"),
    [
        ("daskdeconv/zarr.json", "9.0", "8.0"),
        ("daskdeconv/zarr.json", "{", "["),
        ("zarr.json", '"chunk_grid"', '"chunk_grit"'),
        ("noise/zarr.json", "float32", "float64"),
    ],
)
def test_damaged_metadata_is_named(key, old, new, finished):
    (finished / key).write_text((finished / key).read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"{key}.* is damaged"):
        verify_store(finished)


@pytest.mark.parametrize(
    ("harms", "solved"),
    [
        ({"peaks/c/3/0/0": "lost", "ions/height/c/5/0/0": "flipped"}, [*range(30, 40), *range(50, 60)]),
        ({"mz/c/0": "flipped", "noise/zarr.json": "lost"}, []),
        ({"zarr.json": "lost", "status/c/0/0": "cut"}, range(10)),
        ({"summary/mean_spectrum/c/0": "lost"}, []),
        ({"daskdeconv/toy/sums": "flipped"}, range(120)),
        ({"daskdeconv/toy/signatures": "lost"}, range(120)),
    ],
)
def test_a_run_makes_again_only_what_is_lost(harms, solved, finished, cube, undisturbed, tmp_path):
    for key, harm in harms.items():
        HARMS[harm](finished / key)
    write(cube, finished, make_job(cube, tmp_path, learn=lambda: pytest.fail("learned twice")))
    assert solved_pixels(tmp_path) == list(solved)
    assert files_of(finished) == undisturbed


def test_an_unfinished_store_that_lost_a_written_block(cube, target, tmp_path, undisturbed):
    (tmp_path / "fail").write_text("34")
    with pytest.raises(BlocksFailedError):
        write(cube, target, make_job(cube, tmp_path))
    assert open_result(target)["peaks"][3].isnull().all()
    (target / "peaks/c/1/0/0").unlink()
    with pytest.raises(InputError, match="peaks/c/1/0/0 is lost"):
        open_result(target)
    write(cube, target)
    assert files_of(target) == undisturbed


def test_another_version_does_not_mend_a_store(finished, cube, monkeypatch):
    monkeypatch.setattr(resuming, "__version__", "99")
    (finished / "peaks/c/3/0/0").unlink()
    with pytest.raises(InputError, match=r"peaks/c/3/0/0 is lost.*--overwrite"):
        write(cube, finished)


@pytest.mark.parametrize(
    ("cubes", "names"),
    [
        (False, ["table_mz", "table_area", "n_peaks", "status", "x", "mz"]),
        (True, ["peaks", "peak_fwhm"]),
    ],
)
def test_the_table_of_a_store_that_xarray_opened_shows_a_loss(cubes, names, target):
    scene = simulate_spectra(0, spectra=3, channels=1000, peaks=5)
    cube = xr.DataArray(scene.intensity, {"x": [0, 1, 2], "mz": scene.mz})
    daskdeconv.run(cube, target, fwhm=scene.fwhm[[0, -1]], cubes=cubes, progress=False)
    whole = daskdeconv.peak_table(xr.open_zarr(target)).compute()
    for name in names:
        shutil.move(target / name / "c", target / "away")
        with pytest.raises(InputError, match=f"lost.* {name}"):
            daskdeconv.peak_table(xr.open_zarr(target)).compute()
        shutil.move(target / "away", target / name / "c")
    assert daskdeconv.peak_table(xr.open_zarr(target)).compute().equals(whole)


@pytest.mark.parametrize("harm", ["lost", "flipped"])
@pytest.mark.parametrize("key", ["intensity/c/0/0/0", "x/c/0"])
def test_a_converted_cube_is_checked(harm, key, target):
    daskdeconv.convert(make_cube((2, 2), 50), target, progress=False)
    HARMS[harm](target / key)
    with pytest.raises(InputError, match=f"{key} is"):
        daskdeconv.open_cube(target).compute()


def test_format_1_is_checked_as_far_as_it_can_be(tmp_path):
    with zipfile.ZipFile(RELEASES / "stores-1.zip") as archive:
        archive.extractall(tmp_path)
    store = tmp_path / "result.zarr"
    assert verify_store(store) == {"blocks": 1, "checksums": False}
    for key in objects_of(store):
        content = (store / key).read_bytes()
        for harm in ("lost", "cut"):
            HARMS[harm](store / key)
            with pytest.raises(InputError, match=f"{key} is"):
                verify_store(store)
            (store / key).write_bytes(content)
    (store / "peaks/c/0/0/0").unlink()
    with pytest.raises(InputError, match="peaks/c/0/0/0 is lost"):
        daskdeconv.export(store, tmp_path / "peaks.csv")


def test_a_finished_store_of_format_1_is_left_as_it_is(tmp_path):
    with zipfile.ZipFile(RELEASES / "stores-1.zip") as archive:
        archive.extractall(tmp_path)
    store = tmp_path / "result.zarr"
    before = files_of(store)
    result = daskdeconv.run(tmp_path / "cube.zarr", store, fwhm=1.0, ion_images=True, progress=False)
    assert result.attrs["daskdeconv_format"] == 1
    assert files_of(store) == before


def test_a_folder_that_was_moved_and_linked_is_not_lost(finished, tmp_path):
    (finished / "baseline").rename(tmp_path / "elsewhere")
    (finished / "baseline").symlink_to(tmp_path / "elsewhere")
    assert open_result(finished)["baseline"].notnull().all()


def test_info_verifies_a_store(finished):
    outcome = CliRunner().invoke(main, ["info", "--verify", "--json", str(finished)])
    assert json.loads(outcome.stdout)["verified"] == {"blocks": 12, "checksums": True}
    flip_a_bit(finished / "baseline/c/7/0/0")
    outcome = CliRunner().invoke(main, ["info", "--verify", str(finished)])
    assert outcome.exit_code == 2
    assert "baseline/c/7/0/0 is damaged" in outcome.stderr
