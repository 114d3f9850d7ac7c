"""How a block of pixels becomes one object of a zarr array."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numcodecs
import numpy as np

from daskdeconv.io.store.damage import NO_CHUNK, SIGNATURE_BYTES, ArrayObjects, shard_signature
from daskdeconv.io.store.run_lengths import frames_of_runs
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.tiling import BlockGrid, flat_indices

# What the values are like. "smooth" ones differ little from their neighbours, "sparse" ones are mostly zero, and
# "padded" ones fill the start of each row, and leave the rest at the fill value.
Compression = Literal["smooth", "sparse", "padded"]

CHUNKS_PER_SHARD = 32
PADDED_WIDTH = 1024  # of a chunk, whatever the length of the rows, so that padding costs nothing
CHECKSUM = {"name": "crc32c"}
_SMALLEST_CHUNK = 2**14  # values
_NEARLY_EMPTY = 1 / 64  # the share of entries below which runs are quicker to write than to compress
_BLOSC = {"name": "blosc", "configuration": {"cname": "lz4", "clevel": 1, "shuffle": "shuffle"}}
_ZSTD = {"name": "zstd", "configuration": {"level": -1, "checksum": False}}


def with_checksum(content: bytes) -> bytes:
    """As the codec would give it, whose own checks of its input take longer than the sum."""
    return content + int(numcodecs.CRC32C().checksum(content)).to_bytes(4, "little")


@dataclass(frozen=True)
class StoredArray:
    """A zarr array with one object per block: a shard of chunks along its last dimension, or one value per pixel.

    Blocks are encoded here because they are always whole objects. For 100 spectra of 20,000 channels that takes a fifth
    of zarr's processor time for a baseline, and a tenth for peaks. Even a block of fill values has its object, so that
    a lost one shows.
    """

    path: str
    dims: tuple[str, ...]
    grid: BlockGrid
    length: int | None  # of the trailing dimension, if there is one
    dtype: str
    fill: float
    attrs: Mapping[str, Any]
    compression: Compression = "smooth"

    @property
    def _width(self) -> int:
        length = self.length or 1
        if self.compression == "padded":
            return min(length, PADDED_WIDTH)
        chunks = math.prod(self.grid.block_shape) * length // _SMALLEST_CHUNK
        return -(-length // max(1, min(chunks, CHUNKS_PER_SHARD)))

    @property
    def _stored_dtype(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def _is_shuffled(self) -> bool:
        """Byte shuffling is what compresses smooth floats, and it only scatters isolated ones."""
        return self.length is not None and self.compression == "smooth"

    def zarr_options(self) -> dict[str, Any]:
        """The arguments of `zarr.create_array` for an array that reads what `encode` writes."""
        options = {
            "name": self.path,
            "dimension_names": self.dims,
            "dtype": self.dtype,
            "fill_value": self.fill,
            "attributes": dict(self.attrs),
            "compressors": [_BLOSC if self._is_shuffled else _ZSTD, CHECKSUM],
        }
        shape = self.grid.shape
        block = self.grid.block_shape
        if self.length is None:
            return options | {"shape": shape, "chunks": block}
        shard = max(1, -(-self.length // self._width)) * self._width
        return options | {"shape": (*shape, self.length), "chunks": (*block, self._width), "shards": (*block, shard)}

    @property
    def objects(self) -> ArrayObjects:
        options = self.zarr_options()
        shards = options.get("shards")
        chunks = shards[-1] // self._width if shards else None
        return ArrayObjects(self.path, options["shape"], shards or options["chunks"], chunks, CHECKSUM["name"])

    def encode(self, block: int, rows: np.ndarray | Entries) -> dict[str, bytes]:
        """The object that holds a block, by its key. `rows` has one for each pixel. An empty array has no objects."""
        key = "/".join([self.path, "c", *map(str, self.grid.position(block))])
        if self.length == 0:
            return {}
        if isinstance(rows, Entries):
            return {f"{key}/0": _shard(list(self._chunks_of_entries(block, rows)))}
        if self.length is None:
            return {key: self._compress(self._padded(block, rows.reshape(-1, 1), 1))}
        width = self._width
        parts = (rows[:, start : start + width] for start in range(0, self.length, width))
        return {f"{key}/0": _shard([self._compress(self._padded(block, part, width)) for part in parts])}

    def _padded(self, block: int, rows: np.ndarray, width: int) -> np.ndarray:
        """Rows as a whole chunk, which at the edges of the array is larger than they are."""
        values = rows.reshape(*(part.stop - part.start for part in self.grid.region(block)), rows.shape[-1])
        shape = (*self.grid.block_shape, width)
        chunk = np.empty(shape, self._stored_dtype)
        if values.shape != shape:
            chunk[...] = self.fill
        chunk[tuple(map(slice, values.shape))] = values
        return chunk

    def _chunks_of_entries(self, block: int, entries: Entries) -> Iterator[bytes | None]:
        """Each chunk in turn. One of only the fill value is None."""
        width = self._width
        region = tuple(slice(0, part.stop - part.start) for part in self.grid.region(block))
        rows = flat_indices(region, self.grid.block_shape)  # of the block's pixels in a chunk
        background = np.full(math.prod(self.grid.block_shape), self.fill, self._stored_dtype)
        is_fill = np.array_equal(entries.background, background[rows], equal_nan=True)
        background[rows] = entries.background

        chunks = -(-entries.length // width)
        if self.compression == "padded":  # whose few chunks with entries are nearly full
            used = int(entries.column.max(initial=-1)) // width + 1 if is_fill else chunks
            buffer = np.repeat(background, used * width)
            buffer[(rows * used * width).take(entries.row) + entries.column] = entries.values
            yield from map(self._compress, buffer.reshape(len(background), used, width).swapaxes(0, 1))
            yield from [None] * (chunks - used)
            return

        chunk_numbers = entries.column // width
        places = (rows * width).take(entries.row) + (entries.column - chunk_numbers * width)
        values = entries.values.astype(self._stored_dtype, copy=False)
        counts = np.bincount(chunk_numbers, minlength=chunks)
        is_written = (counts > 0) | (not is_fill)
        if not is_written.any():
            yield from [None] * chunks
            return
        is_plain = background.dtype.kind == "f" and not np.nan_to_num(background).any()
        if self.compression == "sparse" and is_plain and len(values) < _NEARLY_EMPTY * len(rows) * entries.length:
            places += chunk_numbers.astype(np.int64) * len(background) * width
            frames = frames_of_runs(places, values, np.isnan(background), width, chunks)
            for frame, written in zip(frames, is_written, strict=True):
                yield with_checksum(frame) if written else None
            return

        buffer = np.repeat(background, width)
        order = np.argsort(chunk_numbers.astype(np.uint16), kind="stable")  # which sort in linear time
        for chosen, written in zip(np.split(order, counts.cumsum()[:-1]), is_written, strict=True):
            own = places.take(chosen)
            buffer[own] = values.take(chosen)
            yield self._compress(buffer) if written else None
            buffer.reshape(-1, width)[:] = background[:, np.newaxis]

    def _compress(self, chunk: np.ndarray) -> bytes:
        codec = numcodecs.Blosc("lz4", 1, numcodecs.Blosc.SHUFFLE) if self._is_shuffled else numcodecs.Zstd(-1)
        return with_checksum(codec.encode(chunk.reshape(-1)))


def _shard(chunks: list[bytes | None]) -> bytes:
    sizes = np.array([len(chunk or b"") for chunk in chunks])
    index = np.column_stack([SIGNATURE_BYTES + sizes.cumsum() - sizes, sizes]).astype("<u8")
    index[sizes == 0] = NO_CHUNK
    written = [chunk for chunk in chunks if chunk]
    return b"".join([shard_signature(written), *written, with_checksum(index.tobytes())])
