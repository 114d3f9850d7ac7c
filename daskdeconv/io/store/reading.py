"""Reading the stores that this package writes, finished or not. A lost or damaged object is refused by name."""

import json
import math
import uuid
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS, retry
from daskdeconv.io.progress import progress
from daskdeconv.io.store.damage import DamagedStoreError, Fault
from daskdeconv.io.store.inventory import Inventory
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.record import (
    COMPLETE,
    FORMAT,
    RECORD,
    ROOT,
    Record,
    parse_metadata,
    provenance_digest,
    read_record,
    root_attributes,
)
from daskdeconv.io.store.seals import is_as_sealed

StorageOptions = Mapping[str, Any] | None
_VERIFYING_THREADS = 8
_PADDED_DIM = "peak"


class StoreState(NamedTuple):
    record: Record
    attrs: dict[str, Any]  # of the root
    inventory: Inventory


def read_state(location: Location) -> StoreState:
    """What a store says of itself. Only its record and its root are checked."""
    objects = Objects(location, FIRST_CONTACT_SECONDS)
    with location.reading():
        record = read_record(objects)
        content = objects.read(ROOT)
        root = parse_metadata(content)
        attrs = root.get("attributes", {})
        if record is None:
            location.fs.info(location.path)
            lost = f" It is a copy made with to_zarr, or has lost {RECORD}." if FORMAT in attrs else ""
            raise InputError(f"{location} is not a result.{lost} Give the target of a daskdeconv run.")
        if not record.stages or (content is None and not record.has_all_blocks):
            raise InputError(
                f"{location} has no {ROOT}, as when its run stops before the first block. Run the same command again."
            )
        is_changed = record.provenance not in ("", provenance_digest(attrs))
        is_changed |= not is_as_sealed(record.seals, ROOT, content or b"")
        if is_changed or attrs.get(FORMAT) != record.format_version or COMPLETE not in attrs:
            raise DamagedStoreError.naming(location, [Fault(ROOT, "lost" if content is None else "damaged")])
        inventory = Inventory.of(Objects(location), record, root)
    return StoreState(record, attrs, inventory)


def open_checked(inventory: Inventory, group: str = "") -> xr.Dataset:
    """A group with its small arrays checked at once, and the others whenever they are read."""
    location = inventory.objects.location / group if group else inventory.objects.location
    options: dict[str, Any] = {"storage_options": location.storage_options}
    # As text, a local path that holds "::" would be taken for a URL.
    store = LocalStore(location.path, read_only=True) if location.is_local else location.url
    with location.reading():
        inventory.refuse(inventory.metadata_faults([group] if group else []) + inventory.small_faults(group))
        try:
            dataset = retry(lambda: xr.open_zarr(store, chunks=None, consolidated=True, zarr_format=3, **options))
            arrays = retry(lambda: zarr.open_consolidated(store, mode="r", zarr_format=3, **options))
        except (ValueError, TypeError, KeyError) as error:
            raise DamagedStoreError.naming(location, [Fault(ROOT, "damaged")]) from error
    dataset.encoding["source"] = str(inventory.objects.location)
    for name, variable in list(dataset.data_vars.items()):
        values = inventory.guarded(f"{group}/{name}".lstrip("/"), arrays[str(name)])
        dataset[name] = _lazily(variable.variable, values, str(name))
    return dataset


def _lazily(variable: xr.Variable, values: Any, name: str) -> xr.Variable:
    """With a task for each object. Most chunks of the table are unused, so there each chunk has its own."""
    if variable.dims[-1:] == (_PADDED_DIM,):
        variable.encoding["shards"] = None
    chunks = variable.encoding.get("shards") or variable.encoding["chunks"]
    # The name is new each time because the store may have been written since a cluster last read it.
    token = f"stored-{name}-{uuid.uuid4().hex}"
    meta = np.empty((0,) * variable.ndim, values.dtype)
    data = da.from_array(values, chunks, name=token, fancy=False, meta=meta)
    return variable.copy(data=data) if values.dtype == variable.dtype else variable.chunk(data.chunks)


def whole_state(location: Location) -> StoreState:
    """The state of a store that has lost no object."""
    state = read_state(location)
    with location.reading():
        state.inventory.refuse(state.inventory.lost_objects())
    return state


def is_result(location: PathOrUrl | Location, *, storage_options: StorageOptions = None) -> bool:
    """Whether `describe_result` suits a location: this package wrote it, and it is not a finished, converted cube."""
    objects = Objects(locate(location, storage_options), FIRST_CONTACT_SECONDS)
    with objects.location.reading():
        record = read_record(objects)
        return record is not None and not ("intensity" in record.members and root_attributes(objects).get(COMPLETE))


def cube_inventory(location: Location) -> Inventory | None:
    """Of a converted cube, whose coordinates and listing are checked. None if another program wrote the store."""
    with location.reading():
        if read_record(Objects(location, FIRST_CONTACT_SECONDS)) is None:
            return None
        inventory = whole_state(location).inventory
        inventory.refuse(inventory.small_faults())
    return inventory


def open_result(location: PathOrUrl | Location, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a store lazily. Its attribute ``daskdeconv_complete`` tells whether every block is written."""
    return open_checked(whole_state(locate(location, storage_options)).inventory)


def _groups(state: StoreState) -> list[str]:
    return [path for path, node in state.inventory.nodes.items() if node["node_type"] == "group"]


def open_group(
    location: PathOrUrl | Location, group: str, *, storage_options: StorageOptions = None
) -> xr.Dataset | None:
    """Open a group of a store lazily, or return None if it has none. Only a complete store has a summary."""
    state = read_state(locate(location, storage_options))
    return open_checked(state.inventory, group) if group in _groups(state) else None


def verify_store(location: PathOrUrl | Location, *, storage_options: StorageOptions = None) -> dict[str, Any]:
    """Read every object of a store, and refuse it if any is lost or damaged.

    Returns the number of ``blocks`` of its first stage, and whether they had ``checksums``, which format 1 lacks.
    """
    location = locate(location, storage_options)
    record, _, inventory = read_state(location)
    with location.reading(), ThreadPoolExecutor(_VERIFYING_THREADS) as pool:
        faults = inventory.metadata_faults() + inventory.small_faults() + inventory.file_faults()
        written = [(blocks, block) for blocks in inventory.stages for block in sorted(blocks.written)]
        with progress("Verifying", len(written)) as advance:
            for found in pool.map(lambda each: each[0].faults(each[1:]), written):
                faults += [fault for of_block in found.values() for fault in of_block]
                advance(1)
    inventory.refuse(faults)
    return {"blocks": len(inventory.stages[0].written), "checksums": record.format_version > 1}


def count_statuses(status: xr.DataArray) -> dict[str, int]:
    """The number of pixels with each status, by its name."""
    counts = np.bincount(np.ravel(status.compute(scheduler="threads").values), minlength=256)
    flags = zip(status.attrs["flag_meanings"].split(), status.attrs["flag_values"], strict=True)
    return {meaning: int(counts[value]) for meaning, value in flags}


def describe_result(location: PathOrUrl | Location, *, storage_options: StorageOptions = None) -> dict[str, Any]:
    """What a store holds and what it lacks, as JSON can hold it.

    The keys are ``kind`` ("result", or "cube" for the target of a conversion), ``location``, ``format_version``,
    ``daskdeconv_version``, ``complete``, ``sizes``, ``mz_range``, ``variables``, ``groups``, ``pixels``,
    ``pixels_pending``, ``blocks``, ``blocks_pending``, ``recipe``, and the ``notes`` and ``warnings`` of the run. The
    blocks are those of the first stage that lacks any. A fit adds ``status``, the number of pixels by
    the name of their status, and ``settings``, or for centroids ``tolerance``.
    """
    location = locate(location, storage_options)
    record, attrs, inventory = state = whole_state(location)
    dataset = open_checked(inventory)
    current = next((each for each in inventory.stages if len(each.written) < len(each.grid)), inventory.stages[0])
    grid = current.grid
    pending = set(range(len(grid))) - set(current.written)
    with location.reading():
        fit = {"status": count_statuses(dataset["status"])} if "status" in dataset else {}
    if "settings" in attrs:
        fit["settings"] = json.loads(attrs["settings"])
    if "status" in dataset and attrs.get("spectrum_type") == "centroid":
        fit["tolerance"] = attrs["tolerance"]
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
        "groups": sorted(_groups(state)),
        "pixels": math.prod(grid.shape),
        "pixels_pending": sum(map(grid.size, pending)),
        "blocks": len(grid),
        "blocks_pending": len(pending),
        "recipe": record.recipe,
        "notes": [note for stage in record.stages for note in stage.notes],
        "warnings": [warning for stage in record.stages for warning in stage.warnings],
        **fit,
    }
