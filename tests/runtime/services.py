"""Real dask processes and an S3 server, all on loopback."""

import json
import logging
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

PROJECT = Path(__file__).parents[2]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
SECRET = "dummy-secret-0123456789"


def environment(**changes):
    return os.environ | {"PYTHONPATH": str(PROJECT), "AWS_EC2_METADATA_DISABLED": "true"} | changes


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def markers(store):
    return [path for path in Path(store).glob("daskdeconv/blocks/*/*") if path.name.isdecimal()]


@contextmanager
def closed_port():
    """A loopback port that is ours, and refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


class DaskCluster:
    """A `dask scheduler` and its `dask worker`s, which start in a folder of their own."""

    def __init__(self, folder, *arguments, **variables):
        self.folder, self.file, self.processes, self.variables = folder, folder / "scheduler.json", [], variables
        self.scheduler = self._start("scheduler", "--port", "0", *arguments)
        wait_until(lambda: self.file.exists() and self.file.read_text().rstrip().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]

    def _start(self, program, *arguments, **variables):
        command = [sys.executable, "-m", "dask", program, "--scheduler-file", self.file, *LOOPBACK, *arguments]
        with (self.folder / "log").open("a") as log:
            env = environment(**self.variables | variables)
            self.processes.append(subprocess.Popen(command, cwd=self.folder, env=env, stdout=log, stderr=log))
        return self.processes[-1]

    def add_worker(self, **variables):
        return self._start("worker", "--nthreads", "1", "--no-nanny", **variables)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes:
            process.kill()
            process.wait()


class S3Server:
    """Moto, behind a switch: `fault(method, path)` may return the status and error code to answer with."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto = DomainDispatcherApplication(create_backend_app)
        self._lock = threading.Lock()  # moto's objects are not safe to read from two threads
        self._server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.fault, self.faults = None, 0
        self.endpoint = f"http://127.0.0.1:{self._server.port}"
        self.options = {"key": "dummy-key-id", "secret": SECRET, "endpoint_url": self.endpoint}
        self.variables = {
            "AWS_ACCESS_KEY_ID": "dummy-key-id",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": self.endpoint,
            "FSSPEC_S3_ENDPOINT_URL": self.endpoint,
        }
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.fs.makedirs("lab", exist_ok=True)  # all of moto's servers in a process share their buckets

    def _answer(self, request, respond):
        fault = self.fault
        if not (fault and (refusal := fault(request["REQUEST_METHOD"], request["PATH_INFO"]))):
            with self._lock:
                return list(self._moto(request, respond))
        self.faults += 1
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond(f"{refusal[0]} Refused", [("Content-Type", "application/xml")])
        body = f"<Error><Code>{refusal[1]}</Code><Message>{refusal[1]}</Message></Error>"
        return [] if request["REQUEST_METHOD"] == "HEAD" else [body.encode()]

    def files_of(self, url):
        fs, path = self.fs, url.removeprefix("s3://")
        return {name.removeprefix(f"{path}/"): content for name, content in fs.cat(fs.find(path)).items()}

    @property
    def fs(self):
        import s3fs

        return s3fs.S3FileSystem(**self.options, use_listings_cache=False)

    def close(self):
        self._server.shutdown()
        self._server.server_close()
