"""Telling the user that a run waits for the compiler, in this process or in a worker."""

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, partial
from typing import Any

from distributed import Client, get_worker
from numba.core import event

_TOPIC = "daskdeconv-compiling"
_ONCE = "This happens once after installing, and takes up to a minute."


class _Listener(event.Listener):
    """numba reports only what it finds in no cache."""

    def __init__(self, tell: Callable[[], object]) -> None:
        self._tell = cache(tell)

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("daskdeconv."):
            self._tell()

    def on_end(self, ended: event.Event) -> None:
        pass


def _on_compiling(tell: Callable[[], object]) -> AbstractContextManager[Any]:
    return event.install_listener("numba:compile", _Listener(tell))


def _this_process() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


def reporting_compilation() -> AbstractContextManager[Any]:
    """For a task, whose client is told."""
    return _on_compiling(partial(get_worker().log_event, _TOPIC, _this_process()))


@contextmanager
def telling_of_compilation(client: Client, note: Callable[[str], None]) -> Iterator[None]:
    note_once = cache(note)

    def of_worker(logged: tuple[float, str]) -> None:
        if logged[1] != _this_process():
            note_once(f"Waiting for workers that are compiling the solver. {_ONCE}")

    client.subscribe_topic(_TOPIC, of_worker)
    try:
        with _on_compiling(partial(note, f"Compiling the solver. {_ONCE}")):
            yield
    finally:
        with suppress(Exception):  # the scheduler may be lost
            client.unsubscribe_topic(_TOPIC)
