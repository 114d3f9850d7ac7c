"""The binary half of imzML: arrays read by range, and decoded."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import read_ranges
from daskdeconv.io.limits import inflate
from daskdeconv.io.spectra import Spectrum

BATCH_BYTES = 32 * 2**20


class Encoding(NamedTuple):
    dtype: np.dtype
    compressed: bool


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

    def __len__(self) -> int:
        return len(self.positions)

    def __iter__(self) -> Iterator[Spectrum]:
        return (Spectrum(*arrays) for arrays in self._read(self.mz, self.intensity))

    def axes(self) -> Iterator[np.ndarray]:
        return (arrays[0] for arrays in self._read(self.mz))

    def take(self, rows: np.ndarray) -> "BinarySpectra":
        return replace(self, positions=self.positions[rows], mz=self.mz[rows], intensity=self.intensity[rows])

    def name(self, row: int) -> str:
        return f"the pixel at {pixel_name(self.positions[row])} in {self.file}"

    def _read(self, *columns: np.ndarray) -> Iterator[list[np.ndarray]]:
        """For each spectrum, its array from each column. An array that repeats is read and decoded once."""
        fresh = np.column_stack([np.concatenate([[True], column[1:] != column[:-1]]) for column in columns])
        entries = np.column_stack(columns)
        batch = np.cumsum((entries["size"] * fresh).sum(axis=1)) // BATCH_BYTES
        arrays = [np.empty(0)] * len(columns)
        for rows in np.split(np.arange(len(self)), np.flatnonzero(np.diff(batch)) + 1):
            wanted = entries[rows][fresh[rows]]
            pieces = read_ranges(self.file, wanted["offset"], wanted["size"])
            stored = zip(pieces, wanted["length"].tolist(), wanted["kind"].tolist(), strict=True)
            for row, changes in zip(rows.tolist(), fresh[rows].tolist(), strict=True):
                arrays = [
                    self._decode(*next(stored), row) if new else old for new, old in zip(changes, arrays, strict=True)
                ]
                yield arrays

    def _decode(self, piece: memoryview, length: int, kind: int, row: int) -> np.ndarray:
        dtype, compressed = self.encodings[kind]
        content = inflate(piece, length * dtype.itemsize) if compressed else piece
        if content is None or len(content) != length * dtype.itemsize:
            raise InputError(
                f"The zlib data of {self.name(row)} are damaged, or do not decompress to the {length:,} values "
                "declared. Copy or export the file again."
            )
        return np.frombuffer(content, dtype)
