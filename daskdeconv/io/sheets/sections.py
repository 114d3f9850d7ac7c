"""The sheet of a study: a row for each section."""

import posixpath
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import decoded
from daskdeconv.io.formats.text.numbers import Unreadable
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate, printable
from daskdeconv.io.sheets.sheet import Sheet, Titles, find_heading, is_blank, read_sheet
from daskdeconv.io.store.study import Cell, check_section_names

_TITLES = Titles({name: [name] for name in ("section", "source", "regions")}, [["source"]])
# Such as 007, 2E3, inf and a bar code, which would not come back as they were typed.
_IDENTIFIER = re.compile(r"^0\d|^\d+e\d+$|[a-df-z]|^\d{16}", re.IGNORECASE)


class Section(NamedTuple):
    name: str
    source: Location
    regions: Location | None
    columns: dict[str, Cell]


def read_sections(sheet: PathOrUrl | Location, storage_options: Mapping[str, Any] | None = None) -> list[Section]:
    """The sections of a sheet, with their names checked. Their files are not looked at."""
    file = locate(sheet, storage_options)
    table = read_sheet(file, _TITLES)
    columns = {title: _typed(cells, table) for title, cells in table.others.items()}
    sections = []
    for at, (name, source, regions) in enumerate(zip(*map(table.text, _TITLES.spellings), strict=True)):
        if not source:
            raise table.fault(at, "has no source. Give the path of its image, or remove the row.")
        try:
            image = _resolved(source, file, storage_options)
            drawn = None if is_blank(regions) else _resolved(regions, file, storage_options)
        except InputError as error:
            raise table.fault(at, f"has a path that cannot be used. {error}") from None
        own = {title: cells[at] for title, cells in columns.items()}
        sections.append(Section(name or default_name(image), image, drawn, own))
    check_section_names([each.name for each in sections], [f"row {row} of {file}" for row in table.rows])
    return sections


def starts_as_a_sheet(head: bytes) -> bool:
    return find_heading(decoded(head), _TITLES) is not None


def default_name(source: Location) -> str:
    return printable(source.unzipped.stem)


def _resolved(path: str, sheet: Location, storage_options: Mapping[str, Any] | None) -> Location:
    path = path.strip('"')  # as Windows copies a path
    if "://" in path:
        return locate(path, storage_options)
    path = path.replace("\\", "/")
    if path.startswith(("/", "~/")) or PureWindowsPath(path).drive:
        return locate(path)
    if sheet.is_local:
        return locate(posixpath.join(sheet.parent.path, path))
    place = sheet.parent
    for part in posixpath.normpath(path).split("/"):
        place = place.parent if part == ".." else place / part
    return place


def _typed(cells: list[str], table: Sheet) -> list[Cell]:
    """Numbers if all are, with None for an empty cell. Any other column stays as it was typed."""
    filled = [cell for cell in cells if not is_blank(cell)]
    if filled and not any(map(_IDENTIFIER.search, filled)):
        with suppress(Unreadable):
            values = table.as_numbers(cells)
            if np.all(np.abs(values) < 2**53) and np.all(values % 1 == 0):
                return values.astype(int).tolist()
            return [value if np.isfinite(value) else None for value in values.tolist()]
    table.warn_of_twins(cells)
    return list(cells)
