"""Telling whether an object of an array is whole, and saying so if it is not."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal, NamedTuple, Self

import numcodecs
import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location

NO_CHUNK = 2**64 - 1  # in the index of a shard
SIGNATURE_BYTES = 4
_MOST_NAMED = 10
_DECODERS = {"crc32c": numcodecs.CRC32C, "zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc}


class Fault(NamedTuple):
    key: str
    state: Literal["lost", "damaged", "from another run"]

    def __str__(self) -> str:
        return f"{self.key} is {self.state}"


def name_faults(faults: Sequence[Fault]) -> str:
    more = f", and {len(faults) - _MOST_NAMED:,} more objects" if len(faults) > _MOST_NAMED else ""
    return ", ".join(map(str, faults[:_MOST_NAMED])) + more


def shard_signature(chunks: Sequence[bytes | memoryview]) -> bytes:
    """From the checksums that its chunks end in."""
    return zlib.crc32(b"".join(chunk[-4:] for chunk in chunks)).to_bytes(SIGNATURE_BYTES, "little")


class DamagedStoreError(InputError):
    """Objects of a store are lost, damaged, or from another run."""

    problem: str  # without the remedy

    @classmethod
    def naming(cls, store: Location, faults: Sequence[Fault]) -> Self:
        problem = f"{store} is not whole: {name_faults(faults)}."
        error = cls(
            f"{problem} Copy the store again, or repeat the command that wrote it, which makes only what is missing."
        )
        error.problem = problem
        return error


@dataclass(frozen=True)
class ArrayObjects:
    """The objects of one array, by its metadata."""

    path: str
    shape: tuple[int, ...]
    object_shape: tuple[int, ...]
    chunks_per_shard: int | None
    last_codec: str

    @classmethod
    def of(cls, path: str, metadata: Mapping[str, Any]) -> Self:
        object_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        codec = metadata["codecs"][-1]
        chunks = None
        if codec["name"] == "sharding_indexed":
            chunks = math.prod(object_shape) // math.prod(codec["configuration"]["chunk_shape"])
            codec = codec["configuration"]["codecs"][-1]
        return cls(path, tuple(metadata["shape"]), object_shape, chunks, codec["name"])

    def key(self, position: Sequence[int]) -> str:
        return "/".join([self.path, "c", *map(str, position)])

    @property
    def signature(self) -> slice:
        """Where an object has the checksum of its content. That at the end of a shard covers only the index."""
        return slice(-SIGNATURE_BYTES, None) if self.chunks_per_shard is None else slice(0, SIGNATURE_BYTES)

    def positions(self, selection: tuple[Any, ...] = ()) -> Iterator[tuple[int, ...]]:
        """Of the objects that a selection touches. It has an index, a slice or a list for each first dimension."""
        parts = (*selection, *[slice(None)] * (len(self.shape) - len(selection)))
        touched = []
        for part, size, step in zip(parts, self.shape, self.object_shape, strict=True):
            if isinstance(part, slice) and part.step in (None, 1):
                start, stop, _ = part.indices(size)
                touched.append(list(range(start // step, -(-stop // step))) if start < stop else [])
            else:
                touched.append(np.unique(np.arange(size)[part] // step).tolist())
        return product(*touched)

    def fault(self, key: str, content: bytes | None, signature: bytes | None = None) -> Fault | None:
        """By the checksums. Format 1 has none, so there a chunk need only decompress."""
        if content is None:
            return Fault(key, "lost")
        decoder = _DECODERS.get(self.last_codec)
        try:
            chunks = self._chunks(memoryview(content))
            for chunk in chunks:
                if decoder:
                    decoder().decode(chunk)
        except (ValueError, RuntimeError, SystemError, MemoryError):  # a damaged header may claim any size
            return Fault(key, "damaged")
        if signature and content[self.signature] != signature:
            is_consistent = self.chunks_per_shard is None or content[self.signature] == shard_signature(chunks)
            return Fault(key, "from another run" if is_consistent else "damaged")
        return None

    def _chunks(self, content: memoryview) -> list[memoryview]:
        if not content:
            raise ValueError("The object is empty")
        if self.chunks_per_shard is None:
            return [content]
        index = np.frombuffer(numcodecs.CRC32C().decode(content[-16 * self.chunks_per_shard - 4 :]), "<u8")
        places = index.reshape(self.chunks_per_shard, 2).tolist()
        return [content[start : start + size] for start, size in places if start != NO_CHUNK]
