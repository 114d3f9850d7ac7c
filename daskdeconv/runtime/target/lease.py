"""Telling that another run is at work on a target.

A run keeps a small object there, and renews it every few seconds. One that was killed leaves its object behind, so a
lease counts only while its process lives or, if that is on another machine, while it is renewed.
"""

import json
import logging
import os
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS
from daskdeconv.io.store.objects import PARTIAL, Objects
from daskdeconv.io.store.record import RUN_GROUP

RENEW_SECONDS = 5.0
_MISSED_RENEWALS = 3  # after which a run on another machine has ended
_CLOCK_SKEW_SECONDS = 900.0
_POLLS_PER_RENEWAL = 5
_NAME = re.compile(rf"lease-[0-9a-f]+{re.escape(PARTIAL)}")
_held: set[str] = set()  # by this process, which may outlive many runs

logger = logging.getLogger(__name__)


class Lease:
    def __init__(self, target: Location) -> None:
        self._objects = Objects(target, FIRST_CONTACT_SECONDS)
        self._key = f"{RUN_GROUP}/lease-{uuid.uuid4().hex}{PARTIAL}"
        self._ended: set[str] = set()  # the keys of other leases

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
            self._write()
            renewer.start()
            self._wait_for_turn()
            yield
        finally:
            stop.set()
            if renewer.is_alive():
                renewer.join()
            _held.discard(self._key)
            self._release()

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

    def _write(self) -> None:
        holder = {
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "renewed": time.time(),
        }
        self._objects.write({self._key: json.dumps(holder).encode()})

    def _renew(self, stop: threading.Event) -> None:
        while not stop.wait(RENEW_SECONDS):
            with suppress(Exception):  # the blocks meet the same fault, and report it
                if self._objects.size(self._key) is not None:  # or a deleted store would come back
                    self._write()

    def _release(self) -> None:
        objects = Objects(self._objects.location, retry_seconds=0)
        try:
            objects.delete([self._key])
        except Exception:
            with suppress(Exception):  # the next run will find that the lease is not renewed
                objects.write({self._key: b""})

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
        if holder["host"] == socket.gethostname():
            return key in _held if holder["pid"] == os.getpid() else _lives(holder["pid"], holder["started"])
        if time.time() - holder["renewed"] > _CLOCK_SKEW_SECONDS:
            return False
        logger.info("Waiting to see whether the run on %s is still at work", holder["host"])
        for _ in range(_MISSED_RENEWALS * _POLLS_PER_RENEWAL):
            time.sleep(RENEW_SECONDS / _POLLS_PER_RENEWAL)
            if (now := self._holder(key)) != holder:
                return now is not None
        return False


def _lives(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        return abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
