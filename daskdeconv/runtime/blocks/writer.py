"""What a worker does with a block: apply the map, write each output, and then the marker."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self

from distributed import secede

from daskdeconv.cube.mapping import SUMS, PixelMap
from daskdeconv.cube.reading import Read
from daskdeconv.cube.summary import Curves, curves_of, is_summarised, summary_sums
from daskdeconv.errors import InputError
from daskdeconv.io.fs.retries import is_transient, retry
from daskdeconv.io.store.arrays import StoredArray
from daskdeconv.io.store.blocks import StageBlocks
from daskdeconv.io.store.record import SIGNATURES
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.numerics.sums import Sums, add_sums
from daskdeconv.runtime.blocks.tasks import PATIENCE
from daskdeconv.runtime.compiling import reporting_compilation
from daskdeconv.runtime.errors import RunError
from daskdeconv.version import __version__

_uploads = threading.BoundedSemaphore(4)  # beside the threads of a worker, so that a slow store fills no memory


class Failure(NamedTuple):
    """Why a block is not written."""

    cause: str
    transient: bool = False
    of_target: bool = False

    @classmethod
    def of(cls, error: BaseException, *, of_target: bool = False) -> Self:
        cause = str(error) if isinstance(error, RunError | InputError) else f"{type(error).__name__}: {error}"
        return cls(cause.rstrip("."), is_transient(error), of_target)


class TaskFailedError(Exception):
    """Its argument is the `Failure` of each block. It has no cause, so that no credential reaches a worker's log."""


@dataclass(frozen=True, repr=False)
class BlockWriter:
    """All that the blocks of a stage share. Writing a block again changes nothing."""

    blocks: StageBlocks
    pixel_map: PixelMap
    arrays: Mapping[str, StoredArray]
    redact: Callable[[str], str]
    version: str = __version__  # of the run

    def write(self, blocks: Sequence[int], read: Read) -> None:
        failures: dict[int, Failure] = {}
        encoded = {}
        spectra: list[Rows] = []
        with self._noting(failures, blocks):
            spectra = retry(read, PATIENCE)
        for block, rows in zip(blocks, spectra, strict=False):
            with self._noting(failures, [block]), reporting_compilation():
                encoded[block] = self._encode(block, rows)
        with self._beside_the_next_task():
            for block, turns in encoded.items():
                with self._noting(failures, [block], of_target=True):
                    for contents in filter(None, turns):
                        self.blocks.objects.write(contents)
        if failures:
            raise TaskFailedError(failures)

    @contextmanager
    def _noting(
        self, failures: dict[int, Failure], blocks: Iterable[int], *, of_target: bool = False
    ) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            failure = Failure.of(error, of_target=of_target)
            failures |= dict.fromkeys(blocks, failure._replace(cause=self.redact(failure.cause)))

    @contextmanager
    def _beside_the_next_task(self) -> Iterator[None]:
        """The core is free for another task while this one waits for the network."""
        if self.blocks.objects.location.is_local:
            yield
            return
        with _uploads:
            secede()
            yield

    def _encode(self, block: int, rows: Rows) -> list[dict[str, bytes]]:
        """The objects of a block, in the order of writing."""
        if self.version != __version__:
            raise RunError(f"A worker has daskdeconv {__version__}, but the run has {self.version}")
        results = self.pixel_map(rows)
        turns: list[dict[str, bytes]] = [{}, {}]
        for name, array in self.arrays.items():
            turns[self.pixel_map.outputs[name].written_last] |= array.encode(block, results[name])
        sums = results[SUMS]
        if is_summarised(self.pixel_map):
            grid = self.blocks.grid
            sums = add_sums(sums, summary_sums(results, grid.pixels(block), math.prod(grid.shape)))
        return [*turns, self.blocks.marker(block, turns[0] | turns[1], sums)]

    def gather(self, blocks: Iterable[int]) -> Sums:
        """The sums in the markers of some blocks, and among them a list of each block and its signatures."""
        return reduce(add_sums, map(self._sums_in_marker, blocks))

    def _sums_in_marker(self, block: int) -> Sums:
        try:
            signatures, sums = self.blocks.read_marker(block)
        except ValueError:
            raise RunError(f"The marker of block {block} is damaged, so that block must be solved again.") from None
        return {**sums, SIGNATURES: [(block, signatures)]}

    def curves(self, read: Read) -> list[Curves]:
        """Of single pixels, for the summary."""
        with reporting_compilation():
            return [curves_of(self.pixel_map(rows)) for rows in retry(read, PATIENCE)]
