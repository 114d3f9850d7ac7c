"""Reading the stores that this package writes, finished or not."""

import json
import math
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import LocalStore

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS, retry
from daskdeconv.io.store.layout import SUMMARY
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.record import COMPLETE, FORMAT, Record, finished_blocks, read_record, root_attributes

StorageOptions = Mapping[str, Any] | None


def _state(location: Location) -> tuple[Record | None, dict[str, Any]]:
    objects = Objects(location, FIRST_CONTACT_SECONDS)
    with location.reading():
        return read_record(objects), root_attributes(objects)


def _checked_state(location: Location) -> tuple[Record, dict[str, Any]]:
    record, attrs = _state(location)
    if record is None:
        with location.reading():
            location.fs.info(location.path)
        raise InputError(f"{location} is not a result. Give the target of a daskdeconv run.")
    if not attrs or record.discarded:
        raise InputError(f"The run that writes {location} stopped before its first block. Run the same command again.")
    return record, attrs


def _open(location: Location, group: str | None = None) -> xr.Dataset:
    with location.reading():
        options: dict[str, Any] = {"group": group, "consolidated": True, "storage_options": location.storage_options}
        # As text, a local path that holds "::" would be taken for a URL.
        store = LocalStore(location.path, read_only=True) if location.is_local else location.url
        dataset = retry(lambda: xr.open_zarr(store, chunks=None, **options))
    dataset.encoding["source"] = str(location)
    for name, array in list(dataset.data_vars.items()):
        chunks = array.encoding.get("shards") or array.encoding["chunks"]  # a task per object, not per inner chunk
        if array.dims[-1:] == ("peak",):  # most of whose chunks are unused, and need not be read
            chunks = array.encoding["chunks"]
            array.encoding["shards"] = None
        # The name is new each time because the store may have been written since a cluster last read it.
        lazy = array.variable.chunk(
            dict(zip(array.dims, chunks, strict=True)), name=f"stored-{name}-{uuid.uuid4().hex}"
        )
        dataset[name] = lazy
    return dataset


def is_result(location: PathOrUrl | Location, *, storage_options: StorageOptions = None) -> bool:
    """Whether `describe_result` suits a location: this package wrote it, and it is not a finished, converted cube."""
    record, attrs = _state(locate(location, storage_options))
    return record is not None and not ("intensity" in record.members and attrs.get(COMPLETE))


def open_result(location: PathOrUrl | Location, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a store lazily. Its attribute ``daskdeconv_complete`` tells whether every block is written."""
    location = locate(location, storage_options)
    _checked_state(location)
    return _open(location)


def open_group(
    location: PathOrUrl | Location, group: str, *, storage_options: StorageOptions = None
) -> xr.Dataset | None:
    """Open a group of a store lazily, or return None if it has none. Only a complete store has a summary."""
    location = locate(location, storage_options)
    record, attrs = _checked_state(location)
    return _open(location, group) if group in record.members and (attrs[COMPLETE] or group != SUMMARY) else None


def count_statuses(status: xr.DataArray) -> dict[str, int]:
    """The number of pixels with each status, by its name."""
    counts = np.bincount(np.ravel(status.compute(scheduler="threads").values), minlength=256)
    flags = zip(status.attrs["flag_meanings"].split(), status.attrs["flag_values"], strict=True)
    return {meaning: int(counts[value]) for meaning, value in flags}


def describe_result(location: PathOrUrl | Location, *, storage_options: StorageOptions = None) -> dict[str, Any]:
    """What a store holds and what it lacks, as JSON can hold it.

    The keys are ``kind`` ("result", or "cube" for the target of a conversion), ``location``, ``format_version``,
    ``daskdeconv_version``, ``complete``, ``sizes``, ``mz_range``, ``variables``, ``groups``, ``pixels``,
    ``pixels_pending``, ``blocks``, ``blocks_pending`` and ``recipe``. A fit adds ``status``, the number of pixels by
    the name of their status, and ``settings``.
    """
    location = locate(location, storage_options)
    record, attrs = _checked_state(location)
    dataset, grid = _open(location), record.grid
    with location.reading():
        finished = range(len(grid)) if attrs[COMPLETE] else finished_blocks(Objects(location), record)
        pending = [block for block in range(len(grid)) if block not in finished]
        fit = {"status": count_statuses(dataset["status"])} if "status" in dataset else {}
    if "settings" in attrs:
        fit["settings"] = json.loads(attrs["settings"])
    mz = dataset["mz"].values if "mz" in dataset else None
    return {
        "kind": "cube" if "intensity" in record.members else "result",
        "location": str(location),
        "format_version": attrs[FORMAT],
        "daskdeconv_version": record.version,
        "complete": attrs[COMPLETE],
        "sizes": record.sizes | ({} if mz is None else {"mz": len(mz)}),
        "mz_range": None if mz is None else [float(mz[0]), float(mz[-1])],
        "variables": sorted(map(str, dataset.data_vars)),
        "groups": [
            name for name in record.members if name not in dataset.variables and (name != SUMMARY or attrs[COMPLETE])
        ],
        "pixels": math.prod(grid.shape),
        "pixels_pending": sum(map(grid.size, pending)),
        "blocks": len(grid),
        "blocks_pending": len(pending),
        "recipe": record.recipe,
        **fit,
    }
