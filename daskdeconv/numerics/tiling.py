"""Cutting the pixels of a cube into blocks."""

import math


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
