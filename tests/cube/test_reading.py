import math
import operator
import pickle
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.task_spec import Task
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv.cube import reading
from daskdeconv.cube.planning import LARGEST_BLOCK, USUAL_BLOCK, plan_blocks
from daskdeconv.cube.reading import ChunkParts, needs_of
from daskdeconv.numerics.tiling import BlockGrid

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


def read(parts, batches):
    tasks = {("read", at): Task(("read", at), operator.call, part.read) for at, part in enumerate(parts.parts(batches))}
    return dask.get(needs_of(tasks, parts) | tasks, list(tasks))


@given(st.data(), shapes, st.sampled_from([1, 500, 10**6]))
def test_each_block_gets_its_values_from_any_chunks(data, shape, task_bytes):
    values = np.arange(math.prod(shape) * 6.0).reshape(*shape, 6)
    chunks = [data.draw(st.integers(max(1, size // 3), size)) for size in values.shape]
    lazy = da.from_array(values, chunks)
    expected = np.concatenate([values, values - values.mean()], axis=-1)[..., 3:] + 1
    grid = BlockGrid(shape, tuple(data.draw(st.integers(max(1, size // 2), size)) for size in shape))
    with mock.patch.object(reading, "TASK_BYTES", task_bytes):
        parts = ChunkParts(da.concatenate([lazy, lazy - lazy.mean()], axis=-1)[..., 3:] + 1)
        batches = parts.batches(grid, range(len(grid)), 2)
    assert sorted(block for batch in batches for block in batch) == list(range(len(grid)))
    found = read(parts, [list(map(grid.region, batch)) for batch in batches[:3]])
    for batch, rows in zip(batches, found, strict=False):
        for block, own in zip(batch, rows, strict=True):
            np.testing.assert_allclose(own, expected[grid.region(block)].reshape(-1, 9))


def test_the_task_of_a_block_waits_for_no_other_and_does_not_grow_with_the_image():
    def task_bytes(rows):
        data = da.random.default_rng(0).random((rows, 100, 1000), chunks=(1, 50, 500)) + 1
        (part,) = ChunkParts(data).parts([[(slice(0, 1), slice(0, 50))]])
        assert not part.read.dependencies
        return len(pickle.dumps(part.read))

    assert task_bytes(1000) < 1.05 * task_bytes(10)


@pytest.mark.parametrize(("task_bytes", "shared"), [(10**6, 2), (10**5, 0)])
def test_dask_shares_a_chunk_unless_it_would_have_to_keep_every_plane(task_bytes, shared, monkeypatch):
    monkeypatch.setattr(reading, "TASK_BYTES", task_bytes)
    parts = ChunkParts(da.ones((50, 50, 20), chunks=(-1, -1, 10)))
    rows = [[(slice(row, row + 1), slice(0, 50))] for row in range(2)]
    assert [len(part.read.dependencies) for part in parts.parts(rows)] == [shared] * 2
