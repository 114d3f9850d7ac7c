"""The client's changes to a store. Killed between any two objects, they leave a store that the next run knows."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.store.damage import DamagedStoreError
from daskdeconv.io.store.objects import PARTIAL, Objects
from daskdeconv.io.store.reading import read_state
from daskdeconv.io.store.record import (
    COMPLETE,
    MARKERS,
    RECORD,
    ROOT,
    RUN_GROUP,
    Record,
    StageRecord,
    digest,
    parse_metadata,
    read_record,
)
from daskdeconv.io.store.seals import members_of, seals_of
from daskdeconv.runtime import preflight
from daskdeconv.runtime.blocks.writer import Failure
from daskdeconv.runtime.cluster import Cluster
from daskdeconv.runtime.errors import RunError
from daskdeconv.runtime.target.claiming import cannot_delete
from daskdeconv.runtime.target.contents import StageContents, layout_of
from daskdeconv.runtime.target.lease import Lease


class Editor(ExitStack):
    """Its first change takes the lease, until it is closed. So a store that needs no change may be read-only."""

    def __init__(self, cluster: Cluster, lease: Lease, found: Record | None, record: Record) -> None:
        super().__init__()
        self._cluster = cluster
        self._lease = lease
        self._found = found
        self._published: Mapping[str, bytes] = {}
        self._is_complete = False
        self.objects = lease.guarded
        self.record = record  # as the store has it, or is about to
        self.contents: list[StageContents] = []  # of the stages that the run has reached
        self.is_laid_out = False  # whether the stored metadata is whole, and has every stage that has begun
        self.has_changed = False

    @property
    def target(self) -> Location:
        return self.objects.location

    def inspect_layout(self, note: Callable[[str], None]) -> None:
        """Of a store that the run continues."""
        if self.record != self._found or not self.record.seals:
            return
        try:
            _, attrs, inventory = read_state(self.target)
            with self.target.reading():
                inventory.refuse(inventory.metadata_faults() + inventory.small_faults())
        except DamagedStoreError as error:
            note(f"{error.problem} That is made again.")
            return
        self.is_laid_out = True
        self._is_complete = attrs[COMPLETE]

    @contextmanager
    def changing(self) -> Iterator[None]:
        try:
            if not self.has_changed:
                self._take_over()
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            self._cluster.explain(error)
            raise RunError(f"Cannot write to {self.target} ({Failure.of(error).cause}).") from error

    def _take_over(self) -> None:
        preflight.check_target(self._cluster, self.target, must_delete=bool(self.record.leftovers))
        self.enter_context(self._lease.held())
        if read_record(self.objects) != self._found:
            raise InputError(
                f"Another run was at work on {self.target} while this one prepared. Run the same command again."
            )
        self.has_changed = True

    def _save(self, **changes: Any) -> None:
        self.record = replace(self.record, **changes)
        self.objects.write({RECORD: self.record.encode()})

    def begin_stage(self, number: int, stage: StageRecord, files: Mapping[str, bytes]) -> None:
        """In place of the stages from this number on."""
        with self.changing():
            if foreign := set(stage.members) & set(self.objects.names()) - set(self._obsolete(number)):
                raise InputError(f"{self.target / min(foreign)} was not written by daskdeconv. Move it, and run again.")
            self._discard_from(number)
        self.record = replace(self.record, stages=[*self.record.stages, stage], seals={})
        self.is_laid_out = False
        self.update_stage(number, stage, files)

    def _obsolete(self, number: int) -> list[str]:
        return [*self.record.leftovers, *(name for stage in self.record.stages[number:] for name in stage.members)]

    def _discard_from(self, number: int) -> None:
        obsolete = self._obsolete(number)
        if number and not obsolete:
            self.record = replace(self.record, stages=self.record.stages[:number])
            return
        before = self.objects.read(RECORD)
        self._save(stages=self.record.stages[:number], leftovers=obsolete, seals={})
        names = [name for name in obsolete if name.strip(".") and "/" not in name]
        try:
            self.objects.delete([ROOT, MARKERS, *names] if obsolete and not number else names)
        except PermissionError as error:
            if before and not number and self.objects.size(ROOT) is not None:  # nothing is gone yet
                self.objects.write({RECORD: before})
            raise cannot_delete(self.target) from error
        self.record = replace(self.record, leftovers=[])

    def update_stage(self, number: int, stage: StageRecord, files: Mapping[str, bytes]) -> None:
        """Write some of its files, and then the record that vouches for them."""
        stage = replace(stage, files=stage.files | {file: digest(content) for file, content in files.items()})
        with self.changing():
            if files:
                self.objects.write({stage.key(file): content for file, content in files.items()})
            self._save(stages=[*self.record.stages[:number], stage, *self.record.stages[number + 1 :]])

    def publish(self, *, complete: bool) -> None:
        """Write the metadata and the small arrays. The root goes last, since readers go by it."""
        layout = layout_of(self.contents, complete=complete)
        changed = {key: content for key, content in layout.items() if content != self._published.get(key)}
        with self.changing():
            if self.record.seals:
                self._save(seals={})
            self.objects.write({key: content for key, content in changed.items() if key != ROOT})
            self.objects.write({ROOT: self._with_additions(layout[ROOT])})
            self.is_laid_out = len(self.contents) == len(self.record.stages)
            if self.is_laid_out:
                self._save(seals=seals_of(layout))
        self._published = layout
        self._is_complete = complete

    def _with_additions(self, content: bytes) -> bytes:
        """The root, with the arrays and groups that the user has added to the stored one."""
        present = set(self.objects.names()) - {*self.record.members, RUN_GROUP, ROOT}
        with suppress(AttributeError):  # the stored one may be damaged
            stored = members_of(parse_metadata(self.objects.read(ROOT))) if present else {}
            if added := {path: node for path, node in stored.items() if path.partition("/")[0] in present}:
                root = json.loads(content)
                root["consolidated_metadata"]["metadata"] |= added
                return json.dumps(root, indent=2).encode()
        return content

    def complete(self) -> None:
        """With the stages that the run has reached, and without what only an unfinished store needs."""
        if len(self.record.stages) > len(self.contents) or self.record.leftovers:
            with self.changing():
                self._discard_from(len(self.contents))
            self.is_laid_out = False
        if not (self.is_laid_out and self._is_complete):
            self.publish(complete=True)
        with suppress(OSError):  # the store is complete even if this is refused
            if not self.has_changed:
                self._lease.revoke_ended()
            self._tidy(self.objects if self.has_changed else Objects(self.target))

    def _tidy(self, objects: Objects) -> None:
        folders = [f"{RUN_GROUP}/{stage.name}" for stage in self.record.stages]
        keys = {f"{RUN_GROUP}/{name}" for name in objects.names(RUN_GROUP) if not name.startswith("lease-")}
        if needless := keys - {RECORD, *folders}:
            objects.sweep([*self.record.members, *folders])
            drafts = [name for name in objects.names() if name.startswith(ROOT) and name.endswith(PARTIAL)]
            objects.delete([*drafts, *needless])
