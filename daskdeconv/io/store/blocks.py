"""The blocks of one stage in a store, and whether their objects are the ones that it wrote.

An object's signature is a checksum of its content, in four of its own bytes. A block's marker has the signatures of
all its objects, and a finished stage keeps them in one file. So an object that another run wrote shows, though it is
whole in itself.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from daskdeconv.io.fs.retries import is_transient
from daskdeconv.io.store.damage import SIGNATURE_BYTES, ArrayObjects, DamagedStoreError, Fault
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.packing import pack, unpack
from daskdeconv.io.store.record import SIGNATURES, StageRecord
from daskdeconv.numerics.sums import Sums
from daskdeconv.numerics.tiling import BlockGrid


@dataclass(frozen=True, repr=False)
class StageBlocks:
    objects: Objects
    stage: StageRecord
    grid: BlockGrid
    arrays: Sequence[ArrayObjects]
    signatures: bytes | None  # of all blocks in turn, once all have been written
    marked: Collection[int]  # those written since

    @classmethod
    def of(cls, objects: Objects, stage: StageRecord, grid: BlockGrid, arrays: Sequence[ArrayObjects]) -> Self:
        names = objects.names(stage.markers) if stage.run_id else ()
        marked = frozenset(int(name) for name in names if name.isdecimal())
        return cls(objects, stage, grid, arrays, stage.read(objects, SIGNATURES), marked)

    @property
    def written(self) -> Collection[int]:
        is_finished = self.signatures is not None or not self.stage.run_id
        return range(len(self.grid)) if is_finished else self.marked

    def keys(self, block: int) -> list[str]:
        position = (*self.grid.position(block), 0)
        return [array.key(position[: len(array.shape)]) for array in self.arrays]

    @property
    def _row_bytes(self) -> int:
        return SIGNATURE_BYTES * len(self.arrays)

    def marker(self, block: int, contents: dict[str, bytes], sums: Sums) -> dict[str, bytes]:
        """The object that says that a block is written, with these contents."""
        signatures = (contents[key][array.signature] for array, key in zip(self.arrays, self.keys(block), strict=True))
        return {f"{self.stage.markers}/{block}": b"".join(signatures) + pack(sums)}

    def read_marker(self, block: int) -> tuple[bytes, Sums]:
        """The signatures and the sums of a block. Raises `ValueError` if its marker is damaged."""
        content = self.objects.read(f"{self.stage.markers}/{block}") or b""
        return content[: self._row_bytes], unpack(content[self._row_bytes :])

    def signatures_of(self, block: int) -> bytes | None:
        """None in formats 1 and 2, and if the markers have gone since this was made."""
        if block in self.marked and self.stage.arrays:
            return self.objects.read(f"{self.stage.markers}/{block}", slice(0, self._row_bytes))
        return self.signatures and self.signatures[block * self._row_bytes : (block + 1) * self._row_bytes]

    def faults(self, blocks: Iterable[int]) -> dict[int, list[Fault]]:
        """Read every object of some written blocks, and return those blocks that are not whole."""
        return {block: faults for block in blocks if (faults := list(self._faults_of(block)))}

    def _faults_of(self, block: int) -> Iterator[Fault]:
        if block in self.marked and self.stage.arrays is not None:
            try:
                self.read_marker(block)
            except ValueError:
                yield Fault(f"{self.stage.markers}/{block}", "damaged")
                return
        signatures = self.signatures_of(block)
        for number, (array, key) in enumerate(zip(self.arrays, self.keys(block), strict=True)):
            if fault := array.fault(key, self.objects.read(key), _nth(signatures, number)):
                yield fault

    def quick_fault(self, number: int, block: int) -> Fault | None:
        """Of the object of one array, by its size or its signature alone."""
        array = self.arrays[number]
        key = self.keys(block)[number]
        if expected := _nth(self.signatures_of(block), number):
            is_right = self.objects.read(key, array.signature) == expected
        else:
            is_right = bool(self.objects.size(key))  # zarr takes an empty shard for none
        return None if is_right else array.fault(key, self.objects.read(key), expected)


def _nth(signatures: bytes | None, number: int) -> bytes | None:
    return signatures and signatures[number * SIGNATURE_BYTES : (number + 1) * SIGNATURE_BYTES]


@dataclass(frozen=True)
class GuardedArray:
    """An array that dask can read, and that refuses a lost, damaged or foreign object."""

    values: Any
    blocks: StageBlocks
    number: int  # among their arrays

    @property
    def shape(self) -> tuple[int, ...]:
        return self.blocks.arrays[self.number].shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __getitem__(self, selection: Any) -> np.ndarray:
        parts = selection if isinstance(selection, tuple) else (selection,)
        grid = self.blocks.grid
        positions = self.blocks.arrays[self.number].positions(() if parts == (...,) else parts)
        touched = (int(np.ravel_multi_index(position[: len(grid.shape)], grid.counts)) for position in positions)
        written = [block for block in touched if block in self.blocks.written]
        location = self.blocks.objects.location
        with location.hiding_credentials():
            with self._naming_damage(written):
                values = np.asarray(self.values[selection])
            # Afterwards, so that an object which was replaced during the read shows too.
            if faults := [fault for block in written if (fault := self.blocks.quick_fault(self.number, block))]:
                raise DamagedStoreError.naming(location, faults)
        return values

    @contextmanager
    def _naming_damage(self, blocks: list[int]) -> Iterator[None]:
        """zarr and its codecs raise every kind of error on a damaged object, and none names it."""
        try:
            yield
        except Exception as error:
            found = {} if is_transient(error) else self.blocks.faults(blocks)
            if faults := [fault for of_block in found.values() for fault in of_block]:
                raise DamagedStoreError.naming(self.blocks.objects.location, faults) from error
            raise
