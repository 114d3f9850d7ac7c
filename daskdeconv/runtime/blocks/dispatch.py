"""Keeping a bounded number of blocks in flight, and trying again those that fail."""

import heapq
import logging
import queue
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import reduce
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed

from daskdeconv.io.fs.retries import RETRY_SECONDS, back_off
from daskdeconv.numerics.tiling import BlockGrid
from daskdeconv.runtime.blocks.backlog import Backlog
from daskdeconv.runtime.blocks.feeding import Feeder
from daskdeconv.runtime.blocks.point_feeding import PointFeeder
from daskdeconv.runtime.blocks.summary import Leaders, Tally
from daskdeconv.runtime.blocks.writer import BlockWriter, Failure
from daskdeconv.runtime.cluster import POLL_SECONDS, check_connection, count_threads, lost_scheduler, result_of
from daskdeconv.runtime.progress import Reporter

ATTEMPTS = 3  # of a block whose error is not transient
BLOCKS_PER_THREAD = 3  # one being read, one solved and one written
BATCH_BYTES_PER_THREAD = 64 * 2**20
REFUSALS = 8  # blocks in a row that storage would not take or give, after which going on is pointless
_BEYOND_BAD_LUCK = 16  # failed blocks, after which no more are tried twice
_TALLIES_PER_TASK = 64
_TALLY_TASKS = 32
_KILLED = Failure("The workers that took it died, perhaps for lack of memory")

logger = logging.getLogger(__name__)


class Dispatcher:
    """Writes blocks through `writer`, a future of the run's `BlockWriter`."""

    def __init__(
        self, client: Client, writer: Future, feeder: Feeder | PointFeeder, grid: BlockGrid, reporter: Reporter
    ) -> None:
        self._client = client
        self._writer = writer
        self._feeder = feeder
        self._grid = grid
        self._reporter = reporter
        self._backlog = Backlog(client, BlockWriter.write.__name__)
        self._waiting = 0  # blocks that have not been submitted yet
        self._running: dict[Future, int] = {}
        self._ended = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._retries: list[tuple[float, int]] = []  # a heap of when, and which block
        self._suspects: list[int] = []  # blocks whose workers died, to be tried one at a time
        self._attempts: Counter[int] = Counter()
        self._first_failed: dict[int, float] = {}
        self._leaders = Leaders()
        self._submissions = 0
        self._refused = 0
        self._threads = 0
        self._threads_counted = -float("inf")
        self.failures: dict[int, Failure] = {}

    def run(self, blocks: Iterable[int]) -> None:
        """Write the blocks. Those that keep failing end up in `failures`."""
        blocks = list(blocks)
        self._waiting = len(blocks)
        logger.info("Writing %d of %d blocks, of shape %s", len(blocks), len(self._grid), self._grid.block_shape)
        batches = self._feeder.batches(self._grid, blocks, lambda: BATCH_BYTES_PER_THREAD * max(self._threads, 2))
        try:
            while self._refused < REFUSALS:
                self._count_threads()
                if due := self._due(batches):
                    self._submit(due)
                self._backlog.show(self._waiting, self._threads)
                if not (self._running or self._retries or self._suspects):
                    return
                self._reporter.advance(self._collect(), self._threads)
        finally:
            self._backlog.show(0, 0)
            self._ended.clear()
            for future in self._running:
                future.release()

    def _count_threads(self) -> None:
        check_connection(self._client)
        if time.monotonic() - self._threads_counted >= 1:
            threads = count_threads(self._client)
            if threads != self._threads:
                logger.info("Threads in the cluster: %d", threads)
            self._threads = threads
            self._threads_counted = time.monotonic()

    def _due(self, batches: Iterator[list[int]]) -> list[int]:
        # Blocks that wait for a retry count as in flight, so a throttling store sees the run slow down.
        room = BLOCKS_PER_THREAD * max(self._threads, 1) - len(self._running) - len(self._retries)
        blocks: list[int] = []
        while len(blocks) <= room and (batch := next(batches, None)):
            blocks += batch
            self._waiting -= len(batch)
        while self._retries and self._retries[0][0] <= time.monotonic():
            blocks.append(heapq.heappop(self._retries)[1])
        if self._suspects and self._suspects[0] not in self._running.values():
            blocks.append(self._suspects[0])
        return blocks

    def _submit(self, blocks: list[int]) -> None:
        self._submissions += 1
        calls = [(self._grid.region(block), (self._writer, block, self._leaders.cutoffs)) for block in blocks]
        futures = self._feeder.submit(self._client, BlockWriter.write, calls, priority=-self._submissions)
        self._running |= zip(futures, blocks, strict=True)
        self._ended.update(futures)

    def _collect(self) -> int:
        """Wait briefly for blocks to end, and return the number of pixels that they wrote."""
        ended = []
        with suppress(queue.Empty):
            ended.append(self._ended.queue.get(timeout=POLL_SECONDS))
            while True:
                ended.append(self._ended.queue.get_nowait())
        pixels = 0
        for future, result in ended:
            outcome = _outcome(result)
            block = self._running.pop(future)
            future.release()
            if block in self._suspects:
                self._suspects.remove(block)
            if outcome is _KILLED and not self._attempts[block]:
                self._attempts[block] += 1
                self._suspects.append(block)  # dask blames every task that a dying worker held
            elif isinstance(outcome, Failure):
                self._fail(block, outcome)
            else:
                logger.debug("Block %d is written", block)
                self._leaders.add(outcome)
                self._refused = 0
                pixels += self._grid.size(block)
        return pixels

    def _fail(self, block: int, failure: Failure) -> None:
        now = time.monotonic()
        self._attempts[block] += 1
        logger.info(
            "Attempt %d at block %d failed: %s", self._attempts[block], block, self._reporter.redact(failure.cause)
        )
        if failure.of_target or failure is _KILLED:  # the worker or the scheduler has already been patient
            again = False
        elif failure.transient:
            again = now - self._first_failed.setdefault(block, now) < RETRY_SECONDS
        else:
            again = self._attempts[block] < ATTEMPTS and len(self.failures) < _BEYOND_BAD_LUCK
        if again:
            heapq.heappush(self._retries, (now + back_off(self._attempts[block] - 1), block))
            return
        if not self.failures:
            self._reporter.note(f"A block failed, and the others go on: {failure.cause:.300}")
        self.failures[block] = failure
        self._refused += failure.of_target or failure.transient

    def tally(self) -> Tally:
        """Merge the tallies of all blocks on the workers, in an order that depends only on the grid."""
        count = len(self._grid)
        step = max(_TALLIES_PER_TASK, -(-count // _TALLY_TASKS))
        parts = [range(start, min(start + step, count)) for start in range(0, count, step)]
        tallies = [self._client.submit(BlockWriter.tally, self._writer, part, pure=False) for part in parts]
        return result_of(self._client.submit(reduce, Tally.merged, tallies), self._client, self._reporter)


def _outcome(result: Any) -> list[tuple[int, float]] | Failure:
    """Make sense of what `as_completed` gives: a task's value, the `exc_info` of its error, or its cancellation."""
    if isinstance(result, list | Failure):
        return result
    if not isinstance(result, tuple):
        raise lost_scheduler()
    if isinstance(result[1], KilledWorker):
        return _KILLED
    return Failure.of(result[1])
