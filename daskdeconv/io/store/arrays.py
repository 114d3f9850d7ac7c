"""How a block of pixels becomes one object of a zarr array."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np

CHUNKS_PER_SHARD = 32
_SMALLEST_CHUNK = 2**14  # values
_MOSTLY_ZERO = {"peaks", "peak_offset", "peak_snr"}


@dataclass(frozen=True)
class Grid:
    """The pixels of a cube, cut into equal blocks that are numbered in C order."""

    shape: tuple[int, ...]
    block_shape: tuple[int, ...]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.block_shape, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def position(self, block: int) -> tuple[int, ...]:
        return tuple(int(index) for index in np.unravel_index(block, self.counts))

    def region(self, block: int) -> tuple[slice, ...]:
        axes = zip(self.position(block), self.block_shape, self.shape, strict=True)
        return tuple(slice(index * step, min((index + 1) * step, size)) for index, step, size in axes)

    def size(self, block: int) -> int:
        """The number of pixels in a block."""
        return math.prod(part.stop - part.start for part in self.region(block))

    def pixels(self, block: int) -> np.ndarray:
        """The flat C-order indices of a block's pixels."""
        flat = np.zeros((), np.int64)
        for part, size in zip(self.region(block), self.shape, strict=True):
            flat = np.add.outer(flat * size, np.arange(part.start, part.stop))
        return flat.ravel()


@dataclass(frozen=True)
class StoredArray:
    """A zarr array with one object per block: a shard of chunks along m/z, or a plain chunk of per-pixel values.

    Blocks are encoded here because they are always whole objects. That needs no read before the write, and none of
    zarr's event loop, which all the threads of a worker would share.
    """

    path: str
    dims: tuple[str, ...]
    grid: Grid
    length: int | None  # of the trailing dimension, if there is one
    dtype: str
    fill: float
    attrs: Mapping[str, Any]

    @property
    def _width(self) -> int:
        length = self.length or 1
        chunks = math.prod(self.grid.block_shape) * length // _SMALLEST_CHUNK
        return -(-length // max(1, min(chunks, CHUNKS_PER_SHARD)))

    @property
    def _is_dense(self) -> bool:
        return self.length is not None and self.path not in _MOSTLY_ZERO

    def zarr_options(self) -> dict[str, Any]:
        """The arguments of `zarr.create_array` for an array that reads what `encode` writes."""
        # Byte shuffling is what compresses smooth floats, and it only scatters isolated ones.
        blosc = {"name": "blosc", "configuration": {"cname": "lz4", "clevel": 1, "shuffle": "shuffle"}}
        zstd = {"name": "zstd", "configuration": {"level": -1, "checksum": False}}
        options = {
            "name": self.path,
            "dimension_names": self.dims,
            "dtype": self.dtype,
            "fill_value": self.fill,
            "attributes": dict(self.attrs),
            "compressors": blosc if self._is_dense else zstd,
        }
        shape, block = self.grid.shape, self.grid.block_shape
        if self.length is None:
            return options | {"shape": shape, "chunks": block}
        shard = max(1, -(-self.length // self._width)) * self._width
        return options | {"shape": (*shape, self.length), "chunks": (*block, self._width), "shards": (*block, shard)}

    def encode(self, block: int, values: np.ndarray) -> dict[str, bytes]:
        """The object that holds a block's values, by its key. An empty array has none."""
        key = "/".join([self.path, "c", *map(str, self.grid.position(block))])
        if self.length is None:
            return {key: self._compress(values, self.grid.block_shape)}
        width = self._width
        shape = (*self.grid.block_shape, width)
        chunks = [self._compress(values[..., start : start + width], shape) for start in range(0, self.length, width)]
        sizes = np.array([len(chunk) for chunk in chunks])
        index = np.column_stack([sizes.cumsum() - sizes, sizes]).astype("<u8")
        return {f"{key}/0": b"".join([*chunks, numcodecs.CRC32C().encode(index)])} if chunks else {}

    def _compress(self, values: np.ndarray, shape: tuple[int, ...]) -> bytes:
        dtype = np.dtype(self.dtype).newbyteorder("<")
        chunk = np.empty(shape, dtype) if values.shape == shape else np.full(shape, self.fill, dtype)
        chunk[tuple(map(slice, values.shape))] = values
        codec = numcodecs.Blosc("lz4", 1, numcodecs.Blosc.SHUFFLE) if self._is_dense else numcodecs.Zstd(-1)
        return codec.encode(chunk.reshape(-1))
