"""Text, mzML, mzXML and Bruker files as spectra along one dimension."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.discovery import Discovered
from daskdeconv.io.fingerprint import content_digest, digest
from daskdeconv.io.formats import bruker
from daskdeconv.io.formats.names import FLEX, MZML, MZXML, format_of
from daskdeconv.io.formats.psi.scans import MOBILITY_NOTE, ScanKind, choose_scans, comparable
from daskdeconv.io.formats.runs.arrays import Scan, read_scans
from daskdeconv.io.formats.runs.mzml import MzmlIndexer
from daskdeconv.io.formats.runs.mzxml import MzxmlIndexer
from daskdeconv.io.formats.text.reader import read_columns
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.spectra import IndexedSource, Notes, RawAxis, RawSpectrum

_INDEXERS = {MZML: MzmlIndexer.index, MZXML: MzxmlIndexer.index}


class Entry(NamedTuple):
    file: Location
    scan: Scan | None = None


@dataclass(frozen=True, eq=False)
class FileSpectra:
    entries: list[Entry]

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[RawSpectrum]:
        for file, entries in groupby(self.entries, lambda entry: entry.file):
            if scans := [entry.scan for entry in entries if entry.scan]:
                yield from read_scans(file, scans)
            elif format_of(file) == FLEX:
                yield bruker.read_fid(file)
            else:
                yield read_columns(file)

    def axes(self) -> Iterator[RawAxis]:
        return (RawAxis(spectrum.mz, spectrum.notes) for spectrum in self)

    def take(self, rows: np.ndarray) -> "FileSpectra":
        return FileSpectra([self.entries[row] for row in rows])

    def name(self, row: int) -> str:
        file, scan = self.entries[row]
        return f"the spectrum {scan.id!r} in {file}" if scan else str(file)


class _Listed(NamedTuple):
    """A spectrum, with what its file says of it."""

    entry: Entry
    file_label: str
    kind: ScanKind = ScanKind()
    label: str = ""  # "profile" or "centroid"
    attrs: dict[str, Any] | None = None
    notes: Notes = ()
    is_empty: bool = False


def open_files(found: Discovered, scans: str | None) -> IndexedSource:
    """Index the files, and keep the `scans` of one kind."""
    listed = [item for pair in zip(found.files, found.labels or [""], strict=True) for item in _list_file(*pair)]
    choice = choose_scans(Counter(item.kind for item in listed), scans)
    listed = [item for item in listed if item.kind in choice.kinds]
    names, places = _places(listed)
    entries = [item.entry for item in listed]
    rows = [row for row, item in enumerate(listed) if not item.is_empty]
    if not rows and entries[0].scan is None:
        raise InputError(f"{entries[0].file} is empty, and there is no other spectrum. Copy or measure it again.")
    if not rows:
        raise InputError("The scans of the chosen kind are all empty. Choose another with scans= or --scans.")

    notes = choice.notes + tuple(dict.fromkeys(note for item in listed for note in item.notes))
    if len(names) < len(listed) or any(scan and scan.has_mobility_array for _, scan in entries):
        notes += (MOBILITY_NOTE,)
    return IndexedSource(
        " and ".join(sorted(set(map(format_of, found.files)))),
        FileSpectra([entries[row] for row in rows]),
        {} if names == [""] else {"spectrum": np.array(names, object)},
        places[rows],
        np.dtype(np.float64),
        lambda: digest(names, _content_digest(found.files)),
        labels={item.label for item in listed} - {""},
        summed=True,
        attrs={"name": found.name, **_in_common([item.attrs for item in listed if item.attrs]), **choice.attrs()},
        notes=notes,
    )


def _list_file(file: Location, file_label: str) -> list[_Listed]:
    if format_of(file) == FLEX:
        return [_list_fid(file, file_label)]
    if format_of(file) not in _INDEXERS:
        return [_Listed(Entry(file), file_label)]
    index = _INDEXERS[format_of(file)](file)
    kinds = comparable([scan.kind for scan in index.scans])
    return [
        _Listed(
            Entry(file, scan), file_label, kind, scan.kind.label, *index.metadata[scan.kind.instrument], not scan.arrays
        )
        for scan, kind in zip(index.scans, kinds, strict=True)
    ]


def _list_fid(file: Location, file_label: str) -> _Listed:
    attrs = bruker.read_metadata(file)
    listed = _Listed(Entry(file), file_label, ScanKind(polarity=attrs.get("polarity", "")), "profile", attrs)
    held, stated = bruker.count_channels(file)
    name = f"The fid of {file_label}" if file_label else "The fid"
    if held < 2:
        return listed._replace(is_empty=True, notes=(f"{name} is empty, and is taken as not measured.",))
    if held < stated:
        note = f"{name} is short: it has {held:,} of the {stated:,} channels that acqu gives. It may be truncated."
        return listed._replace(notes=(note,))
    return listed


def _places(listed: list[_Listed]) -> tuple[list[str], np.ndarray]:
    """The labels along the dimension, and each spectrum's place. The mobility bins of a frame share one."""
    names: list[str] = []
    places = []
    for (_, file_label), items in groupby(listed, lambda item: (item.entry.file, item.file_label)):
        frames: dict[object, int] = {}
        ids: list[str] = []
        for number, item in enumerate(items):
            scan = item.entry.scan
            frame = scan.frame if scan and scan.frame is not None else number
            if frame not in frames:
                frames[frame] = len(names) + len(ids)
                ids.append(scan.id if scan else "")
            places.append(frames[frame])
        names += [file_label] if len(ids) == 1 else [f"{file_label} {name}".lstrip() for name in ids]
    return names, np.array(places)


def _in_common(described: list[dict[str, Any]]) -> dict[str, Any]:
    first = described[0] if described else {}
    return {name: value for name, value in first.items() if all(other.get(name) == value for other in described)}


def _content_digest(files: list[Location]) -> str:
    with files[0].reading():
        calibrations = [bruker.parameter_file(file) for file in files if format_of(file) == FLEX]
        return content_digest({file: file.fs.info(file.path) for file in files + calibrations})
