"""Runs from S3 to S3 on three hosts, which are network namespaces. Only `make test-hosts` runs these.

The first host has the scheduler, the client and the S3 server, and each of the others a worker.
"""

import itertools
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import s3fs

import daskdeconv
from tests.runtime.services import environment, wait_until
from tests.runtime.test_command import image_and_result
from tests.runtime.toy import files_of

pytestmark = pytest.mark.timeout(900)
NETWORK = "10.77.0"
ENDPOINT = f"http://{NETWORK}.1:9000"
SCHEDULER = f"tcp://{NETWORK}.1:8786"
SOURCE = "s3://lab/tissue.imzML"
VARIABLES = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "FSSPEC_S3_ENDPOINT_URL": ENDPOINT,
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "20s",
}
NUMBERS = itertools.count()


class Host:
    def __init__(self, number, stack):
        self.address = f"{NETWORK}.{number}"
        self._stack = stack
        holder = self._keep(subprocess.Popen(["unshare", "--net", "--uts", "sleep", "3600"]))
        wait_until(lambda: Path(f"/proc/{holder.pid}/comm").read_text() == "sleep\n")
        self._enter = ["nsenter", f"--target={holder.pid}", "--net", "--uts"]
        shell(f"ip link add v{number} type veth peer name eth0 netns {holder.pid}; ip link set v{number} master hub up")
        self.shell(f"hostname h{number}; ip link set lo up; ip address add {self.address}/24 dev eth0")
        self.shell("ip link set eth0 up")

    def _keep(self, process):
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def shell(self, line):
        shell(line, *self._enter)

    def python(self, *arguments, before=(), output=subprocess.DEVNULL):
        command = [*self._enter, *before, sys.executable, *arguments]
        env = environment(**VARIABLES)
        return self._keep(subprocess.Popen(command, env=env, stdout=output, stderr=output, text=True))

    def dask(self, *arguments):
        binding = ("--host", self.address, "--dashboard-address", "127.0.0.1:0", "--no-dashboard")
        return self.python("-m", "dask", *arguments, *binding)

    def run(self, target, *flags):
        return self.python("-m", "daskdeconv", "run", SOURCE, target, *flags, output=subprocess.PIPE)

    @contextmanager
    def with_rule(self, rule):
        self.shell("nft add table inet fault; nft add chain inet fault out '{ type filter hook output priority 0; }'")
        self.shell(f"nft add rule inet fault out {rule}")
        try:
            yield
        finally:
            self.shell("nft delete table inet fault")


def shell(line, *before):
    subprocess.run([*before, "sh", "-ec", line], check=True)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((f"{NETWORK}.1", port)) == 0


@pytest.fixture(scope="module")
def hosts():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run these with: make test-hosts"
    shell(f"ip link set lo up; ip link add hub type bridge; ip address add {NETWORK}.9/24 dev hub; ip link set hub up")
    with ExitStack() as stack:
        hosts = [Host(number, stack) for number in (1, 2, 3)]
        hosts[0].python("-m", "moto.server", "--host", hosts[0].address, "--port", "9000")
        hosts[0].dask("scheduler", "--port", "8786")
        for host in hosts[1:]:
            host.dask("worker", SCHEDULER, "--nthreads", "1")
        wait_until(lambda: is_listening(9000) and is_listening(8786))
        yield hosts


@pytest.fixture(scope="module")
def image(hosts, tmp_path_factory):
    return image_and_result(tmp_path_factory.mktemp("image"), (36, 50))


@pytest.fixture(scope="module")
def bucket(image):
    fs = s3fs.S3FileSystem(key="dummy", secret="dummy", endpoint_url=ENDPOINT, use_listings_cache=False)
    fs.mkdir("lab")
    for file in (image[0], image[0].with_suffix(".ibd")):
        fs.put_file(str(file), f"lab/{file.name}")
    return fs


@pytest.fixture
def target():
    return f"s3://lab/{next(NUMBERS)}.zarr"


def values_in(files):
    """The record has the source's fingerprint, which in a bucket is made from samples."""
    return {key: content for key, content in files.items() if key != "daskdeconv/zarr.json"}


def stored(bucket, target):
    root = target.removeprefix("s3://")
    return values_in({key.removeprefix(f"{root}/"): content for key, content in bucket.cat(bucket.find(root)).items()})


def ended(run):
    message = run.communicate(timeout=600)[1]
    return run.returncode, message


def test_the_store_is_the_local_one_even_if_a_worker_is_cut_off(hosts, image, bucket, target):
    run = hosts[0].run(target, "--scheduler", SCHEDULER)
    wait_until(lambda: bucket.find(f"{target}/status/c") or run.poll() is not None, 300)
    with hosts[2].with_rule(f"ip daddr {hosts[0].address} drop"):
        code, message = ended(run)
    assert code == 0, message
    assert stored(bucket, target) == values_in(image[1])


def test_a_stopped_run_spares_the_next_result(hosts, image, bucket, target, tmp_path):
    hosts[2].dask("worker", SCHEDULER, "--nthreads", "1")
    with hosts[1].with_rule("tcp dport 9000 meta length gt 1400 reject with tcp reset"):
        run = hosts[0].run(target, "--scheduler", SCHEDULER)
        wait_until(lambda: bucket.find(f"{target}/status/c") or run.poll() is not None, 300)
        run.send_signal(signal.SIGKILL)
        code, message = ended(hosts[0].run(target, "--overwrite", "--snr=50", "--workers=2"))
        assert code == 0, message
    time.sleep(30)  # in which the uploads of the first run would now work
    daskdeconv.run(image[0], tmp_path / "local.zarr", snr=50, progress=False)
    assert stored(bucket, target) == values_in(files_of(tmp_path / "local.zarr"))


LATE_CLOCK = """
import runpy, time
time.time = lambda now=time.time: now() + 3600
runpy.run_module("daskdeconv", run_name="__main__")
"""


def test_a_second_run_is_refused_from_a_container_with_the_same_name_and_another_clock(hosts, image, bucket, target):
    no_uploads = "tcp dport 9000 meta length gt 1400 drop"
    with hosts[1].with_rule(no_uploads), hosts[2].with_rule(no_uploads):
        first = hosts[0].run(target, "--scheduler", SCHEDULER)
        wait_until(lambda: bucket.exists(f"{target}/zarr.json") or first.poll() is not None, 300)
        container = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
        words = ["-c", LATE_CLOCK, "run", SOURCE, target, "--overwrite"]
        code, message = ended(hosts[0].python(*words, before=container, output=subprocess.PIPE))
    assert code == 2, message
    assert "Waiting up to 15 s" in message
    assert "Another run is at work" in message
    code, message = ended(first)
    assert code == 0, message
    assert stored(bucket, target) == values_in(image[1])
