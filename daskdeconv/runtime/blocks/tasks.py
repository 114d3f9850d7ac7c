"""Handing dask the tasks that read parts of a cube."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import dask.core
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Future

from daskdeconv.cube.reading import Graph, Parts, Region, needs_of
from daskdeconv.io.fs.retries import RETRY_SECONDS, retry
from daskdeconv.runtime.cluster import Cluster, sending_large_graphs

ATTEMPTS = 3  # of a task, by dask
PATIENCE = RETRY_SECONDS / ATTEMPTS  # of each, in seconds, with errors that may pass
WAVE_TASKS = 2048  # which bounds the load on the scheduler, and is enough for an adaptive cluster to grow by
WAVE_BYTES = 256 * 2**20  # a cube that is held in memory travels with its tasks

Call = tuple[Sequence[Region], tuple[Any, ...]]


def submit_reads(
    cluster: Cluster, parts: Parts, function: Callable[..., Any], calls: Sequence[Call], patience: float = PATIENCE
) -> Iterator[list[Future]]:
    """Call ``function(*arguments, read)`` for the regions and arguments of each call, a wave at a time as asked for."""
    name = f"{function.__name__}-{uuid.uuid4().hex}"
    tasks: Graph = {}
    size = 0
    for number, part in enumerate(parts.parts([regions for regions, _ in calls])):
        tasks[name, number] = Task((name, number), function, *calls[number][1], part.read)
        size += sum(map(sizeof, part.own.values()))
        if len(tasks) == WAVE_TASKS or size >= WAVE_BYTES or number == len(calls) - 1:
            needs = needs_of(tasks, parts)
            graph = {key: _patient(needs, key, patience) for key in needs} | tasks
            with sending_large_graphs():
                futures = cluster.client.get(graph, list(tasks), sync=False, retries=ATTEMPTS - 1, priority=-number)
            yield futures
            tasks = {}
            size = 0


def _patient(graph: Graph, key: Key, seconds: float) -> Any:
    """A task that several others need, as one that waits out a busy server. dask would try again at once."""
    if not dask.core.istask(graph[key]):
        return graph[key]
    needs = list(dask.core.get_dependencies(graph, key))
    return Task(key, partial(_compute, {key: graph[key]}, key, needs, seconds), *map(TaskRef, needs))


def _compute(graph: Graph, key: Key, needs: Sequence[Key], seconds: float, *values: Any) -> Any:
    known = {need: DataNode(need, value) for need, value in zip(needs, values, strict=True)}
    return retry(partial(dask.core.get, graph | known, [key]), seconds)[0]
