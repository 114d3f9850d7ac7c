import errno
import math
import pickle

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from daskdeconv.errors import InputError
from daskdeconv.io.fs import retries
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.fs.retries import is_transient, retry
from daskdeconv.io.store.arrays import StoredArray
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.reading import is_result, open_result
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.tiling import BlockGrid


def rows_of(array, values, block):
    """A block's rows, as entries on a background unless the array is smooth."""
    rows = values[array.grid.region(block)].reshape(array.grid.size(block), *values.shape[len(array.grid.shape) :])
    if array.compression == "smooth" or not array.length:
        return rows
    background = rows[:, -1]
    row, column = np.nonzero(np.nan_to_num(rows, nan=-1) != np.nan_to_num(background, nan=-1)[:, None])
    return Entries(row, column, rows[row, column], background, array.length)


def stored(array, values, blocks):
    buffers = {}
    opened = zarr.create_array(MemoryStore(buffers), **array.zarr_options())
    for block in blocks:
        for key, content in array.encode(block, rows_of(array, values, block)).items():
            buffers[key] = default_buffer_prototype().buffer.from_bytes(content)
    return opened, buffers


@given(
    st.data(),
    st.lists(st.integers(1, 5), max_size=3).map(tuple),
    st.sampled_from([None, 0, 1, 77, 9001, 40_000]),
    st.sampled_from([("peaks", "float32", np.nan), ("baseline", "float64", np.nan), ("status", "uint8", 255)]),
    st.sampled_from(["smooth", "sparse", "padded"]),
)
def test_zarr_reads_what_is_encoded_and_the_fill_value_elsewhere(data, shape, length, kind, compression):
    grid = BlockGrid(shape, tuple(data.draw(st.integers(-(-size // 3), size)) for size in shape))
    full_shape = shape if length is None else (*shape, length)
    values = np.random.default_rng(0).uniform(0, 200, full_shape).astype(kind[1])
    array = StoredArray(kind[0], tuple("abcd"[: len(full_shape)]), grid, length, *kind[1:], {}, compression)
    if length and compression != "smooth":
        empty = kind[2] if compression == "padded" else 0
        values[..., 1500:] = empty
        values[values < 150] = empty
        values.reshape(-1, length)[1::3] = kind[2]
    opened, _ = stored(array, values, range(1, len(grid)) if len(grid) > 1 else [0])
    if len(grid) > 1:
        values[grid.region(0)] = kind[2]
    np.testing.assert_array_equal(opened[...], values)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("seed", range(4))
def test_zarr_reads_a_nearly_empty_cube_that_was_never_expanded(seed, dtype, monkeypatch):
    monkeypatch.setattr(StoredArray, "_compress", None)
    rng = np.random.default_rng(seed)
    grid = BlockGrid((3, 9), (2, 7))
    array = StoredArray("peaks", ("y", "x", "mz"), grid, 200_001, dtype, np.nan, {}, "sparse")
    values = np.zeros((3, 9, 200_001), dtype)
    values[..., :-1] = np.where(rng.uniform(size=(3, 9, 200_000)) < 10.0 ** -rng.integers(3, 7), rng.normal(), 0)
    values[..., [0, 1, 6250, 6251, -2]] = rng.normal(size=(3, 9, 5))
    values[rng.uniform(size=(3, 9)) < 0.3] = np.nan
    opened, _ = stored(array, values, range(len(grid)))
    np.testing.assert_array_equal(opened[...], values)


def test_a_padded_array_holds_only_the_chunks_that_are_used():
    array = StoredArray("table", ("x", "peak"), BlockGrid((50,), (50,)), 100_000, "float32", np.nan, {}, "padded")
    values = np.full((50, 100_000), np.nan, "float32")
    values[3, :1100] = 1
    opened, buffers = stored(array, values, [0])
    index = np.frombuffer(buffers["table/c/0/0"].to_bytes()[-4 - 16 * 98 : -4], "<i8").reshape(-1, 2)
    assert np.flatnonzero(index[:, 1] != -1).tolist() == [0, 1]
    np.testing.assert_array_equal(opened[...], values)


def test_a_block_is_one_whole_shard_that_serves_slices_of_mz():
    grid = BlockGrid((2, 100), (1, 100))
    array = StoredArray("peaks", ("y", "x", "mz"), grid, 20_000, "float32", np.nan, {}, "sparse")
    opened, buffers = stored(array, np.zeros((2, 100, 20_000), "float32"), [1])
    assert opened.shards == (1, 100, 20_000)
    assert opened.chunks == (1, 100, 625)
    assert [key for key in buffers if "/c/" in key] == ["peaks/c/1/0/0"]
    assert len(buffers["peaks/c/1/0/0"]) < math.prod(opened.shards) * 4 / 1000


@pytest.mark.parametrize(
    ("error", "transient"),
    [
        (OSError(errno.EBUSY, "SlowDown"), True),
        (ConnectionResetError(), True),
        (TimeoutError(), True),
        (type("HttpError", (Exception,), {"status": 503})(), True),
        (Exception("HTTPClientError('reset')"), True),
        (Exception("KeyError('Timeout')"), False),
        (PermissionError(errno.EACCES, "denied"), False),
        (OSError(errno.ENOSPC, "full"), False),
        (FileNotFoundError("no bucket"), False),
        (ValueError(), False),
    ],
)
def test_only_transient_errors_are_waited_out(error, transient, monkeypatch):
    waits, outcomes = [], [error] * 4
    monkeypatch.setattr(retries, "time", type("Clock", (), {"sleep": waits.append, "monotonic": float}))

    def action():
        if outcomes:
            raise outcomes.pop()
        return "done"

    assert is_transient(error) == transient
    if transient:
        assert retry(action) == "done"
        assert waits == sorted(waits)
        assert waits[-1] >= 4 * waits[0]
    else:
        with pytest.raises(type(error)):
            retry(action)
        assert not waits


def test_patience_ends():
    def action():
        raise TimeoutError

    with pytest.raises(TimeoutError):
        retry(action, 0.1)


@pytest.mark.parametrize("url", ["{folder}/a[1]", "memory://{folder}/a[1]"])
def test_objects_are_written_listed_and_deleted_by_their_exact_names(url, tmp_path):
    objects = pickle.loads(pickle.dumps(Objects(locate(url.format(folder=tmp_path)))))
    neighbour = Objects(objects.location.parent / "a1")
    for place in (objects, neighbour):
        place.write({"x/c/0": b"1", "xy": b"2"})
    objects.delete(["x", "missing"])
    assert (objects.names(), objects.read("xy"), objects.read("x/c/0")) == (["xy"], b"2", None)
    assert neighbour.names() == ["x", "xy"]


@pytest.mark.parametrize("record", [None, b"", b"[]", b'{"attributes": 1}', b"\xff"])
def test_what_is_no_result_is_named_as_such(record, tmp_path):
    if record is not None:
        Objects(locate(tmp_path)).write({"daskdeconv/zarr.json": record})
    assert not is_result(tmp_path)
    with pytest.raises(InputError, match="is not a result"):
        open_result(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        open_result(tmp_path / "missing")
