"""Text, mzML and Bruker files as spectra along one dimension."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from daskdeconv.io.discovery import Found, format_of
from daskdeconv.io.fingerprint import content_digest, digest
from daskdeconv.io.formats import bruker, mzml
from daskdeconv.io.formats.text import read_columns
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.spectra import Source, Spectrum


class Entry(NamedTuple):
    file: Location
    scan: mzml.Scan | None = None


@dataclass(frozen=True, eq=False)
class FileSpectra:
    entries: list[Entry]
    notes: list[str]  # grows with what reading the files shows

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Spectrum]:
        for file, entries in groupby(self.entries, lambda entry: entry.file):
            if scans := [entry.scan for entry in entries if entry.scan]:
                yield from mzml.read_scans(file, scans, self.notes)
            elif format_of(file) == "Bruker flex":
                yield bruker.read_fid(file, self.notes)
            else:
                yield Spectrum(*read_columns(file, notes=self.notes))

    def axes(self) -> Iterator[np.ndarray]:
        return (spectrum.mz for spectrum in self)

    def take(self, rows: np.ndarray) -> "FileSpectra":
        return replace(self, entries=[self.entries[row] for row in rows])

    def name(self, row: int) -> str:
        file, scan = self.entries[row]
        return f"the spectrum {scan.id!r} in {file}" if scan else str(file)


def open_files(found: Found) -> Source:
    notes: list[str] = []
    entries, names, described = [], [], []
    labels: set[str] = set()
    for file, name in zip(found.files, found.labels or [""], strict=True):
        scans: list[mzml.Scan | None] = [None]
        if format_of(file) == "mzML":
            contents = mzml.index_mzml(file, notes)
            scans, labels = list(contents.scans), labels | contents.labels
            described.append(contents.attrs)
        elif format_of(file) == "Bruker flex":
            labels.add("profile")
            described.append(bruker.read_metadata(file))
        entries += [Entry(file, scan) for scan in scans]
        names += [name] if len(scans) == 1 else [f"{name} {scan.id}".lstrip() for scan in scans if scan]

    places = [place for place, (_, scan) in enumerate(entries) if scan is None or scan.arrays]
    return Source(
        " and ".join(sorted(set(map(format_of, found.files)))),
        FileSpectra([entries[place] for place in places], notes),
        {} if names == [""] else {"spectrum": np.array(names, object)},
        np.array(places),
        np.dtype(np.float64),
        lambda: digest(names, _content_digest(found.files)),
        labels=labels,
        attrs={"name": found.name, **_in_common(described)},
        assumptions=notes,
    )


def _in_common(described: list[dict[str, Any]]) -> dict[str, Any]:
    first = described[0] if described else {}
    return {name: value for name, value in first.items() if all(other.get(name) == value for other in described)}


def _content_digest(files: list[Location]) -> str:
    with files[0].reading():
        calibrations = [bruker.parameter_file(file) for file in files if format_of(file) == "Bruker flex"]
        return content_digest({file: file.fs.info(file.path) for file in files + calibrations})
