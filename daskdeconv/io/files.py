"""Text, mzML and Bruker files as spectra along one dimension."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from daskdeconv.io.discovery import Found
from daskdeconv.io.fingerprint import content_digest, digest
from daskdeconv.io.locations import Location
from daskdeconv.io.spectra import Source, Spectrum
from daskdeconv.io.text import read_columns


@dataclass(frozen=True, eq=False)
class FileSpectra:
    files: list[Location]

    def __len__(self) -> int:
        return len(self.files)

    def __iter__(self) -> Iterator[Spectrum]:
        return (Spectrum(*read_columns(file)) for file in self.files)

    def axes(self) -> Iterator[np.ndarray]:
        return (spectrum.mz for spectrum in self)

    def take(self, rows: np.ndarray) -> "FileSpectra":
        return FileSpectra([self.files[row] for row in rows])

    def name(self, row: int) -> str:
        return str(self.files[row])


def open_files(found: Found) -> Source:
    return Source(
        "text",
        FileSpectra(found.files),
        {} if found.labels is None else {"spectrum": np.array(found.labels, object)},
        np.arange(len(found.files)),
        np.dtype(np.float64),
        lambda: digest(found.labels, content_digest({file: file.fs.info(file.path) for file in found.files})),
        attrs={"name": found.name},
    )
