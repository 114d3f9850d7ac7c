"""Two runs on one target."""

import json
import os
import socket
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from daskdeconv.errors import InputError, RunError
from daskdeconv.io.fs.locations import locate
from daskdeconv.runtime.target import lease
from daskdeconv.runtime.target.lease import Lease
from tests.runtime.services import markers, wait_until
from tests.runtime.toy import files_of, make_job, write


def leave_lease(target, **holder):
    (target / "daskdeconv").mkdir(parents=True)
    (target / "daskdeconv/lease-0.partial").write_text(json.dumps({"renewed": time.time()} | holder))


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_second_run_is_refused_and_the_first_is_unharmed(overwrite, client, cube, target, tmp_path, undisturbed):
    (tmp_path / "delay").write_text("0.5")
    with ThreadPoolExecutor() as pool:
        first = pool.submit(write, cube, target, make_job(cube, tmp_path))
        wait_until(lambda: markers(target))
        with pytest.raises(InputError, match="Another run is at work"):
            write(cube, target, overwrite=overwrite)
        (tmp_path / "delay").write_text("0")
        first.result()
    assert files_of(target) == undisturbed


def test_a_run_that_was_overtaken_while_it_learned_changes_nothing(client, cube, target, undisturbed):
    def learn():
        write(cube, target)
        return {"threshold": 1.0}

    with pytest.raises(InputError, match="Another run was at work"):
        write(cube, target, make_job(cube, threshold=1.0, learn=learn))
    assert files_of(target) == undisturbed


def test_a_lease_on_this_machine_ends_with_its_process(target):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as process:
        started = psutil.Process(process.pid).create_time()
        leave_lease(target, host="here", processes=lease._process_table(), pid=process.pid, started=started)
        with pytest.raises(InputError, match=f"process {process.pid} on"):
            Lease(locate(target), pytest.fail).check_free()
        process.kill()
    Lease(locate(target), pytest.fail).check_free()


@pytest.mark.parametrize("clock_error", [-3600, 0, 3600])
def test_a_lease_from_a_container_with_this_host_name_counts_while_it_is_renewed(clock_error, target, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.05)
    leave_lease(target, host=socket.gethostname(), processes="its own", pid=os.getpid(), started=0)
    notes = []
    with Lease(locate(target), notes.append).held():
        assert "Waiting up to 0.15 s" in notes[0]
        assert not (target / "daskdeconv/lease-0.partial").exists()
        monkeypatch.setattr(lease, "_MISSED_RENEWALS", 1000)
        monkeypatch.setattr(lease, "_process_table", lambda: uuid.uuid4().hex)
        monkeypatch.setattr(time, "time", lambda now=time.time: now() + clock_error)
        with pytest.raises(InputError, match="Another run is at work"):
            Lease(locate(target), notes.append).check_free()


def test_nothing_is_written_or_deleted_once_the_lease_has_ended(target):
    own = Lease(locate(target), print)
    with own.held():
        own.guarded.write({"a": b"1"})
    for change in (lambda: own.guarded.write({"a": b"2"}), lambda: own.guarded.delete(["a"])):
        with pytest.raises(RunError, match="has lost its store"):
            change()
    assert files_of(target) == {"a": b"1"}


@pytest.mark.parametrize(("name", "command"), [("peaks.CSV", "export"), ("a.ome.tif", "export"), ("a.html", "report")])
def test_a_target_named_like_a_file_is_refused(name, command, cube, tmp_path):
    with pytest.raises(InputError, match=rf"\.zarr.*{command}"):
        write(cube, tmp_path / name)
    assert not list(tmp_path.iterdir())
