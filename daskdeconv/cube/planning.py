"""The size of the blocks that a cube is mapped in. It depends on the cube alone, never on the workers."""

import math

import xarray as xr

from daskdeconv.cube.mapping import PixelMap
from daskdeconv.cube.points import POINTS_PER_TASK, point_reader
from daskdeconv.numerics.tiling import BlockGrid, block_shape

# Bytes of one float32 cube in a block, which needs about six times that while it is solved.
SMALLEST_BLOCK = 2**18
USUAL_BLOCK = 8 * 2**20
LARGEST_BLOCK = 32 * 2**20
_FEWEST_BLOCKS = 8  # so that a small image uses several cores
_MANY_BLOCKS = 4096  # past which blocks grow, so that a huge image has fewer objects

# The same for blocks that are read as points.
_FEWEST_POINTS = 2**16
_MOST_POINTS = 4 * POINTS_PER_TASK
_FEW_PIXELS = 96  # with fewer, a block's files and its sums along the axis cost as much as its fits
_MOST_PIXELS = 2048  # each has a chunk's width of the table, however few its peaks are
_LARGEST_SPARSE_OBJECT = 128 * 2**20  # once a reader has expanded it


def _block_bytes(total: int) -> int:
    if total > _MANY_BLOCKS * USUAL_BLOCK:
        return min(total // _MANY_BLOCKS, LARGEST_BLOCK)
    return max(SMALLEST_BLOCK, min(total // _FEWEST_BLOCKS, USUAL_BLOCK))


def plan_blocks(cube: xr.DataArray, channels: int) -> BlockGrid:
    """The blocks of a checked cube, whose widest output has `channels` values for each pixel."""
    shape = cube.shape[:-1]
    spectrum_bytes = 4 * max(channels, cube.shape[-1])
    pixels = _block_bytes(math.prod(shape) * spectrum_bytes) // spectrum_bytes
    tile = tuple(max(sizes) for sizes in cube.chunks[:-1]) if cube.chunks else shape
    return BlockGrid(shape, block_shape(shape, pixels, tile))


def plan_for(cube: xr.DataArray, pixel_map: PixelMap) -> BlockGrid:
    """The blocks of a map. If they are read as points, the axis counts only for the cubes that are stored."""
    reader = point_reader(cube) if pixel_map.takes_points else None
    if reader is None:
        return plan_blocks(cube, max(map(len, pixel_map.axes.values()), default=1))
    shape = cube.shape[:-1]
    points = max(reader.typical_points, 1)
    total = math.prod(shape) * points
    usual = min(max(POINTS_PER_TASK, _FEW_PIXELS * points), _MOST_POINTS)
    in_block = max(_FEWEST_POINTS, min(total // _FEWEST_BLOCKS, usual), min(total // _MANY_BLOCKS, _MOST_POINTS))
    limits = [in_block // points, _MOST_PIXELS]
    for output in pixel_map.outputs.values():
        if output.dim and output.compression != "padded":
            largest = _LARGEST_SPARSE_OBJECT if output.compression == "sparse" else LARGEST_BLOCK
            limits.append(largest // (4 * max(len(pixel_map.axes[output.dim]), 1)))
    return BlockGrid(shape, block_shape(shape, min(limits)))
