"""Making sure that writing the target never touches the source."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from zarr.storage import FsspecStore, LocalStore

from daskdeconv.errors import InputError
from daskdeconv.io.discovery import is_zarr
from daskdeconv.io.fs.locations import Location, locate


class _Scout(cloudpickle.Pickler):
    """Pickling is the one way to visit all that a graph holds, however its tasks were made."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: dict[str, Location] = {}

    def persistent_id(self, item: Any) -> int | None:
        if isinstance(item, LocalStore):
            item = locate(item.root)
        elif isinstance(item, FsspecStore):
            fs = getattr(item.fs, "sync_fs", item.fs)
            item = Location(fs, fs._strip_protocol(item.path), fs.unstrip_protocol(item.path), None)
        if isinstance(item, Location):
            self.found[item.url] = item
        return 0 if isinstance(item, Location | np.ndarray) else None


def locations_in(graph: Any) -> list[Location]:
    """The files and zarr stores that a dask graph reads, as far as it shows them."""
    scout = _Scout()
    with suppress(Exception):  # a graph that cannot be pickled is refused when it is first sent
        scout.dump(graph)
    return list(scout.found.values())


def _place(location: Location) -> Path:
    return Path(location.path).resolve() if location.is_local else Path(location.path)


def check_apart(source: Location, target: Location) -> None:
    """Refuse a target that is the source, holds it, or lies in a zarr store that is the source."""
    if type(source.fs) is not type(target.fs):
        return
    inner = _place(source)
    outer = _place(target)
    with source.reading():
        # The filesystem of a source that was found in a graph may be asynchronous.
        is_inside = outer.is_relative_to(inner) and is_zarr(target.at(source.path))
    if inner.is_relative_to(outer) or is_inside:
        raise InputError(f"The target {target} overlaps the source {source}, which is never changed. Choose another.")
