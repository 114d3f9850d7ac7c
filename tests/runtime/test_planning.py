import math
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv.numerics.tiling import BlockGrid
from daskdeconv.runtime.blocks.feeding import Feeder
from daskdeconv.runtime.blocks.planning import LARGEST_BLOCK, USUAL_BLOCK, plan_blocks

shapes = st.lists(st.integers(1, 9), max_size=3).map(tuple)


def lazy_cube(shape, chunks):
    return xr.DataArray(da.zeros(shape, chunks=chunks, dtype="float32"), dims=[*"zyx"[: len(shape) - 1], "mz"])


@given(st.data(), shapes)
def test_blocks_cover_each_pixel_once(data, shape):
    grid = BlockGrid(shape, tuple(data.draw(st.integers(1, size)) for size in shape))
    numbers = np.arange(math.prod(shape)).reshape(shape)
    for block in range(len(grid)):
        np.testing.assert_array_equal(grid.pixels(block), np.ravel(numbers[grid.region(block)]))
    assert sorted(np.concatenate([grid.pixels(block) for block in range(len(grid))])) == list(range(numbers.size))


@given(st.data(), st.lists(st.integers(1, 700), max_size=2), st.integers(10, 10**6))
def test_blocks_are_bounded_by_bytes(data, shape, channels):
    tile = [data.draw(st.integers(1, size)) for size in shape]
    grid = plan_blocks(lazy_cube((*shape, channels), (*tile, -1)), channels)
    assert all(1 <= step <= size for step, size in zip(grid.block_shape, shape, strict=True))
    assert math.prod(grid.block_shape) * channels * 4 <= LARGEST_BLOCK


@pytest.mark.parametrize(
    ("shape", "chunks", "block"),
    [
        ((100, 200, 20_000), (2, 200, -1), (1, 100)),
        ((640, 640, 20_000), (64, 64, 500), (1, 64)),
        ((100, 200, 20_000), (1, 10, -1), (1, 100)),
        ((2, 200, 20_000), (2, 200, -1), (1, 50)),
        ((4, 5, 10_463), -1, (1, 5)),
    ],
)
def test_blocks_follow_the_chunks_of_the_source(shape, chunks, block):
    assert plan_blocks(lazy_cube(shape, chunks), shape[-1]).block_shape == block


def test_a_huge_image_has_larger_blocks_and_not_millions():
    grid = plan_blocks(lazy_cube((1000, 1000, 50_000), (1, -1, -1)), 50_000)
    assert math.prod(grid.block_shape) * 50_000 * 4 > USUAL_BLOCK
    assert len(grid) < 10_000


@given(st.data(), shapes)
def test_the_feeder_gives_each_block_its_values_in_any_chunks(data, shape):
    values = np.arange(math.prod(shape) * 6.0).reshape(*shape, 6)
    chunks = [data.draw(st.integers(max(1, size // 3), size)) for size in values.shape]
    lazy = da.from_array(values, chunks)
    feeder = Feeder(da.concatenate([lazy, lazy - lazy.mean()], axis=-1)[..., 3:] + 1)
    expected = np.concatenate([values, values - values.mean()], axis=-1)[..., 3:] + 1
    grid = BlockGrid(shape, tuple(data.draw(st.integers(max(1, size // 2), size)) for size in shape))
    batches = list(feeder.batches(grid, range(len(grid)), lambda: 500))
    assert sorted(block for batch in batches for block in batch) == list(range(len(grid)))
    for batch in batches[:3]:
        graph, keys = feeder.graph(np.asarray, [(grid.region(block), ()) for block in batch])
        for block, found in zip(batch, dask.get(graph, keys), strict=True):
            np.testing.assert_allclose(found, expected[grid.region(block)])


def test_the_graph_of_a_block_does_not_grow_with_the_image():
    def graph_bytes(rows):
        data = da.random.default_rng(0).random((rows, 100, 1000), chunks=(1, 50, 500)) + 1
        graph, _ = Feeder(data).graph(np.asarray, [((slice(0, 1), slice(0, 50)), ())])
        return len(pickle.dumps(graph))

    assert graph_bytes(1000) < 1.05 * graph_bytes(10)


def test_a_piece_of_a_plane_does_not_keep_the_plane_alive():
    feeder = Feeder(da.ones((50, 50, 20), chunks=(-1, -1, 10)))
    graph, _ = feeder.graph(np.asarray, [((slice(0, 1), slice(0, 50)), ())])
    pieces = dask.get(graph, [key for key in graph if key[0].startswith("cut")])
    assert [(piece.shape, piece.base) for piece in pieces] == [((1, 50, 10), None)] * 2
