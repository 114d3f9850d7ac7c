"""The record of the run that writes a store, and the markers of its finished blocks."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

from daskdeconv.errors import InputError
from daskdeconv.io.store.objects import Objects
from daskdeconv.numerics.tiling import BlockGrid

FORMAT_VERSION = 2
FORMAT = "daskdeconv_format"
COMPLETE = "daskdeconv_complete"
ROOT = "zarr.json"

# A group of its own, because xarray copies the root's attributes into stores that are the user's.
RUN_GROUP = "daskdeconv"
RECORD = f"{RUN_GROUP}/zarr.json"
MARKERS = f"{RUN_GROUP}/blocks"

_CHECKSUM = "checksum"
_SECOND_PASS = "-2"
_PROVENANCE = ("settings", "pipeline")


@dataclass(frozen=True)
class Record:
    """What a run was asked and what it chose. It is the first object of a store, and proves who wrote it."""

    version: str  # of the package
    recipe: Any
    omitted: list[str]  # the outputs that are not stored
    source: dict[str, Any]
    learned: Any
    sizes: dict[str, int]  # of the leading dimensions, in order
    block_shape: list[int]
    members: list[str]  # the arrays and groups at the root, which are all that overwriting deletes
    discarded: bool = False  # true while it deletes them
    provenance: str = ""  # the `provenance_digest` of the root
    run_id: str = ""  # new for each fresh start, and empty again once the store is complete
    format_version: int = FORMAT_VERSION

    @property
    def grid(self) -> BlockGrid:
        return BlockGrid(tuple(self.sizes.values()), tuple(self.block_shape))

    @property
    def is_sealed(self) -> bool:
        """Whether the run is known to have finished, even if the root is lost."""
        return self.format_version > 1 and not self.run_id and not self.discarded

    @cached_property
    def encoded(self) -> bytes:
        attributes = {FORMAT: self.format_version, **asdict(self), "sizes": list(self.sizes.items())}
        del attributes["format_version"]
        if self.format_version == 1:
            del attributes["provenance"], attributes["run_id"]
        else:
            attributes[_CHECKSUM] = _digest(attributes)
        return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=1).encode()

    @property
    def markers(self) -> str:
        """The folder of this run's markers. Those of a run that it replaced can never be taken for them."""
        if self.format_version == 1:
            return f"{MARKERS}/{hashlib.sha256(self.encoded).hexdigest()[:16]}"
        return f"{MARKERS}/{self.run_id}"

    def in_first_pass(self) -> Self:
        return replace(self, run_id=self.run_id.removesuffix(_SECOND_PASS))

    def in_second_pass(self) -> Self:
        """The same run with markers of its own. Those of the first pass stay."""
        return replace(self, run_id=self.in_first_pass().run_id + _SECOND_PASS)


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def provenance_digest(attrs: Mapping[str, Any]) -> str:
    """Of the root's attributes that say how its values were made. zarr has no checksum for metadata."""
    return _digest([attrs.get(name) for name in _PROVENANCE])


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
    if FORMAT not in attributes:
        if content is not None and FORMAT in root_attributes(objects):
            raise damaged
        return None
    if (found := attributes[FORMAT]) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{objects.location} has the store format {found!r}, and this version knows only up to {FORMAT_VERSION}. "
            "Upgrade daskdeconv."
        )
    checksum = attributes.pop(_CHECKSUM, None)
    if checksum != (_digest(attributes) if found > 1 else None):
        raise damaged
    try:
        return Record(sizes=dict(attributes.pop("sizes")), format_version=attributes.pop(FORMAT), **attributes)
    except (KeyError, TypeError, ValueError):
        raise damaged from None


def finished_blocks(objects: Objects, record: Record) -> set[int]:
    """The blocks that have a marker. A complete store keeps no markers."""
    return {int(name) for name in objects.names(record.markers) if name.isdecimal()}
