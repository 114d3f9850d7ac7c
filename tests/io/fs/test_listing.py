"""Folders that were made in a console, and rights that cover only a prefix, on S3 and on Google Cloud Storage."""

import pytest
import xarray as xr

from daskdeconv import InputError, convert, open_cube
from daskdeconv.io.fs.listing import check_reachable, details_of, files_below, missing_if_unlisted, names_in
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.fs.retries import retry
from daskdeconv.io.fs.write_whole import written_whole
from tests.io.fs.buckets import GoogleBucket, S3Bucket
from tests.io.specimens import MZ, profile, read, write_imzml, write_text


@pytest.fixture(scope="module", params=[S3Bucket, GoogleBucket])
def bucket(request):
    with pytest.MonkeyPatch.context() as patch:  # or the clients would ask their providers about this machine
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_GCE_CHECK", "true")
        patch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
        bucket = request.param()
        bucket.at = lambda key: locate(f"{bucket.url}/{key}", bucket.options)
        yield bucket
        bucket.close()


@pytest.mark.parametrize("allowed", ["", "me/", "me/new/"])
@pytest.mark.parametrize("placeholders", [{}, {"me/": b"", "me/new/": b""}])
def test_a_new_folder_is_empty(bucket, allowed, placeholders):
    bucket.reset(placeholders | {"me/newer/a": b"1"})
    bucket.allowed = allowed
    folder = bucket.at("me/new")
    check_reachable(folder)
    assert names_in(folder) == [] and files_below(folder) == {}
    with pytest.raises(FileNotFoundError), missing_if_unlisted(folder / "in/a"):
        folder.fs.cat_file((folder / "in/a").path)


@pytest.mark.parametrize("allowed", ["", "me/"])
def test_a_folder_holds_its_files_and_not_its_placeholder(bucket, allowed):
    bucket.reset({"me/": b"", "me/a": b"", "me/in/": b"", "me/in/me": b"12", "me/void/": b""})
    bucket.allowed = allowed
    assert names_in(bucket.at("me")) == ["a", "in", "void"]
    assert names_in(bucket.at("me/a")) == ["a"]
    assert sorted(files_below(bucket.at("me"))) == ["shelf/me/a", "shelf/me/in/me"]
    assert [details_of(bucket.at(key))["type"] for key in ("me", "me/in", "me/a")] == ["directory", "directory", "file"]
    with pytest.raises(FileNotFoundError):
        details_of(bucket.at("me/b"))


@pytest.mark.parametrize("key", ["you", "you/a", "you/b"])
def test_what_is_forbidden_is_neither_empty_nor_missing(bucket, key):
    bucket.reset({"you/a": b"1"})
    bucket.allowed = "me/"
    place = bucket.at(key)
    for ask in (names_in, files_below, details_of, lambda _: retry(lambda: place.fs.pipe_file(place.path, b""))):
        with pytest.raises(PermissionError):
            ask(place)
    with pytest.raises(InputError, match=r"PermissionError.*credentials"):
        open_cube(place)


def test_a_missing_bucket_is_named(bucket):
    bucket.reset({})
    with pytest.raises(InputError, match=r"bucket of .* does not exist"):
        check_reachable(locate(f"{bucket.url}s/r.zarr", bucket.options))


@pytest.mark.parametrize("source", ["image", "plate", "cube.zarr"])
def test_a_source_reads_with_rights_on_its_own_prefix(bucket, source, tmp_path):
    read(write_imzml(tmp_path / "image")).to_zarr(tmp_path / "cube.zarr", zarr_format=2)
    for spot in range(2):
        write_text(tmp_path / f"plate/run.txt/{spot}.txt", MZ, profile(spot))
    inside = {path: path.relative_to(tmp_path).as_posix() for path in (tmp_path / source).rglob("*")}
    files = {key: path.read_bytes() for path, key in inside.items() if path.is_file()}
    bucket.reset(files | {f"{key.rpartition('/')[0]}/": b"" for key in files})
    bucket.allowed = f"{source}/"
    remote = read(bucket.at(source))
    xr.testing.assert_equal(remote, read(tmp_path / source))
    assert not remote.attrs["assumptions"]


def test_a_store_is_written_and_replaced_in_a_folder_from_the_console_with_rights_on_it_alone(bucket, tmp_path):
    bucket.reset({"me/": b"", "me/r.zarr/": b""})
    bucket.allowed = "me/r.zarr/"
    options = {"storage_options": bucket.options, "workers": 1, "progress": False}
    for number in range(2):
        source = write_text(tmp_path / "a.txt", MZ, profile(number))
        stored = convert(source, f"{bucket.url}/me/r.zarr", overwrite=bool(number), **options)
        assert stored["intensity"].values.tolist() == profile(number).tolist()


def test_a_file_is_written_with_rights_on_its_folder(bucket):
    bucket.reset({})
    bucket.allowed = "me/"
    target = bucket.at("me/peaks.csv")
    with written_whole(target) as (draft,):
        draft.write_bytes(b"mz")
    assert names_in(target.parent) == ["peaks.csv"] and target.read_start(9) == b"mz"
