"""Web servers that ignore ranges, refuse, throttle or stall."""

import asyncio
import gzip
import io
import pickle
import re
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
import xarray as xr

from daskdeconv import InputError, open_cube
from daskdeconv.io import assembly
from daskdeconv.io.fs import retries, web
from daskdeconv.io.fs.locations import locate
from tests.io.specimens import MZ, profile, read, write_fid, write_imzml, write_mzml, write_text

SOURCES = ["image.imzML", "run.mzML", "a.txt", "A1/fid", "cube.zarr"]


class Handler(SimpleHTTPRequestHandler):
    def send_head(self):
        server = self.server
        server.requests.append((self.command, self.path))
        if status := server.fault(self.path):
            return self.send_error(status)
        asked = server.ranges and re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        is_gzipped = server.gzips(self.headers.get("Accept-Encoding", ""))
        file = server.folder / self.path[1:]
        if not (file.is_file() and (asked or is_gzipped)):
            return super().send_head()
        content = gzip.compress(file.read_bytes(), mtime=0) if is_gzipped else file.read_bytes()
        part = content[int(asked[1]) : int(asked[2]) + 1] if asked else content
        self.send_response(206 if asked else 200)
        self.send_header("Content-Length", len(part))
        if is_gzipped:
            self.send_header("Content-Encoding", "gzip")
        self.end_headers()
        return io.BytesIO(part)

    def copyfile(self, source, target):
        while piece := source.read(1000):
            time.sleep(self.server.pause)
            target.write(piece)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    read(write_imzml(folder)).to_zarr(folder / "cube.zarr", zarr_format=2)
    write_mzml(folder / "run.mzML", [(MZ, profile(i)) for i in range(3)])
    write_text(folder / "a.txt")
    write_fid(folder / "A1", profile(0))
    return folder


@pytest.fixture
def server(folder, monkeypatch):
    monkeypatch.setattr(retries, "back_off", lambda attempt: 0.001)
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        vars(server).update(folder=folder, requests=[], fault=lambda path: None, ranges=False, pause=0)
        server.gzips = lambda accepted: False
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("ranges", [False, True])
def test_a_binary_is_fetched_by_range_or_else_once(ranges, server, folder, monkeypatch):
    monkeypatch.setattr(assembly, "CHUNK_BYTES", 4 * len(MZ))
    server.ranges = ranges
    cube = open_cube(f"{server.url}/image.imzML")
    server.requests.clear()
    xr.testing.assert_equal(pickle.loads(pickle.dumps(cube)).compute(), read(folder / "image.imzML"))
    assert bool(server.requests) == ranges


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("gzips", [lambda accepted: "gzip" in accepted, lambda _: True], ids=["if asked", "always"])
def test_a_server_that_compresses_reads_as_the_disk_does(gzips, source, server, folder):
    server.ranges, server.gzips = True, gzips
    remote, local = read(f"{server.url}/{source}"), read(folder / source)
    xr.testing.assert_equal(remote, local)
    assert source == "cube.zarr" or remote.attrs["source_fingerprint"] == local.attrs["source_fingerprint"]


@pytest.mark.parametrize(
    ("asked", "seconds"),
    [
        ("7", 7),
        ("Sun, 06 Nov 1994 08:49:37 GMT", 37),
        ("Sunday, 06-Nov-94 08:49:37 GMT", 37),
        ("Sun Nov  6 08:49:37 1994", 37),
        ("Sun, 06 Nov 1994 08:00:00 GMT", 0.001),
        ("soon", 0.001),
    ],
)
def test_retry_after_counts_from_the_clock_of_the_server(asked, seconds, server, monkeypatch):
    pauses, sleep, end_headers = [], asyncio.sleep, Handler.end_headers
    monkeypatch.setattr(asyncio, "sleep", lambda pause: pauses.append(pause) or sleep(0))
    monkeypatch.setattr(Handler, "date_time_string", lambda *_: "Sun, 06 Nov 1994 08:49:00 GMT")
    monkeypatch.setattr(Handler, "end_headers", lambda it: it.send_header("Retry-After", asked) or end_headers(it))
    server.fault = lambda path: 503 * (len(server.requests) == 1)
    open_cube(f"{server.url}/a.txt")
    assert max(pauses) == seconds


def test_opening_asks_a_plain_server_for_the_binary_twice(server):
    open_cube(f"{server.url}/image.imzML")
    assert server.requests.count(("GET", "/image.ibd")) == 2  # the first is dropped as soon as it shows no range


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("status", [401, 403, 429, 503])
def test_a_status_is_named(source, status, server, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_CONTACT_SECONDS", 0)
    server.fault = lambda path: status
    with pytest.raises(InputError, match=f"HTTP {status}"):
        open_cube(f"{server.url}/{source}")


@pytest.mark.parametrize(("source", "denied"), [("image.imzML", "ibd"), ("A1/fid", "acqu")])
def test_a_denied_partner_is_not_called_missing(source, denied, server):
    server.fault = lambda path: 403 * (denied in path.lower())
    with pytest.raises(InputError, match=f"{denied} .HTTP 403"):
        open_cube(f"{server.url}/{source}")


@pytest.mark.parametrize("source", SOURCES)
def test_throttling_is_waited_out(source, server, folder):
    server.fault = lambda path: [429, None, 503, None][len(server.requests) % 4]
    xr.testing.assert_equal(read(f"{server.url}/{source}"), read(folder / source))


def test_only_silence_is_timed_out(server, monkeypatch):
    async def timeout():
        async with await web.get_client() as session:
            return session.timeout

    assert asyncio.run(timeout()).total is None
    monkeypatch.setattr(web, "READ_SECONDS", 0.05)
    server.pause = 2
    with pytest.raises(InputError, match="Timeout"):
        open_cube(f"{server.url}/a.txt", storage_options={"skip_instance_cache": True})


@pytest.mark.parametrize("source", ["image.imzML", "cube.zarr"])
def test_each_end_of_a_run_takes_its_own_options(source, server, folder):
    client = {"endpoint_url": server.url, "trust_env": False}
    options = {"key": "a", "secret": "b", "headers": {"X-Lab": "1"}, "client_kwargs": client, "s3": {"anon": True}}
    xr.testing.assert_equal(read(f"{server.url}/{source}", storage_options=options), read(folder / source))
    assert locate(server.url, options).fs.kwargs == {"headers": {"X-Lab": "1"}}
    expected = {"key": "a", "secret": "b", "anon": True, "client_kwargs": {"endpoint_url": server.url}}
    assert locate("s3://lab/a.zarr", options).storage_options == expected


@pytest.mark.parametrize(
    ("url", "options", "meant"),
    [
        ("s3://lab/a", {"endpoint": "x"}, "endpoint_url"),
        ("s3://lab/a", {"client_kwargs": {"region": "x"}}, "region_name"),
        ("http://127.0.0.1/a", {"haeders": {}}, "headers"),
    ],
)
def test_a_misspelt_option_is_named(url, options, meant):
    with pytest.raises(InputError, match=f"no storage option.*Did you mean '{meant}'"):
        locate(url, options)


@pytest.mark.parametrize(
    "fields", [lambda n: {"status_code": n}, lambda n: {"response": {"ResponseMetadata": {"HTTPStatusCode": n}}}]
)
def test_the_throttling_of_azure_and_s3_passes(fields):
    def failure(status):
        wrapper = RuntimeError("Failed to upload block")
        wrapper.__cause__ = type("HttpResponseError", (Exception,), fields(status))()
        return wrapper

    assert [retries.is_transient(failure(status)) for status in (429, 500, 503, 403)] == [True, True, True, False]
