"""The objects of a store, on any filesystem: whole writes, tried again after transient errors."""

import asyncio
import posixpath
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from glob import has_magic
from itertools import takewhile
from pathlib import Path
from typing import Any

from daskdeconv.io.fs.listing import details_of, files_below, missing_if_unlisted, names_in
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import RETRY_SECONDS, is_transient, retry
from daskdeconv.io.fs.write_whole import sync_file, sync_folder

PARTIAL = ".partial"  # ends the name of an object that is no part of the store
_WHOLE = slice(None)
_GUARD_SECONDS = 1.0


def _write_files(contents: Mapping[Path, bytes], guard: Callable[[], object]) -> None:
    """Each step is done for all files before the next, so that they can share the commits of the disk's journal."""
    drafts = {path: path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}") for path in contents}
    changed_folders = {path.parent for path in contents}
    try:
        for path, content in contents.items():
            new_folders = takewhile(lambda folder: not folder.exists(), path.parents)
            changed_folders.update(folder.parent for folder in new_folders)
            path.parent.mkdir(parents=True, exist_ok=True)
            drafts[path].write_bytes(content)
        for draft in drafts.values():
            sync_file(draft)  # else a block's marker could outlive its data in a power cut
        guard()
        for path, draft in drafts.items():
            draft.replace(path)
    except BaseException:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
        raise
    for folder in changed_folders:
        sync_folder(folder)


def _upload(fs: Any, contents: Mapping[str, bytes], guard: Callable[[], object]) -> None:
    """The clients of object stores try again by themselves, for minutes. So a slow upload is guarded as it goes on."""

    async def upload_all() -> list[Any]:
        uploads = (fs._pipe_file(path, content) for path, content in contents.items())
        return await asyncio.gather(*uploads, return_exceptions=True)  # so that none outlives a failure

    uploading = asyncio.run_coroutine_threadsafe(upload_all(), fs.loop)
    try:
        while not wait([uploading], _GUARD_SECONDS).done:
            guard()
    finally:
        uploading.cancel()
    for outcome in uploading.result():
        if isinstance(outcome, BaseException):
            raise outcome


@dataclass(frozen=True)
class Objects:
    """The objects under a location, by their relative keys. A reader sees a whole object or none."""

    location: Location
    retry_seconds: float = RETRY_SECONDS
    guard: Callable[[], object] = tuple  # called before each attempt to write or delete, which it prevents by raising

    def _path(self, key: str) -> str:
        return (self.location / key).path if key else self.location.path

    def read(self, key: str, part: slice = _WHOLE) -> bytes | None:
        """The object or a part of it, or None if there is none."""
        self.location.fs.invalidate_cache()  # an old listing would deny what another process has written since
        try:
            with missing_if_unlisted(self.location / key):
                return retry(partial(self._read, self._path(key), part), self.retry_seconds)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def _read(self, path: str, part: slice) -> bytes:
        if part == _WHOLE:
            return self.location.fs.cat_file(path)
        try:
            content = self.location.fs.cat_file(path, start=part.start, end=part.stop)
        except Exception as error:
            if is_transient(error):
                raise
            content = self.location.fs.cat_file(path)  # one that is shorter than the part has no such range
        return content[part]  # a plain web server sends it all

    def write(self, objects: Mapping[str, bytes]) -> None:
        """Write objects in any order, replacing those that exist."""
        retry(lambda: self._write({self._path(key): content for key, content in objects.items()}), self.retry_seconds)

    def _write(self, contents: dict[str, bytes]) -> None:
        fs = self.location.fs
        self.guard()
        if self.location.is_local:
            _write_files({Path(path): content for path, content in contents.items()}, self.guard)
        elif fs.async_impl:
            _upload(fs, contents, self.guard)
        else:
            for folder in {posixpath.dirname(path) for path in contents}:  # SFTP, for one, has real folders
                fs.makedirs(folder, exist_ok=True)
            fs.pipe(contents)

    def names(self, folder: str = "") -> list[str]:
        """What a folder holds directly. A file holds its own name."""
        return retry(lambda: names_in(self.location.at(self._path(folder))), self.retry_seconds)

    def size(self, key: str) -> int | None:
        """The bytes in an object, or None if there is none. A server that does not tell gives -1."""
        try:
            size = retry(lambda: details_of(self.location / key), self.retry_seconds).get("size")
        except (FileNotFoundError, NotADirectoryError):
            return None
        return -1 if size is None else size

    def sizes(self) -> dict[str, int]:
        """The bytes in every object, by its key. Empty where listing is impossible or not allowed."""
        if "http" in self.location.fs.protocol:  # whose listings are only the links of a page
            return {}
        root = self.location.path.rstrip("/")
        try:
            listing = retry(lambda: files_below(self.location), self.retry_seconds)
        except (PermissionError, NotImplementedError):
            return {}
        return {path.removeprefix(root).lstrip("/"): details.get("size", -1) for path, details in listing.items()}

    def delete(self, keys: Iterable[str]) -> None:
        """Delete objects and folders, in order. Raises `PermissionError` if any is still there."""
        for key in keys:
            with suppress(FileNotFoundError):
                retry(partial(self._delete, self._path(key)), self.retry_seconds)

    def _delete(self, path: str) -> None:
        fs = self.location.fs
        fs.invalidate_cache()
        self.guard()
        if self.location.is_local:
            fs.rm(path, recursive=True)
            return
        if has_magic(path):  # which `rm` would take for a pattern
            for found in files_below(self.location.at(path)):
                fs.rm_file(found)
        elif paths := list(files_below(self.location.at(path))):
            fs.rm(paths)
        # S3 answers a denied bulk delete with 200, and s3fs drops the errors in the answer.
        if left := list(files_below(self.location.at(path))):
            raise PermissionError(f"{self.location.at(left[0])} is still there after it was deleted")
        if not fs.async_impl:
            for folder in sorted(fs.find(path, withdirs=True), reverse=True):
                fs.rmdir(folder)

    def sweep(self, folders: Iterable[str]) -> None:
        """Delete the half-written files that killed writers left. Object stores have none."""
        if self.location.is_local:
            for folder in folders:
                for draft in Path(self._path(folder)).rglob(f"*{PARTIAL}"):
                    draft.unlink(missing_ok=True)
