"""Tasks that read their own pixels, and the sum of what such tasks return.

A task that waits for no other is one that dask can queue, which bounds memory, and count, which lets a cluster adapt.
"""

import math
import uuid
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import accumulate, chain, groupby, islice, product
from typing import Any, NamedTuple

import dask
import dask.array as da
import dask.core
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key

from daskdeconv.cube.mapping import SUMS, PixelMap
from daskdeconv.cube.planning import plan_blocks, plan_for
from daskdeconv.cube.points import PointReader, compute_parts, pixel_reader
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.numerics.sums import Sums, add_sums
from daskdeconv.numerics.tiling import BlockGrid, flat_indices

TASK_BYTES = 128 * 2**20  # of the spectra that one task holds
FEWEST_TASKS = 8

Region = tuple[slice, ...]  # of the pixels, and perhaps of the channels
Graph = dict[Key, Any]
Read = Callable[[], list[Rows]]


class Part(NamedTuple):
    """Some regions of a cube."""

    read: Task  # to be an argument of another task, in which it becomes a `Read`
    own: Graph  # the tasks that it carries


class IndexParts:
    """Of a cube that still has the index of its file."""

    def __init__(self, reader: PointReader, shape: tuple[int, ...]) -> None:
        self._reader = reader
        self._shape = shape
        self._axis = f"axis-{uuid.uuid4().hex}"
        self.graph: Graph = {self._axis: DataNode(self._axis, reader.axis)}
        self.sampled_channels = slice(None)

    def batches(self, grid: BlockGrid, blocks: Iterable[int], tasks: int) -> list[list[int]]:
        return [[block] for block in blocks]

    def parts(self, batches: Sequence[Sequence[Region]]) -> Iterable[Part]:
        for regions in batches:
            reads = [self._reader.part(flat_indices(region[: len(self._shape)], self._shape)) for region in regions]
            yield Part(Task(None, partial, partial(_read_points, reads), TaskRef(self._axis)), {})


def _read_points(reads: Sequence[Callable[[Any], Rows]], axis: Any) -> list[Rows]:
    return [read(axis) for read in reads]


class _Cut(NamedTuple):
    """What a chunk has of a region."""

    region: int
    in_chunk: Region
    in_region: Region


class ChunkParts:
    """Of a dask array in any chunks.

    A part computes the chunks that only it needs, and dask those that several share. But if whole spectra span more
    than a task may hold, as in a cube of m/z planes, dask would keep the whole cube. Then each part computes all its
    chunks again, one at a time.
    """

    def __init__(self, data: da.Array) -> None:
        self._data = data
        self._edges = [[0, *accumulate(sizes)] for sizes in data.chunks]
        chunks = list(dask.core.flatten(data.__dask_keys__()))
        self.graph, self._needs = cull(dict(data.__dask_graph__()), chunks)
        self._users = Counter(chain(chunks, *map(set, self._needs.values())))
        self._spectrum_bytes = data.shape[-1] * data.itemsize
        self._shares_chunks = math.prod(data.chunksize[:-1]) * self._spectrum_bytes <= TASK_BYTES
        middle = (len(self._edges[-1]) - 1) // 2
        self.sampled_channels = slice(*self._edges[-1][middle : middle + 2])  # or planes would be read whole

    def _chunks_in(self, region: Region) -> list[range]:
        axes = zip(self._edges, region, strict=False)
        return [range(bisect_right(edges, part.start) - 1, bisect_left(edges, part.stop)) for edges, part in axes]

    def batches(self, grid: BlockGrid, blocks: Iterable[int], tasks: int) -> list[list[int]]:
        """Blocks that start in the same chunks, in groups of bounded size, and in at least a number of `tasks`."""

        def first_chunk(block: int) -> list[int]:
            return [chunks.start for chunks in self._chunks_in(grid.region(block))]

        fitting = TASK_BYTES // (math.prod(grid.block_shape) * self._spectrum_bytes)
        size = max(1, min(fitting, len(grid) // tasks))
        batches = []
        for _, neighbours in groupby(sorted(blocks, key=first_chunk), first_chunk):
            while batch := list(islice(neighbours, size)):
                batches.append(batch)
        return batches

    def parts(self, batches: Sequence[Sequence[Region]]) -> Iterable[Part]:
        channels = slice(0, self._data.shape[-1])
        batches = [[(*region, channels)[: self._data.ndim] for region in regions] for regions in batches]
        cuts = [self._cuts(regions) for regions in batches]
        readers = Counter(chain(*cuts))
        for regions, own_cuts in zip(batches, cuts, strict=True):
            own = self._own_tasks(key for key in own_cuts if readers[key] == 1 or not self._shares_chunks)
            shared = [key for key in dict.fromkeys(chain(own_cuts, *map(self._needs.get, own))) if key not in own]
            shapes = [tuple(part.stop - part.start for part in region) for region in regions]
            read = partial(_read_chunks, own, own_cuts, shapes, self._data.dtype, shared)
            yield Part(Task(None, partial, read, *map(TaskRef, shared)), own)

    def _cuts(self, regions: Sequence[Region]) -> dict[Key, list[_Cut]]:
        cuts: dict[Key, list[_Cut]] = {}
        for number, region in enumerate(regions):
            for index in product(*self._chunks_in(region)):
                chunk = [slice(*edges[at : at + 2]) for edges, at in zip(self._edges, index, strict=True)]
                cut = _Cut(number, _within(chunk, region), _within(region, chunk))
                cuts.setdefault((self._data.name, *index), []).append(cut)
        return cuts

    def _own_tasks(self, chunks: Iterable[Key]) -> Graph:
        """Those of some chunks, and all that nothing else needs."""
        own = {}
        waiting = list(chunks)
        while waiting:
            key = waiting.pop()
            if not isinstance(self.graph[key], TaskRef):  # a persisted chunk stays on the cluster
                own[key] = self.graph[key]
                waiting += [need for need in set(self._needs[key]) if self._users[need] == 1]
        return own


def _within(outer: Sequence[slice], other: Sequence[slice]) -> Region:
    """The overlap of two boxes, counted from the corner of the first."""
    axes = zip(outer, other, strict=True)
    return tuple(slice(max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start) for a, b in axes)


def _read_chunks(
    own: Graph,
    cuts: Mapping[Key, Sequence[_Cut]],
    shapes: Sequence[tuple[int, ...]],
    dtype: np.dtype,
    shared_keys: Sequence[Key],
    *shared_values: Any,
) -> list[Rows]:
    graph = own | {key: DataNode(key, value) for key, value in zip(shared_keys, shared_values, strict=True)}
    regions = [np.empty(shape, dtype) for shape in shapes]
    for key, own_cuts in cuts.items():
        (chunk,) = dask.core.get(cull(graph, [key])[0], [key])
        is_used_up = sum(map(math.prod, shapes)) == chunk.size  # so that views of it keep nothing needless alive
        for cut in own_cuts:
            piece = np.asarray(chunk[cut.in_chunk], dtype)
            if is_used_up and piece.shape == shapes[cut.region]:
                regions[cut.region] = piece
            else:
                regions[cut.region][cut.in_region] = piece
    return [region.reshape(math.prod(region.shape[:-1]), region.shape[-1]) for region in regions]


Parts = IndexParts | ChunkParts


def chunked(cube: xr.DataArray) -> xr.DataArray:
    """A cube that is not a dask array yet gets a chunk for each block."""
    if cube.chunks is not None:
        return cube
    return cube.chunk(dict(zip(cube.dims, (*plan_blocks(cube, cube.shape[-1]).block_shape, -1), strict=True)))


def parts_of(cube: xr.DataArray, *, as_points: bool) -> Parts:
    reader = pixel_reader(cube, as_points=as_points)
    return IndexParts(reader, cube.shape[:-1]) if reader else ChunkParts(chunked(cube).data)


def needs_of(tasks: Graph, parts: Parts) -> Graph:
    """What some tasks that read parts of a cube leave to dask."""
    needs = {need for task in tasks.values() for need in task.dependencies if need in parts.graph}
    return cull(parts.graph, list(needs))[0]


def total(terms: Sequence[Delayed]) -> Delayed:
    """The sum of some `Sums`, in an order that depends only on their number."""
    while len(terms) > 1:  # in pairs, which keeps the fewest waiting in memory
        terms = [dask.delayed(add_sums)(*terms[first : first + 2]) for first in range(0, len(terms), 2)]
    return terms[0]


def _sums_of(pixel_map: PixelMap, read: Read) -> Sums:
    return add_sums(*(pixel_map(rows)[SUMS] for rows in read()))


def add_up(cube: xr.DataArray, pixel_map: PixelMap) -> Sums:
    """The sums of a map over a checked cube, computed now. Nothing is kept of its outputs."""
    parts = parts_of(cube, as_points=pixel_map.takes_points)
    grid = plan_for(chunked(cube), pixel_map.without(pixel_map.outputs))
    batches = [list(map(grid.region, batch)) for batch in parts.batches(grid, range(len(grid)), FEWEST_TASKS)]
    name = f"sums-{uuid.uuid4().hex}"
    tasks: Graph = {}
    for number, part in enumerate(parts.parts(batches)):
        tasks[name, number] = Task((name, number), _sums_of, TaskRef(name), part.read)
    graph = HighLevelGraph.from_collections(name, needs_of(tasks, parts) | tasks | {name: DataNode(name, pixel_map)})
    return compute_parts([total([Delayed(key, graph, layer=name) for key in tasks])])[0]
