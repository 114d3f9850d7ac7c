"""What a target holds, and whether a run may write there."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from daskdeconv.errors import InputError
from daskdeconv.io.fs.listing import check_reachable
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS
from daskdeconv.io.store.objects import PARTIAL, Objects
from daskdeconv.io.store.record import (
    FORMAT,
    RECORD,
    RUN_GROUP,
    Record,
    read_record,
    root_attributes,
)
from daskdeconv.io.store.study import STUDY_FORMAT
from daskdeconv.runtime.target.lease import Lease

# The extensions of single files, with the command that makes such a file from a store.
_FILE_TYPES = {
    **dict.fromkeys((".csv", ".parquet", ".imzml", ".tif", ".tiff", ".h5ad"), "export"),
    **dict.fromkeys((".tsv", ".txt", ".xls", ".xlsx", ".mzml", ".mzxml", ".h5", ".hdf5", ".nc", ".json"), "export"),
    **dict.fromkeys((".html", ".htm", ".pdf", ".png"), "report"),
}


def inspect_target(target: Location, lease: Lease) -> Record | None:
    """The record at a target. Anything but our own store or nothing is refused."""
    objects = Objects(target, FIRST_CONTACT_SECONDS)
    with target.reading():
        if record := read_record(objects):
            lease.check_free()
            return record
        check_name(target)
        check_reachable(target)
        names = objects.names()
        if names == [RUN_GROUP]:  # from a run that was killed in its very first write
            names = [name for name in objects.names(RUN_GROUP) if not name.endswith(PARTIAL)]
        if not names:
            return None
        lease.check_free()  # of a run that began a moment ago
        if STUDY_FORMAT in root_attributes(objects):
            raise InputError(f"{target} is a study. Add the image to its sheet, or choose another target.")
        lost = f"If it is a store that has lost {RECORD}, copy that again. " * (FORMAT in root_attributes(objects))
    raise InputError(
        f"{target} already holds something that daskdeconv did not write, and that it will never overwrite. "
        f"{lost}Choose a new or empty folder as the target."
    )


def check_name(target: Location) -> None:
    if command := _FILE_TYPES.get(target.suffix):
        raise InputError(
            f"The target {target.name} is named like a file, but a run writes a zarr store, which is a folder. "
            f"Choose a name such as {target.stem}.zarr, and then make files from that with the command {command}."
        )


@contextmanager
def probe(target: Location, *, must_delete: bool) -> Iterator[str]:
    """The key of an object that exists for a moment, so that a worker can show that it sees the same place."""
    objects, key = Objects(target, FIRST_CONTACT_SECONDS), f"{RUN_GROUP}/{uuid.uuid4().hex}{PARTIAL}"
    folder = Path(target.path, RUN_GROUP)
    new_folders = [path for path in (folder, *folder.parents) if target.is_local and not path.exists()]
    try:
        try:
            objects.write({key: b""})
        except Exception as error:
            cause = target.redact(f"{type(error).__name__}: {error}").rstrip(".")
            raise InputError(f"Cannot write to {target} ({cause}). Check the permissions and the space.") from None
        try:
            yield key
        finally:
            try:
                objects.delete([key])
            except PermissionError as error:
                if must_delete:
                    raise cannot_delete(target) from error
    finally:
        for path in new_folders:
            with suppress(OSError):
                path.rmdir()


def cannot_delete(target: Location) -> InputError:
    return InputError(
        f"Cannot start afresh in {target}, because deleting there is not allowed. "
        "Choose another target, or get the permission to delete."
    )


def answer_probe(objects: Objects, key: str) -> str | None:
    """What keeps this worker from writing to the target, if anything."""
    try:
        if objects.read(key) is None:
            return "it does not see the same files"
        objects.write({key: b""})
    except Exception as error:
        return objects.location.redact(f"{type(error).__name__}: {error}").rstrip(".")
    return None
