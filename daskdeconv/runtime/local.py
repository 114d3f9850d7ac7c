"""A cluster on this machine, sized to the cores and the memory that the process may use."""

import logging
import math
import os
import subprocess
import sys
import tempfile
import threading
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security, Worker
from distributed.system import MEMORY_LIMIT

LOOPBACK = "127.0.0.1"
BYTES_PER_THREAD = 512 * 2**20
THREADS_PER_PROCESS = 4  # the solver frees the GIL, but more threads than this would queue for it elsewhere
JOIN_SECONDS = 120.0

# `dask worker`, which ends with this process, even if that is killed. It must not wait on its standard input for
# that: on Windows, a read that blocks there keeps numpy's libraries from loading.
_WORKER = """
import os, psutil, sys, threading
parent = psutil.Process(int(sys.argv.pop(1)))
threading.Thread(target=lambda: (parent.wait(), os._exit(1)), daemon=True).start()
from distributed.cli.dask_worker import main
main()
"""


class _PromptWorker(Worker):
    """Closes without waiting for the blocks in hand, so that Ctrl-C is prompt."""

    async def close(self, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        options["executor_wait"] = False
        return await super().close(*args, **options)


class FixedCluster(LocalCluster):
    """The cluster that a run starts for itself, which never grows."""


def default_threads() -> int:
    return max(1, min(CPU_COUNT, MEMORY_LIMIT // BYTES_PER_THREAD - 1))


class _WorkerProcess:
    """A further worker, with a warning if it does not serve.

    dask's `LocalCluster` and `Nanny` start theirs by multiprocessing, which would run a user's script again in each,
    unless it has a guard. Its `SubprocessCluster` does not support Windows.
    """

    def __init__(self, cluster: LocalCluster, threads: int) -> None:
        self._cluster = cluster
        self._threads = threads
        self._name = f"local-{uuid.uuid4().hex[:8]}"
        self._is_ending = False
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (`end` closes it)
        self._process = self._start()
        self._watcher = threading.Thread(target=self._watch, name="daskdeconv-worker-watch", daemon=True)
        self._watcher.start()

    def end(self) -> None:
        # Killed outright: a worker keeps nothing that the store lacks, and a block may take long to finish.
        self._is_ending = True
        family: list[psutil.Process] = []
        with suppress(psutil.NoSuchProcess):
            family = psutil.Process(self._process.pid).children(recursive=True) if self._process.poll() is None else []
        self._process.kill()
        for child in family:
            with suppress(psutil.NoSuchProcess):
                child.kill()
        self._watcher.join()
        self._log.close()

    def _start(self) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-c", _WORKER, str(os.getpid()), self._cluster.scheduler_address]
        command += [f"--nthreads={self._threads}", f"--name={self._name}", "--memory-limit=0", "--death-timeout=60"]
        command += [f"--host={LOOPBACK}", f"--dashboard-address={LOOPBACK}:0", "--no-dashboard"]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(sys.path),
            "DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.config),
        }
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": self._log}
        # Each system's way to keep the terminal's Ctrl-C from it.
        new_group = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
        return subprocess.Popen(command, env=environment, start_new_session=True, creationflags=new_group, **streams)

    def _watch(self) -> None:
        try:
            self._process.wait(JOIN_SECONDS)
        except subprocess.TimeoutExpired:
            if self._name not in self._cluster.scheduler.aliases:
                self._warn(f"has not joined after {JOIN_SECONDS:g} s")
        status = self._process.wait()
        if not self._is_ending:
            self._warn(f"has ended with the status {status}{self._last_error()}")

    def _last_error(self) -> str:
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - 2**14, 0))
        lines = self._log.read().decode(errors="replace").splitlines()
        errors = [line.strip() for line in lines if line.strip() and " - INFO - " not in line]
        return f" ({errors[-1][:300]})" if errors else ""

    def _warn(self, fault: str) -> None:
        message = f"A worker process {fault}. The run goes on more slowly, without its share of the cores."
        warnings.warn(message, RuntimeWarning, stacklevel=1)


@contextmanager
def local_client(threads: int) -> Iterator[Client]:
    """A client of a new cluster. Its first worker lives in this process, so work starts at once."""
    processes = math.ceil(threads / THREADS_PER_PROCESS)
    shares = [len(range(first, threads, processes)) for first in range(processes)]
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
        cluster = FixedCluster(
            n_workers=1,
            threads_per_worker=shares[0],
            processes=False,
            worker_class=_PromptWorker,
            protocol="tls://" if Security().require_encryption else "tcp://",  # inproc would look for a public route
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # the process may hold the user's own data, which pausing would never free
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        client = stack.enter_context(Client(cluster))
        for count in shares[1:]:
            stack.callback(_WorkerProcess(cluster, count).end)
        yield client
