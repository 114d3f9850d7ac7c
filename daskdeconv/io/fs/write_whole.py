"""Writing files whole or not at all, on any filesystem."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location

_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EBADF)  # as some network filesystems answer for a folder
_REMEDY = "Check its name, the place and its permissions, and that no program has it open."


@contextmanager
def written_whole(*targets: Location) -> Iterator[list[Path]]:
    """Give a local draft for each target, and put the drafts in place together if the block succeeds.

    Otherwise the targets stay as they were. That they can be written is checked before the block runs.
    """
    targets = tuple(target.at(os.path.realpath(target.path)) if target.is_local else target for target in targets)
    with ExitStack() as cleanup:
        staged = [_reserve_beside(target, cleanup) for target in targets]
        if targets[0].is_local:
            yield [Path(stage.path) for stage in staged]
            for stage in staged:
                sync_file(Path(stage.path))
        else:
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
            drafts = [folder / stage.name for stage in staged]
            yield drafts
            for draft, stage in zip(drafts, staged, strict=True):
                stage.fs.put_file(str(draft), stage.path)
        _swap_in(staged, targets)


def _hidden_beside(target: Location) -> Location:
    return target.parent / f".daskdeconv-{uuid.uuid4().hex}"


def _remove(file: Location) -> None:
    with suppress(Exception):  # it is gone already, or the failure that led here is the one to report
        file.fs.rm_file(file.path)


def _reserve_beside(target: Location, cleanup: ExitStack) -> Location:
    stage = _hidden_beside(target)
    cleanup.callback(_remove, stage)
    try:
        stage.fs.pipe_file(stage.path, b"")
        is_folder = target.fs.isdir(target.path)
        if target.is_local and not is_folder:
            _check_replaceable(Path(target.path))
    except FileNotFoundError:
        raise InputError(f"Cannot write {target}: {target.parent} does not exist. Create it first.") from None
    except Exception as error:  # each filesystem has classes of its own
        cause = target.redact(getattr(error, "strerror", None) or str(error) or type(error).__name__).rstrip(".")
        raise InputError(f"Cannot write {target} ({cause}). {_REMEDY}") from None
    if is_folder:
        raise InputError(f"{target} is a folder. Give the name of a file.")
    return stage


def _check_replaceable(file: Path) -> None:
    """Meet now what the last rename would: a name that the system refuses, or a file that Windows keeps in use."""
    with suppress(FileNotFoundError):
        file.stat()
        if os.name == "nt":
            file.open("r+b").close()


def _move(source: Location, target: Location) -> None:
    if not target.is_local:
        # Not `mv`, which takes brackets and stars in a name for a pattern.
        try:
            target.fs.cp_file(source.path, target.path)
        except NotImplementedError:
            target.fs.mv(source.path, target.path)
        _remove(source)
        return
    with suppress(FileNotFoundError):
        shutil.copymode(target.path, source.path)
    Path(source.path).replace(target.path)
    sync_folder(Path(target.path).parent)


def sync_file(path: Path) -> None:
    """Make the content of a file last through a power cut."""
    with path.open("r+b", buffering=0) as file:
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Make the names in a folder last through a power cut. Syncing a file keeps only its content."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folders
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)


def _swap_in(staged: Sequence[Location], targets: Sequence[Location]) -> None:
    """Move each file into place. The last move commits them all: until then, the earlier ones can be undone."""
    *earlier, last = zip(staged, targets, strict=True)
    replaced = []
    with ExitStack() as undo:
        for stage, target in earlier:
            if target.fs.exists(target.path):
                replaced.append(old := _hidden_beside(target))
                _move(target, old)
                undo.callback(_move, old, target)
            else:
                undo.callback(_remove, target)
            _move(stage, target)
        _move(*last)
        undo.pop_all()
    for old in replaced:
        _remove(old)
