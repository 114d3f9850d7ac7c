"""The sections of a study, however they are given, and what is checked of them before any work."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from glob import has_magic
from typing import Any

import xarray as xr

from daskdeconv.cube.points import is_centroided
from daskdeconv.errors import InputError, RunError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.sheets.sections import default_name, read_sections
from daskdeconv.io.store.study import Cell, check_section_names
from daskdeconv.pipeline.opening import Source
from daskdeconv.results.wording import by_section, some

Sections = PathOrUrl | Sequence[PathOrUrl] | Mapping[str, Source]
_SHEET_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods")
_MOST_NAMED = 6


@dataclass(frozen=True)
class Section:
    name: str
    source: Source | Location
    regions: Location | None = None
    columns: dict[str, Cell] = field(default_factory=dict)

    @property
    def origin(self) -> str:
        return "a cube" if isinstance(self.source, xr.DataArray) else str(self.source)

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError) as error:
            error.args = (f"Section {self.name}: {error}",)
            raise


def sections_in(given: Sections, storage_options: Mapping[str, Any] | None) -> list[Section]:
    """With their names checked. No source is looked at."""
    if isinstance(given, str | os.PathLike):
        file = locate(given, storage_options)
        if file.unzipped.suffix in _SHEET_SUFFIXES:
            return [Section(*row) for row in read_sections(file, storage_options)]
        given = [given]
    if isinstance(given, Mapping):
        sections = [Section(name, source) for name, source in given.items()]
        places = None
    elif isinstance(given, Sequence) and all(isinstance(source, str | os.PathLike) for source in given):
        files = [file for source in given for file in _matching(locate(source, storage_options))]
        sections = [Section(default_name(file), file) for file in files]
        places = list(map(str, files))
    else:
        raise InputError("The sections must be a sheet, a list of paths, or a mapping of names to paths or cubes.")
    if not sections:
        raise InputError("The study has no section. Give at least one.")
    check_section_names([section.name for section in sections], places)
    return sections


def _matching(file: Location) -> list[Location]:
    """Each file of a pattern is a section, as when a shell expands it."""
    if not has_magic(file.name) or file.is_on_web:
        return [file]
    with file.reading():
        paths = [file.path] if file.fs.exists(file.path) else sorted(file.fs.glob(file.path))
    return [file.at(path) for path in paths] or [file]


def warn_of(remarks: Mapping[str, Sequence[str]]) -> None:
    for remark in by_section(remarks):
        warnings.warn(remark, stacklevel=4)


def kinds_of(cube: xr.DataArray) -> dict[str, str | None]:
    """What all the sections of a study must have in common, where it is known."""
    polarity = cube.attrs.get("polarity")
    return {
        "polarity": polarity if polarity in ("positive", "negative") else None,
        "kind of spectrum": "centroided" if is_centroided(cube) else "profile",
    }


def check_alike(kinds: Mapping[str, Mapping[str, str | None]]) -> None:
    for respect in next(iter(kinds.values())):
        sections = defaultdict(list)
        for name, own in kinds.items():
            sections[own[respect]].append(name)
        sections.pop(None, None)
        if len(sections) > 1:
            groups = "; ".join(f"{kind}: {some(names, _MOST_NAMED)}" for kind, names in sections.items())
            raise InputError(
                f"The sections differ in their {respect} ({groups}), so one list of features cannot serve them. "
                "Make a study of each."
            )
