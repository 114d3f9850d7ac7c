"""Cutting a cube into blocks. The cut depends on the cube alone, never on the workers."""

import math

import xarray as xr

from daskdeconv.io.store.arrays import Grid

# Bytes of one float32 cube in a block, which needs about six times that while it is solved.
SMALLEST_BLOCK = 2**18
USUAL_BLOCK = 8 * 2**20
LARGEST_BLOCK = 32 * 2**20
_USUAL_FROM = 2**30  # bytes in the cube
_FEWEST_BLOCKS = 8  # so that a small image uses several cores
_MANY_BLOCKS = 4096  # past which blocks grow, so that a huge image has fewer objects


def _block_bytes(total: int) -> int:
    if total > _MANY_BLOCKS * USUAL_BLOCK:
        return min(total // _MANY_BLOCKS, LARGEST_BLOCK)
    # Blocks grow in size and in number alike: their size costs memory, and their number costs time.
    balanced = math.isqrt(total * USUAL_BLOCK**2 // _USUAL_FROM)
    return max(SMALLEST_BLOCK, min(total // _FEWEST_BLOCKS, balanced, USUAL_BLOCK))


def _even_step(size: int, most: int) -> int:
    """The step of at most `most` that cuts `size` into the fewest, most even parts."""
    return -(-size // -(-size // most))


def _dividing_step(size: int, most: int) -> int:
    """A step of at most `most` that divides `size`, unless that would be much smaller."""
    steps = range(min(size, most), min(size, most) // 2, -1)
    return next((step for step in steps if size % step == 0), _even_step(size, most))


def _block_shape(shape: tuple[int, ...], tile: tuple[int, ...], pixels: int) -> tuple[int, ...]:
    """A shape of at most `pixels`, which is a part or a multiple of the source's `tile` where it can be."""
    block, room = list(tile), pixels
    if math.prod(tile) > pixels:
        for axis in reversed(range(len(shape))):
            block[axis] = (_even_step if tile[axis] == shape[axis] else _dividing_step)(tile[axis], room)
            room //= block[axis]
        return tuple(block)
    room //= math.prod(tile)
    for axis in reversed(range(len(shape))):
        tiles = _even_step(-(-shape[axis] // tile[axis]), room)
        block[axis], room = min(tiles * tile[axis], shape[axis]), room // tiles
    return tuple(block)


def plan_blocks(cube: xr.DataArray, channels: int) -> Grid:
    """The blocks of a checked cube, whose widest output has `channels` values for each pixel."""
    shape = cube.shape[:-1]
    spectrum_bytes = 4 * max(channels, cube.shape[-1])
    pixels = max(1, _block_bytes(math.prod(shape) * spectrum_bytes) // spectrum_bytes)
    tile = tuple(max(sizes) for sizes in cube.chunks[:-1]) if cube.chunks else shape
    return Grid(shape, _block_shape(shape, tile, pixels))
