"""Telling that another run is at work on a target, and keeping a run that has ended from writing there.

A run keeps a small object there, and renews it every few seconds. It writes only while that object exists. One that was
killed leaves its object behind, so a lease counts only while its process lives or, if that cannot be seen from here,
while it is renewed. No two clocks are ever compared.
"""

import json
import math
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS
from daskdeconv.io.store.objects import PARTIAL, Objects
from daskdeconv.io.store.record import RUN_GROUP
from daskdeconv.runtime.errors import RunError

RENEW_SECONDS = 5.0
_MISSED_RENEWALS = 3  # after which a run that cannot be seen has ended
_POLLS_PER_RENEWAL = 5
_NAME = re.compile(rf"lease-[0-9a-f]+{re.escape(PARTIAL)}")
_held: set[str] = set()  # by this process, which may outlive many runs


def check_ownership(objects: Objects, key: str) -> None:
    if not objects.read(key):
        raise RunError("The run has lost its store: it was stopped, or the store was moved, deleted or taken over")


class Lease:
    def __init__(self, target: Location, note: Callable[[str], None]) -> None:
        self._objects = Objects(target, FIRST_CONTACT_SECONDS)
        self._note = note
        self._key = f"{RUN_GROUP}/lease-{uuid.uuid4().hex}{PARTIAL}"
        self._ended: set[str] = set()  # the keys of other leases
        # These write only while the lease is held, in whatever process.
        self.guarded = Objects(target, guard=partial(check_ownership, Objects(target, retry_seconds=0), self._key))

    def check_free(self) -> None:
        """Refuse the target if another run is at work on it."""
        if other := self._live_lease():
            raise self._busy(other[1])

    @contextmanager
    def held(self) -> Iterator[None]:
        """Be the one run that writes to the target."""
        stop = threading.Event()
        renewer = threading.Thread(target=self._renew, args=(stop,), name="daskdeconv-lease", daemon=True)
        _held.add(self._key)
        try:
            self._write(self._objects)
            renewer.start()
            self._wait_for_turn()
            self.revoke_ended()
            yield
        finally:
            stop.set()
            if renewer.is_alive():
                renewer.join()
            _held.discard(self._key)
            with suppress(Exception):  # the next run will find that the lease is not renewed
                self._revoke(self._key, replace(self._objects, retry_seconds=0))

    def revoke_ended(self) -> None:
        """Remove the leases that were found to have ended. Their workers may still be at work."""
        for key in self._ended:
            self._revoke(key, self._objects)

    def _wait_for_turn(self) -> None:
        """Of two runs that start together, the one with the higher key gives way."""
        deadline = time.monotonic() + RENEW_SECONDS
        while other := self._live_lease():
            if other[0] < self._key or time.monotonic() > deadline:
                raise self._busy(other[1])
            time.sleep(RENEW_SECONDS / _POLLS_PER_RENEWAL)

    def _busy(self, holder: dict[str, Any]) -> InputError:
        return InputError(
            f"Another run is at work on {self._objects.location}: process {holder['pid']} on {holder['host']}. "
            "Wait for it to end, stop it, or choose another target."
        )

    def _write(self, objects: Objects) -> None:
        holder = {
            "host": socket.gethostname(),
            "processes": _process_table(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "renewed": uuid.uuid4().hex,
        }
        objects.write({self._key: json.dumps(holder).encode()})

    def _renew(self, stop: threading.Event) -> None:
        while not stop.wait(RENEW_SECONDS):
            with suppress(Exception):  # the blocks meet the same fault, and report it
                self._write(replace(self.guarded, retry_seconds=FIRST_CONTACT_SECONDS))

    def _revoke(self, key: str, objects: Objects) -> None:
        try:
            objects.delete([key])
        except OSError:  # deleting may be forbidden
            objects.write({key: b""})

    def _live_lease(self) -> tuple[str, dict[str, Any]] | None:
        keys = {f"{RUN_GROUP}/{name}" for name in self._objects.names(RUN_GROUP) if _NAME.fullmatch(name)}
        for key in sorted(keys - self._ended - {self._key}):
            if (holder := self._holder(key)) and self._is_at_work(key, holder):
                return key, holder
            self._ended.add(key)
        return None

    def _holder(self, key: str) -> dict[str, Any] | None:
        try:
            holder = json.loads(self._objects.read(key) or b"")
            return holder if holder.keys() >= {"host", "pid", "started", "renewed"} else None
        except (ValueError, AttributeError):
            return None

    def _is_at_work(self, key: str, holder: dict[str, Any]) -> bool:
        if holder.get("processes") == _process_table():
            if holder["pid"] == os.getpid():
                return key in _held
            if (started := _start_of(holder["pid"])) is None:
                return False
            if abs(started - holder["started"]) < 2:  # else the number is used again, or the clock was set
                return True
        self._note(
            f"{self._objects.location} has the lease of process {holder['pid']} on {holder['host']}. "
            f"Waiting up to {_MISSED_RENEWALS * RENEW_SECONDS:g} s to see whether that run is still at work."
        )
        for _ in range(_MISSED_RENEWALS * _POLLS_PER_RENEWAL):
            time.sleep(RENEW_SECONDS / _POLLS_PER_RENEWAL)
            if (now := self._holder(key)) != holder:
                return now is not None
        return False


def _process_table() -> str:
    """The same for processes that can see each other. Containers may share a host name, and even a kernel."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return f"{socket.gethostname()} {psutil.boot_time():.0f}"


def _start_of(pid: int) -> float | None:
    """None if the process has ended, and NaN if it is hidden from this user."""
    try:
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except psutil.Error:
        return math.nan if psutil.pid_exists(pid) else None
