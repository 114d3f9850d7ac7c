"""Showing the scheduler the blocks that a run holds back, so that an adaptive cluster grows.

A cluster adapts to the expected duration of the tasks that are ready. Submitting more blocks would not raise that,
since a block is ready only once its spectra fill a worker's memory. So each waiting block has a placeholder: a task
that asks for a resource that no worker has. It never runs and holds no data, but the scheduler counts it, at the
duration that it has measured for tasks of the same name.
"""

import uuid
from itertools import count, islice

from distributed import Client, Future

from daskdeconv.runtime.local import FixedCluster

PER_THREAD = 256  # blocks of 40 ms then ask for twice the threads, at dask's target of 5 s of work for each
MOST = 4096  # which bounds the load on the scheduler
_NO_WORKER_HAS = {"daskdeconv-placeholder": 1}


class Backlog:
    """Placeholders for tasks called `name` that are yet to be submitted."""

    def __init__(self, client: Client, name: str) -> None:
        self._client = client
        self._most = 0 if isinstance(client.cluster, FixedCluster) else MOST
        group = f"{name}-{uuid.uuid4().hex}"
        self._keys = (f"{group}-{serial}" for serial in count())
        self._placeholders: list[Future] = []

    def show(self, waiting: int, threads: int) -> None:
        """Add or withdraw placeholders, for this many waiting blocks on a cluster of this many threads."""
        wanted = min(waiting, PER_THREAD * max(threads, 1), self._most)
        while len(self._placeholders) > wanted:
            self._placeholders.pop().release()
        if keys := list(islice(self._keys, wanted - len(self._placeholders))):
            self._placeholders += self._client.map(int, range(len(keys)), key=keys, resources=_NO_WORKER_HAS)
