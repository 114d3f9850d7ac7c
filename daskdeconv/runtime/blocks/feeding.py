"""The tasks that read parts of a lazy cube, cut from its graph at a cost that does not grow with the cube."""

import math
import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from graphlib import TopologicalSorter
from itertools import accumulate, count, groupby, islice, product
from typing import Any, cast

import dask
import dask.array as da
import numpy as np
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph, Layer
from dask.task_spec import GraphNode, List, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future

from daskdeconv.numerics.tiling import BlockGrid

Region = tuple[slice, ...]
Graph = dict[Key, Any]


def _cut(chunk: Any, part: Region) -> np.ndarray:
    values = np.asarray(chunk[part])
    return values if values.shape == chunk.shape else values.copy()  # a view would keep the whole chunk alive


def _join(pieces: list[np.ndarray], places: list[Region], shape: tuple[int, ...]) -> np.ndarray:
    if len(pieces) == 1:
        return pieces[0]
    whole = np.empty(shape, pieces[0].dtype)
    for piece, place in zip(pieces, places, strict=True):
        whole[place] = piece
    return whole


def _shifted(region: Region, origin: Sequence[int]) -> Region:
    return tuple(slice(part.start - start, part.stop - start) for part, start in zip(region, origin, strict=True))


class Feeder:
    """Hands regions of an array with any chunks to tasks on the workers."""

    def __init__(self, data: da.Array) -> None:
        self._data = data
        self._name = uuid.uuid4().hex
        self._serials = count()
        self._edges = [[0, *accumulate(sizes)] for sizes in data.chunks]
        self._graph = cast(HighLevelGraph, data.__dask_graph__())
        sources_first = list(TopologicalSorter(self._graph.dependencies).static_order())
        self._layers = [self._graph.layers[name] for name in reversed(sources_first)]

    def _chunks_in(self, region: Region) -> list[range]:
        axes = zip(self._edges, region, strict=False)
        return [range(bisect_right(edges, part.start) - 1, bisect_left(edges, part.stop)) for edges, part in axes]

    def batches(self, grid: BlockGrid, blocks: Iterable[int], most_bytes: Callable[[], int]) -> Iterator[list[int]]:
        """Blocks in groups of bounded size that start in the same chunks, which are then read once for the group."""

        def first_chunk(block: int) -> list[int]:
            return [chunks.start for chunks in self._chunks_in(grid.region(block))]

        block_bytes = math.prod(grid.block_shape) * self._data.shape[-1] * self._data.itemsize
        for _, neighbours in groupby(sorted(blocks, key=first_chunk), first_chunk):
            while batch := list(islice(neighbours, max(1, most_bytes() // block_bytes))):
                yield batch

    def middle_channels(self) -> slice:
        """The channels of the chunks in the middle of the m/z axis."""
        middle = (len(self._edges[-1]) - 1) // 2
        return slice(*self._edges[-1][middle : middle + 2])

    def submit(
        self, client: Client, function: Callable[..., Any], calls: Sequence[tuple[Region, tuple]], priority: int = 0
    ) -> list[Future]:
        """Call ``function(*arguments, values)`` for each region and its arguments."""
        graph, keys = self.graph(function, calls)
        # The chunks of a cube that is held in memory have no other way to travel.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            return client.get(graph, keys, sync=False, priority=priority)

    def graph(self, function: Callable[..., Any], calls: Sequence[tuple[Region, tuple]]) -> tuple[Graph, list[Key]]:
        """The graph that `submit` sends, and the key of each call. A region without channels has them all."""
        channels = slice(0, self._data.shape[-1])
        pieces: Graph = {}
        tasks: Graph = {}
        for region, arguments in calls:
            values = self._add_pieces(pieces, (*region, channels)[: self._data.ndim])
            key = self._new_key(function.__name__)
            tasks[key] = Task(key, function, *arguments, values)
        chunks = {key for piece in pieces.values() for key in piece.dependencies}
        return self._subgraph(chunks) | pieces | tasks, list(tasks)

    def _new_key(self, prefix: str) -> Key:
        return f"{prefix}-{self._name}", next(self._serials)

    def _add_pieces(self, graph: Graph, region: Region) -> Task:
        pieces: list[TaskRef] = []
        places: list[Region] = []
        for index in product(*self._chunks_in(region)):
            bounds = [edges[at : at + 2] for edges, at in zip(self._edges, index, strict=True)]
            overlap = tuple(
                slice(max(part.start, low), min(part.stop, high))
                for part, (low, high) in zip(region, bounds, strict=True)
            )
            key = self._new_key("cut")
            inside = _shifted(overlap, [low for low, _ in bounds])
            graph[key] = Task(key, _cut, TaskRef((self._data.name, *index)), inside)
            pieces.append(TaskRef(key))
            places.append(_shifted(overlap, [part.start for part in region]))
        return Task(None, _join, List(*pieces), places, tuple(part.stop - part.start for part in region))

    @cached_property
    def _all_keys(self) -> set[Key]:
        return self._graph.get_all_external_keys()

    def _subgraph(self, keys: set[Key]) -> Graph:
        """The tasks that `keys` need."""
        # Culling the whole graph copies each materialised layer, which over all batches takes quadratic time.
        graph: Graph = {}
        wanted = set(keys)
        for layer in self._layers:
            tasks = self._tasks_in(layer, wanted)
            work = [key for key in wanted if key in tasks]
            while work:
                key = work.pop()
                wanted.discard(key)
                if key in graph:
                    continue
                graph[key] = tasks[key]
                needs = self._dependencies(tasks[key])
                work += [need for need in needs if need in tasks]
                wanted |= needs
        return graph

    def _tasks_in(self, layer: Layer, wanted: set[Key]) -> Mapping[Key, Any]:
        """At least the wanted tasks of a layer, without making all those of a lazy one."""
        if layer.is_materialized():
            return layer
        chunks: set[Key] = {key for key in wanted if isinstance(key, tuple)}
        culled, dependencies = layer.cull(chunks, self._all_keys)
        return dict(culled) if dependencies else {}

    def _dependencies(self, task: Any) -> set[Key]:
        if isinstance(task, Future):  # a persisted chunk
            return set()
        if isinstance(task, GraphNode):
            return set(task.dependencies)
        return get_dependencies(self._all_keys, task=task)  # type: ignore[call-overload]
