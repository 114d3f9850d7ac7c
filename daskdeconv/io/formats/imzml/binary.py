"""The binary half of imzML: arrays read by range, and decoded."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats.psi.packing import Packing, decompressed, restored
from daskdeconv.io.formats.psi.scans import summed_over_mobility
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import batches, read_ranges
from daskdeconv.io.spectra import RawAxis, RawSpectrum


class Encoding(NamedTuple):
    dtype: np.dtype
    packing: Packing


def pixel_name(position: np.ndarray) -> str:
    x, y, z = position.tolist()
    return f"x={x}, y={y}" + (f", z={z}" if z not in (0, 1) else "")


@dataclass(frozen=True, eq=False)
class BinarySpectra:
    """Where some spectra are in a binary file."""

    file: Location
    encodings: dict[int, Encoding]  # by kind
    positions: np.ndarray
    mz: np.ndarray  # of index.ARRAY
    intensity: np.ndarray
    has_mobility_array: bool = False

    def __len__(self) -> int:
        return len(self.positions)

    def __iter__(self) -> Iterator[RawSpectrum]:
        for mz, intensity in self._read(self.mz, self.intensity):
            if self.has_mobility_array:
                mz, intensity = summed_over_mobility(mz, intensity)
            yield RawSpectrum(mz, intensity)

    def axes(self) -> Iterator[RawAxis]:
        for [mz] in self._read(self.mz):
            yield RawAxis(np.unique(mz) if self.has_mobility_array else mz)

    def take(self, rows: np.ndarray) -> "BinarySpectra":
        return replace(self, positions=self.positions[rows], mz=self.mz[rows], intensity=self.intensity[rows])

    def name(self, row: int) -> str:
        return f"the pixel at {pixel_name(self.positions[row])} in {self.file}"

    def _read(self, *columns: np.ndarray) -> Iterator[list[np.ndarray]]:
        """For each spectrum, its array from each column. An array that repeats is read and decoded once."""
        fresh = np.column_stack([np.concatenate([[True], column[1:] != column[:-1]]) for column in columns])
        entries = np.column_stack(columns)
        arrays = [np.empty(0)] * len(columns)
        for rows in batches((entries["size"] * fresh).sum(axis=1)):
            wanted = entries[rows][fresh[rows]]
            pieces = read_ranges(self.file, wanted["offset"], wanted["size"])
            stored = zip(pieces, wanted["length"].tolist(), wanted["kind"].tolist(), strict=True)
            for row, changes in zip(rows.tolist(), fresh[rows].tolist(), strict=True):
                arrays = [
                    self._decode(*next(stored), row) if new else old for new, old in zip(changes, arrays, strict=True)
                ]
                yield arrays

    def _decode(self, piece: memoryview, length: int, kind: int, row: int) -> np.ndarray:
        dtype, packing = self.encodings[kind]
        content = decompressed(piece, packing, length)
        values = None if content is None else restored(content, packing.scheme, dtype, length)
        if values is None or len(values) != length:
            raise InputError(
                f"The {packing.name} data of {self.name(row)} are damaged, or do not decompress "
                f"to the {length:,} values declared. Copy or export the file again."
            )
        return values
