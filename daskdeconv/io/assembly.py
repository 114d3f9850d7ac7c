"""A lazy array from an index of spectra, in blocks that each carry only their own part of the index."""

import itertools
import math
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from daskdeconv.io.axis.common import CommonAxis
from daskdeconv.io.spectra import Source, Spectra

CHUNK_BYTES = 32 * 2**20


def block_shape(shape: tuple[int, ...], spectrum_bytes: int, units: tuple[int, ...] | None = None) -> tuple[int, ...]:
    """The pixels in a block of whole spectra: whole rows if they fit, and whole `units` if one fits."""
    room = max(1, CHUNK_BYTES // spectrum_bytes)
    if units is None or math.prod(units) > room:
        units = (1,) * len(shape)
    room //= math.prod(units)
    block = []
    for size, unit in zip(shape[::-1], units[::-1], strict=True):
        count = -(-size // unit)
        taken = -(-count // -(-count // room))  # equal parts, so that the last is not a sliver
        block.append(min(size, taken * unit))
        room //= taken
    return tuple(block[::-1])


def lazy_array(source: Source, axis: CommonAxis, token: str) -> da.Array:
    """The spectra of `source` on `axis`, with NaN in the places that have none."""
    shape, channels = source.shape, len(axis.mz)
    block = block_shape(shape, channels * source.dtype.itemsize)
    chunks = da.core.normalize_chunks((*block, channels), (*shape, channels))
    counts = tuple(len(sizes) for sizes in chunks[:-1])
    name, axis_key = f"read-{token}", f"axis-{token}"

    position = np.unravel_index(source.places, shape) if shape else ()
    owner = np.zeros(len(source.places), np.int64)
    for along, step, count in zip(position, block, counts, strict=True):
        owner = owner * count + along // step
    order = np.argsort(owner, kind="stable")
    owners, starts = np.unique(owner[order], return_index=True)
    rows_of = dict(zip(owners.tolist(), np.split(order, starts[1:]), strict=True))

    graph: dict[Any, Any] = {axis_key: axis}  # one node, however many blocks use it
    unmeasured: dict[tuple[int, ...], Any] = {}
    for number, index in enumerate(itertools.product(*map(range, counts))):
        size = tuple(sizes[i] for sizes, i in zip(chunks, (*index, 0), strict=True))
        if (rows := rows_of.get(number)) is None:
            task = unmeasured.setdefault(size, (partial(np.full, size, np.nan, source.dtype),))
        else:
            places = np.zeros(len(rows), np.int64)
            for along, step, extent in zip(position, block, size, strict=False):
                places = places * extent + along[rows] % step
            task = (partial(_read_block, source.spectra.take(rows), places, size, source.dtype), axis_key)
        graph[(name, *index, 0)] = task
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), source.dtype))


def _read_block(
    spectra: Spectra, places: np.ndarray, shape: tuple[int, ...], dtype: np.dtype, axis: CommonAxis
) -> np.ndarray:
    block = np.empty((math.prod(shape[:-1]), shape[-1]), dtype)
    counts = np.bincount(places, minlength=len(block))
    block[counts == 0] = np.nan
    block[counts > 1] = 0
    with np.errstate(invalid="ignore", over="ignore"):  # values that are not finite are flagged by the fit
        for place, count, intensity in zip(places.tolist(), counts[places].tolist(), axis.place(spectra), strict=True):
            block[place] = intensity if count == 1 else block[place] + intensity / count
    return block.reshape(shape)
