"""The work of one stage on the cluster: checking its blocks, writing them, and adding up their sums."""

import logging
import math
import time
from collections.abc import Collection, Sequence
from functools import cached_property

import dask
import xarray as xr
from distributed import Future, KilledWorker, as_completed
from distributed.scheduler import NoWorkerError

from daskdeconv.cube.reading import FEWEST_TASKS, Parts, parts_of, total
from daskdeconv.cube.summary import Curves
from daskdeconv.io.store.blocks import StageBlocks
from daskdeconv.io.store.damage import Fault
from daskdeconv.numerics.sums import Sums
from daskdeconv.numerics.tiling import pixel_region
from daskdeconv.runtime.blocks.tasks import submit_reads
from daskdeconv.runtime.blocks.writer import BlockWriter, Failure, TaskFailedError
from daskdeconv.runtime.cluster import Cluster, lost_scheduler
from daskdeconv.runtime.progress import Reporter

REFUSALS = 8  # tasks in a row whose blocks storage would not take or give, after which going on is pointless
_TASKS_PER_THREAD = 4
_MOST_TASKS = 256  # that only read the store
_FEWEST_BLOCKS = 16  # in each of those
_POLL_SECONDS = 0.02
_KILLED = Failure("The workers that took it died, perhaps for lack of memory")

logger = logging.getLogger(__name__)


def _in_groups(blocks: Collection[int]) -> list[list[int]]:
    rising = sorted(blocks)
    step = max(_FEWEST_BLOCKS, math.ceil(len(rising) / _MOST_TASKS))
    return [rising[start : start + step] for start in range(0, len(rising), step)]


def find_faults(cluster: Cluster, blocks: StageBlocks) -> dict[int, list[Fault]]:
    """Have the workers read every written block."""
    if not blocks.written:
        return {}
    shared = cluster.share(blocks, "blocks")
    futures = [
        cluster.client.submit(StageBlocks.faults, shared, part, pure=False) for part in _in_groups(blocks.written)
    ]
    return {block: faults for future in futures for block, faults in cluster.result(future).items()}


class Dispatcher:
    def __init__(self, cluster: Cluster, cube: xr.DataArray, writer: BlockWriter, reporter: Reporter) -> None:
        self._cluster = cluster
        self._cube = cube
        self._as_points = writer.pixel_map.takes_points
        self._grid = writer.blocks.grid
        self._writer = cluster.share(writer, "writer")
        self._reporter = reporter
        self._failures: dict[int, Failure] = {}
        self._refused = 0

    @cached_property
    def _parts(self) -> Parts:
        return parts_of(self._cube, as_points=self._as_points)

    def write(self, blocks: Collection[int]) -> dict[int, Failure]:
        """Write some blocks, and return those that keep failing."""
        logger.info("Writing %d of %d blocks, of shape %s", len(blocks), len(self._grid), self._grid.block_shape)
        pixels = math.prod(self._grid.shape)
        tasks = max(FEWEST_TASKS, _TASKS_PER_THREAD * self._cluster.threads())
        with self._reporter.counting(pixels - sum(map(self._grid.size, blocks)), pixels):
            self._write_batches(self._parts.batches(self._grid, blocks, tasks))
            # dask blames every task that a dying worker held, so those blocks get another chance, each alone.
            for block in [block for block, failure in self._failures.items() if failure is _KILLED]:
                del self._failures[block]
                self._write_batches([[block]])
        return self._failures

    def _write_batches(self, batches: Sequence[list[int]]) -> None:
        calls = [(list(map(self._grid.region, batch)), (self._writer, batch)) for batch in batches]
        waves = submit_reads(self._cluster, self._parts, BlockWriter.write, calls)
        waiting = iter(batches)
        running: dict[Future, list[int]] = {}
        ended = as_completed(loop=self._cluster.client.loop)
        low = 0
        try:
            while self._refused < REFUSALS:
                if len(running) <= low and (futures := next(waves, None)):
                    running |= zip(futures, waiting, strict=False)
                    ended.update(futures)
                    low = len(futures)  # so that the next wave is there before this one ends
                if not running:
                    return
                time.sleep(_POLL_SECONDS)
                written = sum(self._note(future, running.pop(future)) for future in ended.next_batch(block=False))
                self._reporter.advance(written, self._cluster.threads())
        finally:
            ended.clear()
            for future in running:
                future.release()

    def _note(self, future: Future, batch: list[int]) -> int:
        """Take note of a task that has ended, and return the number of pixels that it wrote."""
        failures = _failures_of(future, batch)
        future.release()
        if failures and not self._failures:
            self._reporter.note(f"A block failed, and the others go on: {next(iter(failures.values())).cause:.300}")
        self._failures |= failures
        is_refused = any(failure.of_target or failure.transient for failure in failures.values())
        self._refused = self._refused + 1 if is_refused else 0
        return sum(self._grid.size(block) for block in batch if block not in failures)

    def gather(self, blocks: Collection[int]) -> Sums:
        """The sums in the markers of some blocks, added in an order that depends only on the blocks."""
        terms = [dask.delayed(BlockWriter.gather)(self._writer, part) for part in _in_groups(blocks)]
        return self._cluster.result(self._cluster.client.compute(total(terms)))

    def curves(self, pixels: list[int]) -> list[Curves]:
        regions = [pixel_region(pixel, self._grid.shape) for pixel in pixels]
        (futures,) = submit_reads(self._cluster, self._parts, BlockWriter.curves, [(regions, (self._writer,))])
        return self._cluster.result(futures[0])


def _failures_of(future: Future, batch: list[int]) -> dict[int, Failure]:
    if future.cancelled():
        raise lost_scheduler()
    error = future.exception() if future.status == "error" else None
    if error is None:
        return {}
    if isinstance(error, TaskFailedError):
        return error.args[0]
    if isinstance(error, NoWorkerError):
        raise error
    return dict.fromkeys(batch, _KILLED if isinstance(error, KilledWorker) else Failure.of(error))
