"""What a worker does with a block: apply the map, write each output, and then the marker."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self
from zipfile import BadZipFile

import numpy as np
from distributed import secede

from daskdeconv.cube.mapping import SPECTRA, PixelMap
from daskdeconv.errors import InputError
from daskdeconv.io.fs.retries import is_transient
from daskdeconv.io.store.arrays import StoredArray
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.record import RECORD, Record
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.runtime.blocks.summary import Tally
from daskdeconv.runtime.errors import RunError
from daskdeconv.version import __version__


class Failure(NamedTuple):
    """Why a block is not written. It is returned, not raised, so that no credential reaches a worker's log."""

    cause: str
    transient: bool = False
    of_target: bool = False

    @classmethod
    def of(cls, error: BaseException, *, of_target: bool = False) -> Self:
        cause = str(error) if isinstance(error, RunError | InputError) else f"{type(error).__name__}: {error}"
        return cls(cause.rstrip("."), is_transient(error), of_target)


@dataclass(frozen=True, repr=False)
class BlockWriter:
    """All that the blocks of a run share. Writing a block again changes nothing."""

    objects: Objects
    record: Record
    pixel_map: PixelMap
    arrays: Mapping[str, StoredArray]
    summarised: bool

    def write(self, block: int, cutoffs: tuple[float, ...], spectra: Rows) -> list[tuple[int, float]] | Failure:
        """Write a block, and return the kind and rank of the examples in its marker."""
        try:
            stages, tally = self._encode(block, spectra, cutoffs)
        except Exception as error:
            return Failure.of(error)._replace(transient=False)  # a step's own errors are not the network's
        if not self.objects.location.is_local:
            secede()  # the core is free for another block while this one waits for the network
        try:
            self.check_record()
            for contents in stages:
                self.objects.write(contents)
            self.objects.write({f"{self.record.markers}/{block}": tally.encode() if tally else b""})
        except Exception as error:
            return Failure.of(error, of_target=True)
        return list(zip(tally.kind.tolist(), tally.rank.tolist(), strict=True)) if tally else []

    def _encode(
        self, block: int, spectra: Rows, cutoffs: tuple[float, ...]
    ) -> tuple[list[dict[str, bytes]], Tally | None]:
        """The objects of a block, in the order of writing, and its tally."""
        if self.record.version != __version__:
            raise RunError(f"A worker has daskdeconv {__version__}, but the run has {self.record.version}")
        rows = spectra.reshape(-1, spectra.shape[-1]) if isinstance(spectra, np.ndarray) else spectra
        results = {SPECTRA: rows, **self.pixel_map.function(rows)}
        stages: list[dict[str, bytes]] = [{}, {}]
        for name, array in self.arrays.items():
            stages[self.pixel_map.outputs[name].written_last] |= array.encode(block, results[name])
        return stages, Tally.of_block(self.record.grid.pixels(block), results, cutoffs) if self.summarised else None

    def check_record(self) -> None:
        """Refuse to write into a run that has replaced this one, as a task that outlived its client would."""
        if self.objects.read(RECORD) != self.record.encoded:
            raise RunError("The store was moved, deleted or overwritten during the run")

    def tally(self, blocks: Iterable[int]) -> Tally:
        """Merge the tallies in the markers of some blocks, in order."""
        return reduce(Tally.merged, map(self._read_tally, blocks))

    def _read_tally(self, block: int) -> Tally:
        marker = f"{self.record.markers}/{block}"
        try:
            return Tally.decode(self.objects.read(marker) or b"")
        except (ValueError, EOFError, KeyError, BadZipFile):
            self.objects.delete([marker])
            raise RunError(f"The marker of block {block} was damaged, so that block must be solved again") from None
