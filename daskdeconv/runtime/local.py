"""A cluster on this machine, sized to the cores and the memory that the process may use."""

import logging
import math
import os
import subprocess
import sys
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

# `dask worker`, which ends when its standard input closes, as that does even if this process is killed.
_WORKER = """
import os, threading
threading.Thread(target=lambda: os.read(0, 1) or os._exit(1), daemon=True).start()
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


def _end(process: subprocess.Popen[bytes]) -> None:
    # Killed outright: a worker keeps nothing that the store lacks, and a block may take long to finish.
    family = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
    process.kill()
    process.communicate()
    for child in family:
        with suppress(psutil.NoSuchProcess):
            child.kill()


def _start_worker(address: str, threads: int) -> subprocess.Popen[bytes]:
    # Not by multiprocessing, which would run the user's script again in every worker.
    command = [sys.executable, "-c", _WORKER, address, f"--nthreads={threads}"]
    command += [f"--host={LOOPBACK}", f"--dashboard-address={LOOPBACK}:0", "--no-dashboard"]
    command += ["--memory-limit=0", "--death-timeout=60"]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "DASK_INTERNAL_INHERIT_CONFIG": dask.config.serialize(dask.config.config),
    }
    streams: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(command, env=environment, start_new_session=True, **streams)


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
            stack.callback(_end, _start_worker(cluster.scheduler_address, count))
        yield client
