"""What is at a location. Buckets blur that in two ways, which are undone here.

A folder that is made in a web console is an empty object, whose name ends in a slash. And where rights cover only a
prefix, a request for what is not there may be denied, as is any request for the prefix without its slash.
"""

import os
import posixpath
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import naming_denials

Details = dict[str, Any]  # as fsspec's `info` gives them
_INVALID_NAME = 123  # what Windows says of a path with a star or a question mark, such as a pattern


def names_in(folder: Location) -> list[str]:
    """What a folder holds directly: nothing if it is missing, and its own name if it is a file."""
    folder.fs.invalidate_cache()  # an old listing would deny what another process has written since
    try:
        entries = _entries(folder)
    except PermissionError:
        # Having found nothing under a prefix, gcsfs asks for an object of that name, which is outside the prefix.
        if "gcs" in folder.fs.protocol and _may_list_inside(folder):
            return []
        raise
    itself = folder.path.rstrip("/")
    paths = [entry["name"] for entry in entries if entry["name"] != itself or entry["type"] != "directory"]
    return sorted({posixpath.basename(path.rstrip("/")) for path in paths if path != f"{itself}/"})


def files_below(folder: Location) -> dict[str, Details]:
    """The files in a folder and below it, by their paths. A file is below itself."""
    folder.fs.invalidate_cache()
    try:
        with naming_denials():
            found = folder.fs.find(folder.path, detail=True)
    except PermissionError:
        if names_in(folder):
            raise
        return {}
    return {path: details for path, details in found.items() if not path.endswith("/")}


def details_of(location: Location) -> Details:
    """The ``type`` and ``size`` of a file or folder. Raises `FileNotFoundError` if there is none."""
    location.fs.invalidate_cache()
    with missing_if_unlisted(location):
        try:
            with naming_denials():
                return location.fs.info(location.path)
        except PermissionError:
            if _is_in_bucket(location) and names_in(location) not in ([], [location.name]):
                return {"name": location.path, "type": "directory", "size": 0}
            raise
        except OSError as error:
            if getattr(error, "winerror", None) == _INVALID_NAME:
                raise FileNotFoundError(location.path) from None
            raise


@contextmanager
def missing_if_unlisted(file: Location) -> Iterator[None]:
    """Turn a denial into a `FileNotFoundError`, if the file's folder can be listed and lacks it."""
    try:
        with naming_denials():
            yield
    except PermissionError:
        with suppress(PermissionError):
            if _is_in_bucket(file) and file.name not in names_in(file.parent):
                raise FileNotFoundError(file.path) from None
        raise


def check_reachable(target: Location) -> None:
    """Refuse a folder that could not be made."""
    if target.is_local:
        _check_nearest_folder(target)
    elif hasattr(target.fs, "split_path") and _bucket_is_missing(target):
        raise InputError(f"The bucket of {target} does not exist. Create it, or check its name.")


def _entries(folder: Location) -> list[Details]:
    try:
        with naming_denials():
            return folder.fs.ls(folder.path, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return []


def _may_list_inside(folder: Location) -> bool:
    try:
        _entries(folder / uuid.uuid4().hex)
    except PermissionError:
        return False
    return True


def _is_in_bucket(location: Location) -> bool:
    return hasattr(location.fs, "split_path") and "/" in location.path.strip("/")


def _bucket_is_missing(location: Location) -> bool:
    bucket = location.fs.split_path(location.path)[0]
    try:
        with naming_denials():
            if not location.fs.exists(bucket):  # which is also the answer without the right to ask
                location.fs.ls(bucket)
    except PermissionError:
        return False
    except FileNotFoundError:
        return True
    return False


def _check_nearest_folder(target: Location) -> None:
    path = Path(target.path)
    nearest = next((each for each in (path, *path.parents) if os.path.lexists(each)), None)
    if nearest is None:
        raise InputError(f"Cannot write {target}, because there is no drive {path.drive}. Choose another target.")
    if not nearest.is_dir():
        raise InputError(f"Cannot write {target}, because {nearest} is not a folder. Choose another target.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {target}: no permission to write in {nearest}. Choose another target.")
