"""Runs against an S3 server on loopback."""

import itertools
import json
import time
from dataclasses import replace
from functools import partial

import pytest
import xarray as xr
from distributed import Client

from daskdeconv.errors import InputError
from daskdeconv.io.store.reading import describe_result
from daskdeconv.runtime.blocks import dispatch
from daskdeconv.runtime.errors import BlocksFailedError
from tests.runtime.services import SECRET, wait_until
from tests.runtime.toy import make_cube, make_job, solved_pixels, write

pytestmark = pytest.mark.usefixtures("client")
NUMBERS = itertools.count()


@pytest.fixture
def url():
    return f"s3://lab/results/{next(NUMBERS)}.zarr"


@pytest.fixture
def options(s3):
    """Without botocore's own retries, which would hide ours."""
    return s3.options | {"config_kwargs": {"retries": {"total_max_attempts": 1}}}


def for_a_while(seconds, refusal, starts):
    """A fault that begins at the first request that `starts` picks, and then hits every request."""
    began = []

    def fault(method, path):
        if not began and starts(method, path):
            began.append(time.monotonic())
        return refusal if began and time.monotonic() < began[0] + seconds else None

    return fault


def test_s3_answering_503_for_a_while_changes_nothing(s3, url, options, cube, tmp_path, undisturbed):
    s3.fault = for_a_while(2, (503, "ServiceUnavailable"), lambda method, path: "/peaks/c/3" in path)
    write(cube, url, make_job(cube, tmp_path), storage_options=options)
    assert s3.faults >= 4
    assert s3.files_of(url) == undisturbed
    assert solved_pixels(tmp_path) == list(range(120))


def test_a_source_answering_503_for_a_while_is_waited_for(s3, url, options, cube, target):
    cube.chunk(y=1).to_dataset(name="intensity").to_zarr(url, storage_options=options, zarr_format=2)
    source = xr.open_zarr(url, storage_options=options)["intensity"]
    s3.fault = for_a_while(2.5, (503, "ServiceUnavailable"), lambda method, path: path.endswith("/intensity/3.0.0"))
    xr.testing.assert_equal(write(source, target)["baseline"], (cube / 4).rename("baseline"))
    assert s3.faults >= 4


def test_a_bucket_that_stops_taking_writes_ends_the_run_early(s3, url, options, cube, undisturbed, monkeypatch, caplog):
    monkeypatch.setattr(dispatch, "REFUSALS", 2)
    denied = for_a_while(1000, (403, "AccessDenied"), lambda method, path: "/peaks/c/3" in path)
    s3.fault = lambda method, path: method == "PUT" and denied(method, path)
    with pytest.raises(BlocksFailedError, match=r"^[2-7] of 12 blocks(.|\n)*cannot write: PermissionError") as raised:
        write(cube, url, storage_options=options)
    assert SECRET not in str(raised.value) + caplog.text
    assert describe_result(url, storage_options=options)["blocks_pending"] >= 8
    s3.fault = None
    write(cube, url, storage_options=options)
    assert s3.files_of(url) == undisturbed


def test_uploads_that_keep_failing_end_with_their_run(s3, url, cube, undisturbed, monkeypatch):
    """The uploads of the first run are tried again by its S3 client, and work once the second run has ended."""
    first = {"run": True, "tries": 0}

    def fault(method, path):
        if method == "PUT" and "/peaks/c/" in path and first["run"]:
            first["tries"] += 1
            return 503, "ServiceUnavailable"
        return None

    def interrupt_once_they_fail(*_):
        if first["tries"]:
            raise KeyboardInterrupt

    s3.fault = fault
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("daskdeconv.runtime.progress.Reporter.advance", interrupt_once_they_fail)
        write(cube, url, make_job(cube, threshold=1.0), storage_options=s3.options)
    count_tasks = partial(Client.current().run, lambda dask_worker: len(dask_worker.state.all_running_tasks))
    wait_until(lambda: not any(count_tasks().values()), 10)
    first["run"] = False
    write(cube, url, storage_options=s3.options, overwrite=True)
    assert s3.files_of(url) == undisturbed


def test_overwriting_leaves_the_neighbours_of_a_prefix(s3, url, options):
    cube = make_cube((2, 2))
    s3.fs.pipe({f"{url}2/peaks/c/0": b"mine", f"{url}.txt": b"mine"})
    write(cube, url, storage_options=options)
    s3.fs.pipe(f"{url}/peaks.csv", b"mine")
    result = write(cube, url, make_job(cube, omit=["peaks"]), storage_options=options, overwrite=True)
    assert "peaks" not in result
    assert [key for key in s3.files_of(url) if key.startswith("peaks")] == ["peaks.csv"]
    assert s3.fs.cat(f"{url}2/peaks/c/0") == s3.fs.cat(f"{url}.txt") == b"mine"
    with pytest.raises(InputError, match="did not write"):
        write(cube, f"{url}2", storage_options=options, overwrite=True)


def test_a_source_in_the_bucket_is_never_overwritten(s3, url, options):
    result = write(make_cube((2, 2)), url, storage_options=options)
    with pytest.raises(InputError, match="overlaps the source"):
        write(result["baseline"], url, storage_options=options, overwrite=True)


@pytest.mark.parametrize(
    ("bucket", "methods", "cause"),
    [
        ("missing", (), "bucket .* does not exist"),
        ("lab", ("GET", "HEAD"), "PermissionError"),
        ("lab", ("PUT",), "Cannot write"),
    ],
)
def test_a_missing_or_denied_bucket_fails_at_once(bucket, methods, cause, s3, options, cube):
    denied = []
    s3.fault = lambda method, path: method in methods and (denied.append((method, path)) or (403, "AccessDenied"))
    with pytest.raises(InputError, match=cause):
        write(cube, f"s3://{bucket}/refused.zarr", storage_options=options)
    assert len(denied) <= 2, denied


def test_no_credential_reaches_the_store_a_message_or_a_log(s3, url, options, shared_cluster, capsys):
    def build(learned):
        def leak(block):
            raise ValueError(f"signed with {SECRET}")

        return replace(make_job(cube).build(learned), function=leak)

    cube = make_cube((2, 2))
    with pytest.raises(BlocksFailedError, match=r"signed with \*\*\*") as raised:
        job = make_job(cube, build=build)
        write(cube, url, job, storage_options=options, scheduler=shared_cluster.address, progress=True)
    shown = [str(raised.value), *capsys.readouterr(), (shared_cluster.folder / "log").read_text()]
    assert SECRET not in "".join(shown) + str(s3.files_of(url))


@pytest.mark.parametrize("denied", ["*", "peaks/*"])
def test_overwriting_is_refused_where_deleting_is_denied(denied, s3, options):
    bucket = f"kept{next(NUMBERS)}"
    s3.fs.makedirs(bucket)
    rule = {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject"}
    policy = {"Version": "2012-10-17", "Statement": [rule | {"Resource": f"arn:aws:s3:::{bucket}/r.zarr/{denied}"}]}
    s3.fs.call_s3("put_bucket_policy", Bucket=bucket, Policy=json.dumps(policy))
    cube = make_cube((2, 2))
    url = f"s3://{bucket}/r.zarr"
    first = write(cube, url, storage_options=options).compute()
    with pytest.raises(InputError, match="deleting there is not allowed"):
        write(cube, url, make_job(cube, threshold=1.0), storage_options=options, overwrite=True)
    if denied == "*":
        xr.testing.assert_identical(write(cube, url, storage_options=options).compute(), first)


def test_a_lost_object_in_a_bucket_is_named_and_made_again(s3, url, options):
    cube = make_cube((2, 2))
    result = write(cube, url, storage_options=options)
    whole = s3.files_of(url)
    s3.fs.rm(f"{url}/peaks/c/0/0/0")
    for use in (result.compute, lambda: describe_result(url, storage_options=options)):
        with pytest.raises(InputError, match="peaks/c/0/0/0 is lost"):
            use()
    write(cube, url, storage_options=options)
    assert s3.files_of(url) == whole
