"""Cutting the pixels of a cube into blocks."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class BlockGrid:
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
        return flat_indices(self.region(block), self.shape)


def pixel_region(pixel: int, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The box of the one pixel at a flat index."""
    return tuple(slice(at, at + 1) for at in map(int, np.unravel_index(pixel, shape)))


def flat_indices(region: tuple[slice, ...], shape: tuple[int, ...]) -> np.ndarray:
    """Of the pixels in a box, in C order."""
    flat = np.zeros((), np.int64)
    for part, size in zip(region, shape, strict=True):
        flat = np.add.outer(flat * size, np.arange(part.start, part.stop))
    return flat.ravel()


def block_shape(shape: tuple[int, ...], pixels: int, tile: tuple[int, ...] | None = None) -> tuple[int, ...]:
    """A shape of at most `pixels`: whole rows if they fit, and a part or a multiple of the source's `tile`."""
    tile = tile or shape
    block = list(tile)
    room = max(1, pixels)
    if math.prod(tile) > room:
        for axis in reversed(range(len(shape))):
            step = _even_step if tile[axis] == shape[axis] else _dividing_step
            block[axis] = step(tile[axis], room)
            room //= block[axis]
        return tuple(block)
    room //= math.prod(tile)
    for axis in reversed(range(len(shape))):
        tiles = _even_step(math.ceil(shape[axis] / tile[axis]), room)
        block[axis] = min(tiles * tile[axis], shape[axis])
        room //= tiles
    return tuple(block)


def _even_step(size: int, most: int) -> int:
    """The step of at most `most` that cuts `size` into the fewest, most even parts."""
    parts = math.ceil(size / most)
    return math.ceil(size / parts)


def _dividing_step(size: int, most: int) -> int:
    """A step of at most `most` that divides `size`, unless that would be much smaller."""
    steps = range(min(size, most), min(size, most) // 2, -1)
    return next((step for step in steps if size % step == 0), _even_step(size, most))
