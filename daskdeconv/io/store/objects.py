"""The objects of a store, on any filesystem: whole writes, and patience with transient errors."""

import errno
import os
import posixpath
import random
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from glob import has_magic
from pathlib import Path
from typing import TypeVar

from daskdeconv.io.fs.locations import Location

T = TypeVar("T")

PARTIAL = ".partial"  # ends the name of an object that is no part of the store
PATIENCE_SECONDS = 180.0
_TRANSIENT_CODES = {errno.EAGAIN, errno.EBUSY, errno.EIO, errno.ESTALE, getattr(errno, "EREMOTEIO", errno.EIO)}
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_TRANSIENT_CLASS = re.compile(r"Connection|Timeout|Disconnected|Payload|IncompleteRead|HTTPClientError")


def _with_causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def is_transient(error: BaseException) -> bool:
    """Whether waiting may cure `error`: throttling, a server's fault or a broken connection."""
    # Each client library has classes of its own, and none of those libraries need be installed.
    # An error that cannot be pickled comes back from a worker as an Exception that holds its repr.
    return any(
        getattr(cause, "errno", None) in _TRANSIENT_CODES
        or getattr(cause, "status", None) in _TRANSIENT_STATUSES
        or vars(cause).get("code") in _TRANSIENT_STATUSES
        or any(_TRANSIENT_CLASS.search(kind.__name__) for kind in type(cause).__mro__)
        or (type(cause) is Exception and _TRANSIENT_CLASS.search(str(cause).partition("(")[0]))
        for cause in _with_causes(error)
    )


def back_off(attempt: int) -> float:
    """Seconds to wait after a failed attempt, counted from 0. They vary, so that workers do not return together."""
    return min(0.25 * 2**attempt, 15.0) * random.uniform(0.5, 1.0)


def patiently(action: Callable[[], T], patience: float = PATIENCE_SECONDS) -> T:
    """Repeat `action` through transient errors, for about `patience` seconds."""
    deadline, attempt = time.monotonic() + patience, 0
    while True:
        try:
            return action()
        except Exception as error:
            if not is_transient(error) or time.monotonic() >= deadline:
                raise
        time.sleep(back_off(attempt))
        attempt += 1


def _write_file(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # else a block's marker could outlive its data in a power cut
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@dataclass(frozen=True)
class Objects:
    """The objects under a location, by their relative keys. A reader sees a whole object or none."""

    location: Location
    patience: float = PATIENCE_SECONDS

    def _path(self, key: str) -> str:
        return (self.location / key).path if key else self.location.path

    def read(self, key: str) -> bytes | None:
        """The object, or None if there is none."""
        self.location.fs.invalidate_cache()  # an old listing would deny what another process has written since
        try:
            return patiently(lambda: self.location.fs.cat_file(self._path(key)), self.patience)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, objects: Mapping[str, bytes]) -> None:
        """Write objects in any order, replacing those that exist."""
        patiently(lambda: self._write({self._path(key): content for key, content in objects.items()}), self.patience)

    def _write(self, contents: dict[str, bytes]) -> None:
        fs = self.location.fs
        if self.location.is_local:
            for path, content in contents.items():
                _write_file(Path(path), content)
            return
        if not fs.async_impl:  # such as SFTP, which has real folders
            for folder in {posixpath.dirname(path) for path in contents}:
                fs.makedirs(folder, exist_ok=True)
        fs.pipe(contents)

    def names(self, folder: str = "") -> list[str]:
        """What a folder holds directly. A file holds its own name."""
        self.location.fs.invalidate_cache()
        try:
            paths = patiently(lambda: self.location.fs.ls(self._path(folder), detail=False), self.patience)
        except FileNotFoundError:
            return []
        return sorted(name for path in paths if (name := posixpath.basename(path)))

    def delete(self, keys: Iterable[str]) -> None:
        """Delete objects and folders, in order."""
        for key in keys:
            with suppress(FileNotFoundError):
                patiently(partial(self._delete, self._path(key)), self.patience)

    def _delete(self, path: str) -> None:
        fs = self.location.fs
        fs.invalidate_cache()
        if self.location.is_local:
            fs.rm(path, recursive=True)
            return
        if has_magic(path):  # which `rm` would take for a pattern
            for found in fs.find(path):
                fs.rm_file(found)
        elif paths := fs.find(path):
            fs.rm(paths)
        if not fs.async_impl:
            for folder in sorted(fs.find(path, withdirs=True), reverse=True):
                fs.rmdir(folder)

    def sweep(self, folders: Iterable[str]) -> None:
        """Delete the half-written files that killed writers left. Object stores have none."""
        if self.location.is_local:
            for folder in folders:
                for draft in Path(self._path(folder)).rglob(f"*{PARTIAL}"):
                    draft.unlink(missing_ok=True)
