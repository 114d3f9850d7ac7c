"""Two runs on one target."""

import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from daskdeconv.errors import InputError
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
        leave_lease(
            target, host=socket.gethostname(), pid=process.pid, started=psutil.Process(process.pid).create_time()
        )
        with pytest.raises(InputError, match=f"process {process.pid} on"):
            Lease(locate(target)).check_free()
        process.kill()
    Lease(locate(target)).check_free()


def test_a_lease_on_another_machine_counts_while_it_is_renewed(target, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.05)
    leave_lease(target, host="elsewhere", pid=1, started=0)
    with Lease(locate(target)).held():
        monkeypatch.setattr(lease, "_MISSED_RENEWALS", 1000)
        (target / "daskdeconv/lease-0.partial").unlink()
        hosts = map("host-{}".format, range(10**6))
        monkeypatch.setattr(lease, "socket", type("Socket", (), {"gethostname": lambda: next(hosts)}))
        with pytest.raises(InputError, match="Another run is at work"):
            Lease(locate(target)).check_free()


@pytest.mark.parametrize(("name", "command"), [("peaks.CSV", "export"), ("a.ome.tif", "export"), ("a.html", "report")])
def test_a_target_named_like_a_file_is_refused(name, command, cube, tmp_path):
    with pytest.raises(InputError, match=rf"\.zarr.*{command}"):
        write(cube, tmp_path / name)
    assert not list(tmp_path.iterdir())
