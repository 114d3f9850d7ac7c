"""A study: a zarr group with a result for each section, and a record of them in its attributes."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, redact
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS
from daskdeconv.io.store.objects import PARTIAL, Objects
from daskdeconv.version import __version__

Cell = str | int | float | None

STUDY_FORMAT_VERSION = 1
STUDY_FORMAT = "daskdeconv_study_format"
REGIONS = "regions"  # a group, with an array for each section that has some

_METADATA = "zarr.json"
_OWN_NAMES = (_METADATA, REGIONS, "daskdeconv")
_LONGEST_NAME = 120  # bytes, which leaves room for it in the name of an exported file
_NO_FOLDER_NAME = re.compile(
    r'[<>:"/\\|?*\x00-\x1f\x7f\ud800-\udfff]|^(\s|\.|__|$)|[\s.]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.IGNORECASE
)
_LOST = -1


@dataclass(frozen=True)
class SectionRecord:
    name: str
    source: str
    columns: dict[str, Cell] = field(default_factory=dict)  # the sheet's other columns
    offset_ppm: float | None = None  # how far its masses lie above those of the study, once that is known
    has_regions: bool = False


@dataclass(frozen=True)
class StudyRecord:
    sections: list[SectionRecord]
    complete: bool
    version: str = __version__  # of the package
    learned: Any = None  # whatever the run needs in order to resume, as JSON can hold it


def check_section_names(names: Sequence[object], places: Sequence[str] | None = None) -> None:
    """Refuse names that cannot each have a folder, on any system. `places` tell where each was given."""
    seen: dict[str, str] = {}
    for at, name in enumerate(names):
        shown = f"{name!r:.140}" + (f" ({places[at]})" if places else "")
        if not isinstance(name, str) or _NO_FOLDER_NAME.search(name) or len(name.encode()) > _LONGEST_NAME:
            raise InputError(
                f"The section name {shown} is not safe for a folder. Give a short one of letters, digits, - and _."
            )
        key = unicodedata.normalize("NFC", name).casefold()
        if key in _OWN_NAMES or key.endswith(PARTIAL):
            raise InputError(f"The section name {shown} is one that a study uses for itself. Give another.")
        if key in seen:
            raise InputError(
                f"The sections {seen[key]} and {shown} would share a folder. Give each a name of its own, "
                "in the column section of a sheet."
            )
        seen[key] = shown


def _group(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=1).encode()


def _checksum(attributes: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(attributes, sort_keys=True).encode()).hexdigest()[:16]


def write_study(target: Location, record: StudyRecord) -> None:
    """Write or replace the record, as one object."""
    attributes = {STUDY_FORMAT: STUDY_FORMAT_VERSION, **asdict(record)}
    for section in attributes["sections"]:
        section["source"] = redact(section["source"])
        offset = section["offset_ppm"]
        section["offset_ppm"] = None if offset is None or np.isnan(offset) else float(offset)
    Objects(target).write({_METADATA: _group(attributes | {"checksum": _checksum(attributes)})})


def read_study(location: Location) -> StudyRecord | None:
    """The record, or None if this is no study."""
    with location.reading():
        content = Objects(location, FIRST_CONTACT_SECONDS).read(_METADATA)
    if STUDY_FORMAT.encode() not in (content or b""):
        return None
    damaged = InputError(f"{location / _METADATA} is damaged. Copy it again, or delete it and run the study again.")
    try:
        attributes = json.loads(content or b"")["attributes"]
        found = attributes[STUDY_FORMAT]
        is_newer = found > STUDY_FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise damaged from None
    if is_newer:
        raise InputError(
            f"{location} has the study format {found}, and this version knows only up to {STUDY_FORMAT_VERSION}. "
            "Upgrade daskdeconv."
        )
    if attributes.pop("checksum", None) != _checksum(attributes):
        raise damaged
    sections = [SectionRecord(**section) for section in attributes["sections"]]
    check_section_names([section.name for section in sections])
    return StudyRecord(sections, attributes["complete"], attributes["version"], attributes["learned"])


def keep_regions(target: Location, section: str, regions: xr.Variable) -> None:
    """Store what `read_regions` returns: for each pixel, a position in the attribute ``names``."""
    codes, names = pd.factorize(regions.values.ravel())
    buffers: dict[str, Any] = {}
    array = zarr.create_array(
        MemoryStore(buffers),
        shape=regions.shape,
        chunks=regions.shape,
        dtype="int32",
        fill_value=_LOST,
        compressors=[ZstdCodec(), Crc32cCodec()],
        dimension_names=tuple(map(str, regions.dims)),
        attributes={"names": list(names), "checksum": _checksum({"names": list(names)})},
    )
    array[...] = codes.reshape(regions.shape)
    objects = {f"{section}/{key}": buffer.to_bytes() for key, buffer in buffers.items()}
    Objects(target / REGIONS).write(objects | {_METADATA: _group({})})


def kept_regions(study: Location, section: str) -> xr.Variable:
    """The regions of a section whose record says that it has some."""
    place = study / REGIONS / section
    with place.reading():
        contents = {key: Objects(place).read(key) for key in (_METADATA, "c/0/0", "c/0/0/0")}
    as_buffer = default_buffer_prototype().buffer.from_bytes
    damaged = InputError(f"{place} is lost or damaged. Run the study again, which keeps all that is fitted.")
    try:
        store = MemoryStore({key: as_buffer(content) for key, content in contents.items() if content})
        array: Any = zarr.open_array(store, mode="r")
        codes = array[...]
        names = array.attrs["names"]
        is_whole = (codes != _LOST).all() and array.attrs["checksum"] == _checksum({"names": names})
    except Exception:  # zarr and its codecs raise every kind of error
        raise damaged from None
    if not is_whole:
        raise damaged
    return xr.Variable(array.metadata.dimension_names, np.array(names, object)[codes])
