"""The tasks that read blocks of a cube as lists of points."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from distributed import Client, Future

from daskdeconv.cube.points import PointReader
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.numerics.tiling import BlockGrid, flat_indices
from daskdeconv.runtime.blocks.feeding import Region
from daskdeconv.runtime.sharing import share


def _read_and_call(function: Callable[..., Any], read: Callable[[Any], PointLists], axis: Any, *arguments: Any) -> Any:
    return function(*arguments, read(axis))


class PointFeeder:
    """As `Feeder`. Each task reads its own pixels, so blocks share nothing but the axis."""

    def __init__(self, client: Client, reader: PointReader, shape: tuple[int, ...]) -> None:
        self._reader = reader
        self._shape = shape
        self._axis = share(client, reader.axis, "axis")

    def middle_channels(self) -> slice:
        return slice(None)  # spectra are always read whole

    def batches(self, grid: BlockGrid, blocks: Iterable[int], most_bytes: Callable[[], int]) -> Iterator[list[int]]:
        return ([block] for block in blocks)

    def submit(
        self, client: Client, function: Callable[..., Any], calls: Sequence[tuple[Region, tuple]], priority: int = 0
    ) -> list[Future]:
        """Call ``function(*arguments, points)`` for each region and its arguments."""
        futures = []
        for region, arguments in calls:
            read = self._reader.part(flat_indices(region[: len(self._shape)], self._shape))
            key = f"{function.__name__}-{uuid.uuid4().hex}"
            futures.append(
                client.submit(_read_and_call, function, read, self._axis, *arguments, key=key, priority=priority)
            )
        return futures
