"""A lazy array from an index of spectra, in blocks that each carry only their own part of the index."""

import itertools
import math
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from daskdeconv.io.axis.placing import CommonAxis
from daskdeconv.io.spectra import IndexedSource, SpectrumIndex
from daskdeconv.numerics.tiling import block_shape

CHUNK_BYTES = 32 * 2**20


def pixels_per_chunk(spectrum_bytes: int) -> int:
    return max(1, CHUNK_BYTES // spectrum_bytes)


def lazy_array(source: IndexedSource, axis: CommonAxis, token: str) -> da.Array:
    """The spectra of `source` on `axis`, with NaN in the places that have none."""
    shape = source.shape
    channels = len(axis.mz)
    block = block_shape(shape, pixels_per_chunk(channels * source.dtype.itemsize))
    chunks = da.core.normalize_chunks((*block, channels), (*shape, channels))
    counts = tuple(len(sizes) for sizes in chunks[:-1])
    position = np.unravel_index(source.places, shape) if shape else ()
    rows_of = _rows_by_block(position, block, counts, len(source.places))

    name = f"read-{token}"
    axis_key = f"axis-{token}"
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
            read = partial(read_block, source.spectra.take(rows), places, size, source.dtype, source.summed)
            task = (read, axis_key)
        graph[(name, *index, 0)] = task
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), source.dtype))


def _rows_by_block(
    position: tuple[np.ndarray, ...], block: tuple[int, ...], counts: tuple[int, ...], spectra: int
) -> dict[int, np.ndarray]:
    """The rows of the index that lie in each block, by the block's flat number."""
    owner = np.zeros(spectra, np.int64)
    for along, step, count in zip(position, block, counts, strict=True):
        owner = owner * count + along // step
    order = np.argsort(owner, kind="stable")
    owners, starts = np.unique(owner[order], return_index=True)
    return dict(zip(owners.tolist(), np.split(order, starts[1:]), strict=True))


def read_block(
    spectra: SpectrumIndex | None,
    places: np.ndarray,
    shape: tuple[int, ...],
    dtype: np.dtype,
    summed: bool,
    axis: CommonAxis,
) -> np.ndarray:
    """With each of the `spectra` at its flat place."""
    block = np.empty((math.prod(shape[:-1]), shape[-1]), dtype)
    counts = np.bincount(places, minlength=len(block))
    block[counts == 0] = np.nan
    block[counts > 1] = 0
    placed = () if spectra is None else axis.place(spectra)
    with np.errstate(invalid="ignore", over="ignore"):  # values that are not finite are flagged by the fit
        for place, count, intensity in zip(places.tolist(), counts[places].tolist(), placed, strict=True):
            if count == 1:
                block[place] = intensity
            else:
                block[place] += intensity if summed else intensity / count
    return block.reshape(shape)
