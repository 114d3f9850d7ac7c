"""Keeping a bounded number of blocks in flight, and trying again those that fail."""

import heapq
import queue
import time
import uuid
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import reduce

from dask.task_spec import Task
from distributed import Client, Future, KilledWorker

from daskdeconv.io.store_arrays import Grid
from daskdeconv.io.store_objects import PATIENCE_SECONDS, back_off
from daskdeconv.runtime.blocks import BlockWriter, Failure
from daskdeconv.runtime.cluster import POLL_SECONDS, check_connection, count_threads, result_of
from daskdeconv.runtime.errors import SchedulerLostError
from daskdeconv.runtime.feeding import Feeder
from daskdeconv.runtime.progress import Reporter
from daskdeconv.runtime.summary import Leaders, Tally

ATTEMPTS = 3  # of a block whose error is not transient
BLOCKS_PER_THREAD = 2
REFUSED_WRITES = 8  # in a row, after which the target is taken to be broken
_TALLIES_PER_TASK = 64
_TALLY_TASKS = 32


class Dispatcher:
    """Writes blocks through `writer`, a future of the run's `BlockWriter`."""

    def __init__(self, client: Client, writer: Future, feeder: Feeder, grid: Grid, reporter: Reporter) -> None:
        self._client, self._writer, self._feeder, self._grid, self._reporter = client, writer, feeder, grid, reporter
        self._running: dict[Future, int] = {}
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._retries: list[tuple[float, int]] = []  # a heap of when, and which block
        self._attempts: Counter[int] = Counter()
        self._first_failed: dict[int, float] = {}
        self._leaders = Leaders()
        self._batches = self._refused = self._threads = 0
        self._threads_counted = -float("inf")
        self.failures: dict[int, Failure] = {}

    def run(self, blocks: Iterable[int]) -> None:
        """Write the blocks. Those that keep failing end up in `failures`."""
        batches = self._feeder.batches(self._grid, blocks)
        try:
            while self._refused < REFUSED_WRITES:
                self._count_threads()
                while len(self._running) + len(self._retries) <= BLOCKS_PER_THREAD * max(self._threads, 1):
                    if not (batch := next(batches, None)):
                        break
                    self._submit(batch)
                while self._retries and self._retries[0][0] <= time.monotonic():
                    self._submit([heapq.heappop(self._retries)[1]])
                if not self._running and not self._retries:
                    return
                self._reporter.advance(self._collect(), self._threads)
        finally:
            for future in self._running:
                future.release()

    def _count_threads(self) -> None:
        check_connection(self._client)
        if time.monotonic() - self._threads_counted >= 1:
            self._threads, self._threads_counted = count_threads(self._client), time.monotonic()

    def _submit(self, blocks: list[int]) -> None:
        name = uuid.uuid4().hex
        graph, inputs = self._feeder.read([self._grid.region(block) for block in blocks], name)
        keys = [(f"write-{name}", block) for block in blocks]
        for key, spectra in zip(keys, inputs, strict=True):
            graph[key] = Task(key, BlockWriter.write, self._writer, key[1], spectra, self._leaders.cutoffs)
        self._batches += 1
        futures = self._client.get(graph, keys, sync=False, priority=-self._batches)
        for future, block in zip(futures, blocks, strict=True):
            self._running[future] = block
            future.add_done_callback(self._ended.put)

    def _collect(self) -> int:
        """Wait briefly for blocks to end, and return the number of pixels that they wrote."""
        ended = []
        with suppress(queue.Empty):
            ended.append(self._ended.get(timeout=POLL_SECONDS))
            while True:
                ended.append(self._ended.get_nowait())
        pixels = 0
        for future in ended:
            outcome, block = self._outcome(future), self._running.pop(future)
            future.release()
            if isinstance(outcome, Failure):
                self._fail(block, outcome)
            else:
                self._leaders.add(outcome)
                self._refused = 0
                pixels += self._grid.size(block)
        return pixels

    def _outcome(self, future: Future) -> list[tuple[int, float]] | Failure:
        try:
            return result_of(future, self._client, self._reporter)
        except (SchedulerLostError, CancelledError):
            raise
        except KilledWorker:
            return Failure("The workers that took it died, perhaps for lack of memory")
        except Exception as error:
            check_connection(self._client)
            return Failure.of(error)

    def _fail(self, block: int, failure: Failure) -> None:
        now = time.monotonic()
        self._attempts[block] += 1
        if failure.of_target:  # the worker has already been patient
            self._refused += 1
            again = False
        elif failure.transient:
            again = now - self._first_failed.setdefault(block, now) < PATIENCE_SECONDS
        else:
            again = self._attempts[block] < ATTEMPTS
        if again:
            heapq.heappush(self._retries, (now + back_off(self._attempts[block] - 1), block))
        else:
            self.failures[block] = failure

    def tally(self) -> Tally:
        """Merge the tallies of all blocks on the workers, in an order that depends only on the grid."""
        count = len(self._grid)
        step = max(_TALLIES_PER_TASK, -(-count // _TALLY_TASKS))
        parts = [range(start, min(start + step, count)) for start in range(0, count, step)]
        tallies = [self._client.submit(BlockWriter.tally, self._writer, part, pure=False) for part in parts]
        return result_of(self._client.submit(reduce, Tally.merged, tallies), self._client, self._reporter)
