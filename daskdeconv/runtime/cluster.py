"""Finding the cluster of a run, and waiting on it without hanging."""

import json
import logging
import os
import pkgutil
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError
from distributed.utils import silence_logging_cmgr

from daskdeconv.errors import InputError
from daskdeconv.runtime.errors import RunError, SchedulerLostError
from daskdeconv.runtime.local import default_threads, local_client
from daskdeconv.runtime.options import RunOptions
from daskdeconv.runtime.progress import Reporter
from daskdeconv.version import __version__

POLL_SECONDS = 0.25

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
def connect(options: RunOptions, reporter: Reporter) -> Iterator[Client]:
    """The scheduler that was named, else the active client, else the one in dask's configuration, else a new cluster.

    Asking for a number of workers always starts a local cluster. A client of the user's is left open.
    """
    address = options.scheduler
    if options.scheduler_file is not None:
        address = _address_in(Path(os.fspath(options.scheduler_file)).expanduser(), reporter)
    if address is None and options.workers is None:
        if (active := _active_client()) is not None:
            logger.info("Using the active client, %s", active)
            with _watching(active):
                yield active
            return
        address = dask.config.get("scheduler-address", None)
    cluster = _join(address, reporter) if address else local_client(options.workers or default_threads())
    with cluster as client, _watching(client):
        logger.info("Using %s", client)
        yield client


@contextmanager
def _watching(client: Client) -> Iterator[None]:
    """Name the cluster's own faults, which dask reports in many ways."""
    try:
        yield
    except (InputError, RunError):
        raise
    except KilledWorker as error:
        raise RunError("Workers died while they read the source, perhaps for lack of memory.") from error
    except Exception as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            raise lost_scheduler() from error
        raise


def lost_scheduler() -> SchedulerLostError:
    return SchedulerLostError("The connection to the scheduler was lost, or it cancelled the work.")


def check_connection(client: Client) -> None:
    if client.status != "running":
        raise lost_scheduler()


def count_threads(client: Client) -> int:
    check_connection(client)
    try:
        return sum(client.nthreads().values())
    except (OSError, CancelledError, AttributeError) as error:  # the last, if the client drops its scheduler meanwhile
        raise lost_scheduler() from error


def result_of(future: Future, client: Client, reporter: Reporter) -> Any:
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
        if not count_threads(client) and not told:
            reporter.note("The scheduler has no workers yet. Waiting for workers to join; Ctrl-C stops.")
            told = True


def check_versions(client: Client, reporter: Reporter) -> None:
    """Wait for a worker, and refuse a cluster that lacks this version of the package."""
    # A task that needs no package, and makes an adaptive cluster start its first worker.
    result_of(client.submit(int, pure=False), client, reporter)
    found = client.run(pkgutil.resolve_name, "daskdeconv:__version__", on_error="return")
    try:
        client.run_on_scheduler(pkgutil.resolve_name, "daskdeconv:__version__")  # it unpickles the tasks
    except ImportError as error:
        found["the scheduler"] = error
    for name, version in found.items():
        if version != __version__ and not isinstance(version, OSError):  # which is a worker that has just left
            has = f"daskdeconv {version}" if isinstance(version, str) else "no daskdeconv"
            raise InputError(
                f"The cluster has {has} on {name}, but this process has {__version__}. "
                "Install the same version everywhere, and restart the cluster."
            )
