"""The client's changes to a store. Killed between any two objects, they leave a store that the next run knows."""

import json
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from daskdeconv.errors import InputError
from daskdeconv.io.store.objects import PARTIAL, Objects
from daskdeconv.io.store.record import MARKERS, RECORD, ROOT, RUN_GROUP, Record, StageRecord, digest, parse_metadata
from daskdeconv.io.store.seals import members_of, seals_of
from daskdeconv.runtime.target.claiming import cannot_delete


def reopened(stage: StageRecord) -> StageRecord:
    """With a folder for markers, if it has none."""
    return replace(stage, run_id=stage.run_id or uuid.uuid4().hex[:16])


class Editor:
    """Holds the record as the store has it, or is about to."""

    def __init__(self, objects: Objects, record: Record) -> None:
        self._objects = objects
        self._published: Mapping[str, bytes] = {}
        self.record = record

    def _save(self, **changes: Any) -> None:
        self.record = replace(self.record, **changes)
        self._objects.write({RECORD: self.record.encode()})

    def begin_stage(self, number: int, stage: StageRecord, files: Mapping[str, bytes]) -> None:
        """Delete the stages from this number on, and begin a new one."""
        kept = self.record.stages[:number]
        obsolete = [*self.record.leftovers, *(name for old in self.record.stages[number:] for name in old.members)]
        if foreign := sorted(set(stage.members) & set(self._objects.names()) - set(obsolete)):
            raise InputError(
                f"{self._objects.location / foreign[0]} was not written by daskdeconv. Move it, and run again."
            )
        if obsolete or not kept:
            self._discard(kept, obsolete)
        self.record = replace(self.record, stages=[*kept, stage], leftovers=[], seals={})
        self.update_stage(number, stage, files)

    def _discard(self, kept: list[StageRecord], obsolete: list[str]) -> None:
        before = self._objects.read(RECORD)
        self._save(stages=kept, leftovers=obsolete, seals={})
        names = [name for name in obsolete if name.strip(".") and "/" not in name]
        try:
            self._objects.delete([ROOT, MARKERS, *names] if obsolete and not kept else names)
        except PermissionError as error:
            if before and not kept and self._objects.size(ROOT) is not None:  # nothing is gone yet
                self._objects.write({RECORD: before})
            raise cannot_delete(self._objects.location) from error

    def update_stage(self, number: int, stage: StageRecord, files: Mapping[str, bytes]) -> None:
        """Write some of its files, and then the record that vouches for them."""
        if files:
            self._objects.write({stage.key(file): content for file, content in files.items()})
        stage = replace(stage, files=stage.files | {file: digest(content) for file, content in files.items()})
        self._save(stages=[*self.record.stages[:number], stage, *self.record.stages[number + 1 :]])

    def publish(self, layout: Mapping[str, bytes]) -> None:
        """Write the metadata and the small arrays. The root goes last, since readers go by it."""
        if self.record.seals:
            self._save(seals={})
        changed = {key: content for key, content in layout.items() if content != self._published.get(key)}
        self._objects.write({key: content for key, content in changed.items() if key != ROOT})
        self._objects.write({ROOT: self._with_additions(layout[ROOT])})
        self._published = layout
        self._save(seals=seals_of(layout))

    def _with_additions(self, content: bytes) -> bytes:
        """The root, with the arrays and groups that the user has added to the stored one."""
        present = set(self._objects.names()) - {*self.record.members, RUN_GROUP, ROOT}
        with suppress(AttributeError):  # the stored one may be damaged
            stored = members_of(parse_metadata(self._objects.read(ROOT))) if present else {}
            if added := {path: node for path, node in stored.items() if path.partition("/")[0] in present}:
                root = json.loads(content)
                root["consolidated_metadata"]["metadata"] |= added
                return json.dumps(root, indent=2).encode()
        return content


def tidy(objects: Objects, record: Record) -> None:
    """Delete what only an unfinished store needs, but no lease. The store is complete even if this is refused."""
    needed = {RECORD, *(f"{RUN_GROUP}/{stage.name}" for stage in record.stages)}
    with suppress(OSError):
        keys = {f"{RUN_GROUP}/{name}" for name in objects.names(RUN_GROUP) if not name.startswith("lease-")}
        if keys - needed:
            objects.sweep([*record.members, *needed - {RECORD}])
            drafts = [name for name in objects.names() if name.startswith(ROOT) and name.endswith(PARTIAL)]
            objects.delete([*drafts, *(keys - needed)])
