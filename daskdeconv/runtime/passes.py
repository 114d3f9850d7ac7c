"""One pass of a run over its blocks."""

import math
from dataclasses import replace

import xarray as xr
from distributed import Client

from daskdeconv.cube.mapping import PixelMap
from daskdeconv.io.store.inventory import Inventory
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.record import ROOT, Record, finished_blocks, parse_metadata
from daskdeconv.runtime.blocks.dispatch import Dispatcher
from daskdeconv.runtime.blocks.feeding import Feeder
from daskdeconv.runtime.blocks.point_feeding import PointFeeder
from daskdeconv.runtime.blocks.writer import BlockWriter
from daskdeconv.runtime.endings import blocks_failed
from daskdeconv.runtime.progress import Reporter
from daskdeconv.runtime.sharing import share
from daskdeconv.runtime.target.contents import StoreContents
from daskdeconv.runtime.target.inspection import Damage, damaged_blocks, whole_summary


class Pass:
    """Writes the `contents` that a map gives, under the markers of `record`. Making one writes nothing."""

    def __init__(
        self,
        client: Client,
        objects: Objects,
        record: Record,
        pixel_map: PixelMap,
        contents: StoreContents,
        feeder: Feeder | PointFeeder,
        reporter: Reporter,
    ) -> None:
        self._client = client
        self._objects = objects
        self._reporter = reporter
        self.record = record
        self.contents = contents
        self.layout = contents.layout(complete=False)
        self._inventory = Inventory.of(objects, record, parse_metadata(self.layout[ROOT]))
        self.writer = BlockWriter(objects, record, pixel_map, contents.arrays, contents.summarised)
        self.dispatcher = Dispatcher(client, share(client, self.writer, "writer"), feeder, record.grid, reporter)

    def finished_blocks(self) -> set[int]:
        """Those that have a marker, and are still whole."""
        return self._whole(finished_blocks(self._objects, self.record))

    def _whole(self, written: set[int]) -> set[int]:
        return written - damaged_blocks(self._client, replace(self._inventory, finished=written), self._reporter).keys()

    def what_is_left(self, damage: Damage) -> tuple[set[int], xr.Dataset | None]:
        """The blocks and the summary that a damaged store still has. Only all blocks can make the summary again."""
        summary = whole_summary(self._objects, self.record) if self.contents.summarised else None
        if self.contents.summarised and summary is None:
            return set(), None
        blocks = set(self._inventory.blocks)
        return self._whole(blocks) if damage.blocks is None else blocks - damage.blocks, summary

    def write_blocks(self, cube: xr.DataArray, finished: set[int]) -> None:
        """Write all but the `finished` ones."""
        grid = self.record.grid
        if finished:
            self._reporter.note(f"Resuming: {len(finished):,} of {len(grid):,} blocks are already written.")
        with self._reporter.counting(sum(map(grid.size, finished)), math.prod(grid.shape)):
            self.dispatcher.run(block for block in range(len(grid)) if block not in finished)
        if self.dispatcher.failures:
            raise blocks_failed(cube, grid, self.dispatcher.failures, self._reporter.redact)
