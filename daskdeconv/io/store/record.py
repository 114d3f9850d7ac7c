"""The record of the run that writes a store. It is the first object of a store, and proves who wrote it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from daskdeconv.errors import InputError
from daskdeconv.io.store.objects import Objects
from daskdeconv.numerics.tiling import BlockGrid

FORMAT_VERSION = 3
FORMAT = "daskdeconv_format"
COMPLETE = "daskdeconv_complete"
ROOT = "zarr.json"

# A group of its own, because xarray copies the root's attributes into stores that are the user's.
RUN_GROUP = "daskdeconv"
RECORD = f"{RUN_GROUP}/zarr.json"
MARKERS = f"{RUN_GROUP}/blocks"

# The files of a stage. It has the last two once all its blocks are written.
LEARNED = "learned"
SUMS = "sums"
SIGNATURES = "signatures"

# They lie in the folder of an empty array, since zarr warns of other objects in that of a group.
STAGE_FOLDER = json.dumps(
    {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [0],
        "dimension_names": ["none"],
        "data_type": "uint8",
        "fill_value": 0,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [1]}},
        "chunk_key_encoding": {"name": "default"},
        "codecs": [{"name": "bytes"}],
    }
).encode()

_CHECKSUM = "checksum"

Seals = dict[str, list[str]]  # by an object's key: a digest, and for metadata the attributes that it covers


@dataclass(frozen=True)
class StageRecord:
    name: str
    recipe: list[Any]
    block_shape: list[int]
    members: list[str] = field(default_factory=list)  # at the root. They are all that replacing it deletes.
    arrays: list[str] | None = field(default_factory=list)  # that its blocks fill. None in formats 1 and 2, for all.
    files: dict[str, str] = field(default_factory=dict)  # their digests
    run_id: str = ""  # new whenever its blocks are begun, and empty again once all are written
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def markers(self) -> str:
        """The folder of its markers. Those of a run that it replaced can never be taken for them."""
        return f"{MARKERS}/{self.run_id}"

    def key(self, file: str) -> str:
        return f"{RUN_GROUP}/{self.name}/{file}"

    def read(self, objects: Objects, file: str) -> bytes | None:
        """None unless the file is as it was written."""
        content = objects.read(self.key(file)) if file in self.files else None
        return content if content is not None and digest(content) == self.files[file] else None


@dataclass(frozen=True)
class Record:
    version: str  # of the package
    recipe: list[Any]  # of all the stages that were asked for
    omitted: list[str]  # the outputs that are not stored
    source: dict[str, Any]
    sizes: dict[str, int]  # of the leading dimensions, in order
    stages: list[StageRecord] = field(default_factory=list)  # those that have begun
    leftovers: list[str] = field(default_factory=list)  # the members of replaced stages, while they are deleted
    seals: Seals = field(default_factory=dict)  # none while the metadata is being written
    format_version: int = FORMAT_VERSION
    provenance: str = ""  # in format 2, the `provenance_digest` of the root

    @property
    def members(self) -> list[str]:
        return [name for stage in self.stages for name in stage.members]

    def grid(self, stage: StageRecord) -> BlockGrid:
        return BlockGrid(tuple(self.sizes.values()), tuple(stage.block_shape))

    @property
    def has_all_blocks(self) -> bool:
        """Whether that is known even if the root is lost."""
        return bool(self.stages) and not any(stage.run_id for stage in self.stages)

    def encode(self) -> bytes:
        attributes = {FORMAT: FORMAT_VERSION, **asdict(self), "sizes": list(self.sizes.items())}
        del attributes["format_version"], attributes["provenance"]
        attributes[_CHECKSUM] = digest(attributes)
        document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        return json.dumps(document, indent=1, sort_keys=True).encode()


def digest(value: Any) -> str:
    content = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def provenance_digest(attrs: Mapping[str, Any]) -> str:
    return digest([attrs.get("settings"), attrs.get("pipeline")])


def parse_metadata(content: bytes | None) -> dict[str, Any]:
    """The content of a zarr.json, or nothing if it is lost or unreadable."""
    try:
        document = dict(json.loads(content or b""))
        return document | {"attributes": dict(document["attributes"])}
    except (ValueError, KeyError, TypeError):
        return {}


def root_attributes(objects: Objects) -> dict[str, Any]:
    """The attributes of the root group, which is the last object of a layout. Empty if there is none."""
    return parse_metadata(objects.read(ROOT)).get("attributes", {})


def read_record(objects: Objects) -> Record | None:
    """The record, or None if this package did not write the store."""
    content = objects.read(RECORD)
    attributes = parse_metadata(content).get("attributes", {})
    damaged = InputError(f"{objects.location / RECORD} is damaged. Copy it again, or delete the store and run again.")
    if content is None or FORMAT not in attributes:
        if content is not None and FORMAT in root_attributes(objects):
            raise damaged
        return None
    if (found := attributes[FORMAT]) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{objects.location} has the store format {found!r}, and this version knows only up to {FORMAT_VERSION}. "
            "Upgrade daskdeconv."
        )
    checksum = attributes.pop(_CHECKSUM, None)
    if checksum != (digest(attributes) if found > 1 else None):
        raise damaged
    try:
        fields = attributes if found == FORMAT_VERSION else _as_one_stage(attributes, content)
        stages = [StageRecord(**stage) for stage in fields.pop("stages")]
        return Record(sizes=dict(fields.pop("sizes")), format_version=fields.pop(FORMAT), stages=stages, **fields)
    except (KeyError, TypeError, ValueError):
        raise damaged from None


def _as_one_stage(attributes: dict[str, Any], content: bytes) -> dict[str, Any]:
    """The fields of a record of format 1 or 2. Format 1 named its markers after the record."""
    fields = {name: value for name, value in attributes.items() if name != "learned"}
    stage = {name: fields.pop(name) for name in ("block_shape", "members")}
    stage |= {"name": "", "recipe": fields["recipe"], "arrays": None, "run_id": fields.pop("run_id", digest(content))}
    if fields.pop("discarded"):
        return fields | {"stages": [], "leftovers": stage["members"]}
    return fields | {"stages": [stage]}
