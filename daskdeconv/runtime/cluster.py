"""Finding the cluster of a run, and waiting on it without hanging."""

import json
import logging
import math
import os
import pickle
import pkgutil
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudpickle
import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError
from distributed.scheduler import NoWorkerError
from distributed.utils import silence_logging_cmgr

from daskdeconv.errors import InputError
from daskdeconv.runtime.compiling import telling_of_compilation
from daskdeconv.runtime.errors import RunError, SchedulerLostError
from daskdeconv.runtime.local import default_threads, local_client
from daskdeconv.runtime.options import RunOptions
from daskdeconv.runtime.progress import Reporter
from daskdeconv.version import __version__

POLL_SECONDS = 0.25
_configuring = threading.Lock()  # dask's configuration is one for all threads

logger = logging.getLogger(__name__)


def _active_client() -> Client | None:
    try:
        return Client.current()
    except ValueError:
        return None


def _address_in(file: Path, reporter: Reporter) -> str:
    """The address in a scheduler file, which dask itself would wait for without end."""
    timeout_seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + timeout_seconds
    if not file.exists():
        reporter.note(f"Waiting up to {timeout_seconds:g} s for the scheduler file {file}.")
    while True:
        try:
            return str(json.loads(file.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            unwritten = isinstance(error, FileNotFoundError) or (file.is_file() and not file.stat().st_size)
            if not unwritten or time.monotonic() >= deadline:
                problem = "has not been written" if unwritten else "cannot be read as one"
                raise InputError(
                    f"The scheduler file {file} {problem}. Give the file named in: dask scheduler --scheduler-file FILE"
                ) from error
        time.sleep(POLL_SECONDS)


@contextmanager
def _join(address: str, reporter: Reporter) -> Iterator[Client]:
    reporter.note(f"Connecting to the scheduler at {address}.")
    try:
        client = Client(address)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a dask scheduler at {address} ({str(error).rstrip('.')}). "
            "Check that it is running, its address, and dask's TLS settings if it uses them."
        ) from error
    # A client that loses its scheduler logs tracebacks, and the run's own message says all that they do.
    with silence_logging_cmgr(logging.CRITICAL), client:
        yield client


@contextmanager
def _client(options: RunOptions, reporter: Reporter) -> Iterator[Client]:
    address = options.scheduler
    if options.scheduler_file is not None:
        address = _address_in(Path(os.fspath(options.scheduler_file)).expanduser(), reporter)
    if address is None and options.workers is None:
        if (active := _active_client()) is not None:
            yield active
            return
        address = dask.config.get("scheduler-address", None)
    with _join(address, reporter) if address else local_client(options.workers or default_threads()) as client:
        yield client


@contextmanager
def connect(options: RunOptions, reporter: Reporter) -> Iterator["Cluster"]:
    """The scheduler that was named, else the active client, else the one in dask's configuration, else a new cluster.

    Asking for a number of workers always starts a local cluster. A client of the user's is left open.
    """
    with _client(options, reporter) as client, telling_of_compilation(client, reporter.note):
        logger.info("Using %s", client)
        cluster = Cluster(client, reporter)
        try:
            cluster.check_versions()
            yield cluster
        except Exception as error:
            cluster.explain(error)
            raise


def lost_scheduler() -> SchedulerLostError:
    return SchedulerLostError("The connection to the scheduler was lost, or it cancelled the work.")


class Cluster:
    """A client that never waits for ever, and says what it waits for."""

    def __init__(self, client: Client, reporter: Reporter) -> None:
        self.client = client
        self.reporter = reporter
        self.stopped = threading.Event()  # ends the runs of other threads, which Ctrl-C does not reach
        self._threads = 0
        self._threads_counted = -math.inf

    def check(self) -> None:
        if self.stopped.is_set():
            raise KeyboardInterrupt
        if self.client.status != "running":
            raise lost_scheduler()

    def explain(self, error: Exception) -> None:
        """Raise the cluster's own faults by their names. dask reports them in many ways."""
        if isinstance(error, InputError | RunError):
            return
        if isinstance(error, KilledWorker):
            raise RunError("Workers died while they read the source, perhaps for lack of memory.") from error
        if isinstance(error, NoWorkerError):
            raise RunError("No worker came within dask's no-workers-timeout. Start one, or raise that.") from error
        if isinstance(error, CancelledError | CommClosedError) or self.client.status != "running":
            raise lost_scheduler() from error

    def threads(self) -> int:
        """As counted within the last second."""
        self.check()
        if time.monotonic() - self._threads_counted >= 1 or not self._threads:
            try:
                self._threads = sum(self.client.nthreads().values())
            except (OSError, CancelledError, AttributeError) as error:  # the last, if the scheduler goes meanwhile
                raise lost_scheduler() from error
            self._threads_counted = time.monotonic()
        return self._threads

    def result(self, future: Future) -> Any:
        """Wait for a future for as long as the scheduler lives, and say so while there is no worker."""
        told = False
        while True:
            try:
                return future.result(timeout=4 * POLL_SECONDS)
            except CancelledError as error:
                raise lost_scheduler() from error
            except TimeoutError:
                if future.status == "error":
                    raise
            if not self.threads() and not told:
                self.reporter.note("The scheduler has no workers yet. Waiting for workers to join; Ctrl-C stops.")
                told = True

    def share(self, value: Any, name: str) -> Future:
        """Give the workers one object that many tasks use. Unlike scattered data, it outlives those that hold it."""
        try:
            pickled = cloudpickle.dumps(value)
        except Exception as error:
            raise InputError(
                f"A step cannot be sent to the workers ({error}). Open files and make locks inside its function."
            ) from error
        with sending_large_graphs():
            return self.client.submit(pickle.loads, pickled, key=f"{name}-{uuid.uuid4().hex}")

    def check_versions(self) -> None:
        """Wait for a worker, and refuse a cluster that lacks this version of the package."""
        # A task that needs no package, and makes an adaptive cluster start its first worker.
        self.result(self.client.submit(int, pure=False))
        found = self.client.run(pkgutil.resolve_name, "daskdeconv:__version__", on_error="return")
        try:
            self.client.run_on_scheduler(pkgutil.resolve_name, "daskdeconv:__version__")  # it unpickles the tasks
        except ImportError as error:
            found["the scheduler"] = error
        for name, version in found.items():
            if version != __version__ and not isinstance(version, OSError):  # which is a worker that has just left
                has = f"daskdeconv {version}" if isinstance(version, str) else "no daskdeconv"
                raise InputError(
                    f"The cluster has {has} on {name}, but this process has {__version__}. "
                    "Install the same version everywhere, and restart the cluster."
                )


@contextmanager
def sending_large_graphs() -> Iterator[None]:
    """A long axis, or a cube that is held in memory, has no other way to travel."""
    with _configuring, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        yield
