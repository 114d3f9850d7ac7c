import json
import shutil
import threading
import traceback
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import s3fs
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv import InputError, open_cube
from daskdeconv.io import assembly, fingerprint
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.fs.ranges import read_ranges
from tests.io.specimens import MZ, profile, read, write_fid, write_imzml, write_mzml, write_text
from tests.runtime.services import SECRET, S3Server

SOURCES = ["image/image.imzML", "cube.zarr", "run.mzML", "plate/1.txt", "bruker/A1/fid"]
FOLDERS = ["image", "plate", "plate/*.txt", "bruker"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("day")
    image = write_imzml(folder / "image", pixels=[(x, y) for y in range(20) for x in range(20)])
    read(image).to_zarr(folder / "cube.zarr", zarr_format=2)
    write_mzml(folder / "run.mzML", [(MZ, profile(i)) for i in range(3)])
    for i in range(2):
        write_text(folder / f"plate/{i}.txt", MZ, profile(i))
        write_fid(folder / f"bruker/A{i}", profile(i))
    return folder


@pytest.fixture(scope="module")
def s3(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = S3Server()
        server.fs.put(f"{folder}/", "lab/day", recursive=True)
        yield server
        server.close()


@pytest.fixture(scope="module")
def web(folder):
    """A plain web server, which ignores ranges."""
    handler = type("Quiet", (SimpleHTTPRequestHandler,), {"log_message": lambda *_: None})
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def assert_alike(remote, local):
    xr.testing.assert_equal(remote, local)
    assert remote.attrs["name"] == local.attrs["name"]
    assert SECRET not in json.dumps(remote.attrs)


@pytest.mark.parametrize("source", SOURCES + FOLDERS)
def test_s3_reads_as_the_disk_does(source, folder, s3):
    assert_alike(read(f"s3://lab/day/{source}", storage_options=s3.options), read(folder / source))


@pytest.mark.parametrize("source", SOURCES)
def test_a_web_server_reads_as_the_disk_does(source, folder, web):
    query = "" if source.endswith(".zarr") else f"?token={SECRET}"
    assert_alike(read(f"{web}/{source}{query}"), read(folder / source))


@pytest.mark.parametrize("source", SOURCES + FOLDERS)
def test_an_archive_reads_as_the_disk_does(source, folder, tmp_path):
    archive = shutil.make_archive(tmp_path / "day", "zip", folder)
    assert_alike(read(f"zip://{source}::{archive}"), read(folder / source))


@pytest.mark.parametrize("source", ["image", "plate"])
def test_links_are_followed(source, folder, tmp_path):
    (tmp_path / "files").mkdir()
    for file in (folder / source).iterdir():
        (tmp_path / "files" / file.name).symlink_to(file)
    (tmp_path / source).symlink_to(tmp_path / "files")
    assert_alike(read(tmp_path / source), read(folder / source))


def test_a_block_is_one_request_and_opening_reads_little(folder, s3, monkeypatch):
    requests, real = [], s3fs.S3FileSystem._cat_file

    async def counted(self, path, *args, **options):
        content = await real(self, path, *args, **options)
        requests.extend([len(content)] * path.endswith(".ibd"))
        return content

    monkeypatch.setattr(s3fs.S3FileSystem, "_cat_file", counted)
    monkeypatch.setattr(fingerprint, "WHOLE_REMOTE_BYTES", 0)  # as for an image of a real size
    monkeypatch.setattr(assembly, "CHUNK_BYTES", 40 * 4 * len(MZ))
    cube = open_cube("s3://lab/day/image/image.imzML", storage_options=s3.options)
    assert 0 < sum(requests) < (folder / "image/image.ibd").stat().st_size / 20
    requests.clear()
    cube.sel(y=10).compute()
    assert sorted(requests) == [8 * len(MZ), 40 * 4 * len(MZ)]


def test_a_changed_object_changes_the_fingerprint(folder, s3):
    def current():
        return open_cube("s3://lab/copy/image.imzML", storage_options=s3.options).attrs["source_fingerprint"]

    s3.fs.put(f"{folder}/image/", "lab/copy", recursive=True)
    before = current()
    content = bytearray((folder / "image/image.ibd").read_bytes())
    s3.fs.pipe("lab/copy/image.ibd", bytes(content))
    assert current() == before
    content[123_456] ^= 1
    s3.fs.pipe("lab/copy/image.ibd", bytes(content))
    assert current() != before


@pytest.mark.parametrize("whole", [0, 2**20])
def test_an_upload_in_parts_keeps_the_fingerprint(whole, folder, s3, monkeypatch):
    def state():
        cube = open_cube("s3://lab/parts/image.imzML", storage_options=s3.options)
        return s3.fs.info("lab/parts/image.ibd", refresh=True)["ETag"], cube.attrs["source_fingerprint"]

    monkeypatch.setattr(fingerprint, "WHOLE_REMOTE_BYTES", whole)
    s3.fs.put(f"{folder}/image/", "lab/parts", recursive=True)
    before = state()
    s3.fs.merge("lab/parts/image.ibd", ["lab/day/image/image.ibd"])
    after = state()
    assert after[0] != before[0] and after[1] == before[1]


@pytest.mark.parametrize("source", ["image/image.imzML", "cube.zarr", "plate"])
def test_a_refusal_names_the_cause_and_no_secret(source, s3, web, monkeypatch):
    with pytest.raises(InputError, match="does not exist"):
        open_cube(f"s3://no-bucket/{source}", storage_options=s3.options)
    url = f"{web}/none/{source}?token={SECRET}"
    with pytest.raises(InputError, match="does not exist") as caught:
        open_cube(url)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    monkeypatch.setattr(s3, "fault", lambda *_: (403, "AccessDenied"))
    with pytest.raises(InputError, match=r"PermissionError.*credentials"):
        open_cube(f"s3://lab/day/{source}", storage_options=s3.options)


@given(st.lists(st.tuples(st.integers(0, 300_000), st.integers(1, 5000))))
def test_merged_ranges_equal_slices(folder, pieces):
    file = folder / "image/image.ibd"
    offsets, sizes = np.array(pieces, np.int64).reshape(-1, 2).T
    content = file.read_bytes()
    assert read_ranges(locate(file), offsets, sizes) == [content[at : at + size] for at, size in pieces]
