"""The record of the run that writes a store, and the markers of its finished blocks."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any

from daskdeconv.errors import InputError
from daskdeconv.io.store.objects import Objects
from daskdeconv.numerics.tiling import BlockGrid

FORMAT_VERSION = 2
FORMAT = "daskdeconv_format"
COMPLETE = "daskdeconv_complete"

# A group of its own, because xarray copies the root's attributes into stores that are the user's.
RUN_GROUP = "daskdeconv"
RECORD = f"{RUN_GROUP}/zarr.json"
MARKERS = f"{RUN_GROUP}/blocks"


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
    format_version: int = FORMAT_VERSION

    @property
    def grid(self) -> BlockGrid:
        return BlockGrid(tuple(self.sizes.values()), tuple(self.block_shape))

    def encode(self) -> bytes:
        attributes = {FORMAT: self.format_version, **asdict(self), "sizes": list(self.sizes.items())}
        del attributes["format_version"]
        return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=1).encode()

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.encode()).hexdigest()[:16]

    @property
    def markers(self) -> str:
        """The folder of this run's markers. Those of a run that it replaced can never be taken for them."""
        return f"{MARKERS}/{self.digest}"


def _attributes(document: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(document or b"")["attributes"])
    except (ValueError, KeyError, TypeError):
        return {}


def read_record(objects: Objects) -> Record | None:
    """The record, or None if this package did not write the store."""
    attributes = _attributes(objects.read(RECORD))
    if FORMAT not in attributes:
        return None
    if (found := attributes.pop(FORMAT)) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{objects.location} has the store format {found!r}, and this version knows only up to {FORMAT_VERSION}. "
            "Upgrade daskdeconv."
        )
    try:
        return Record(sizes=dict(attributes.pop("sizes")), format_version=found, **attributes)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{objects.location / RECORD} is damaged. Delete the store, and run again.") from None


def root_attributes(objects: Objects) -> dict[str, Any]:
    """The attributes of the root group, which is the last object of a layout. Empty if there is none."""
    return _attributes(objects.read("zarr.json"))


def finished_blocks(objects: Objects, record: Record) -> set[int]:
    """The blocks that have a marker. A complete store keeps no markers."""
    return {int(name) for name in objects.names(record.markers) if name.isdecimal()}
