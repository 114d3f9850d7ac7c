"""Finding what a store has lost, so that a run can make it again."""

from typing import NamedTuple

import xarray as xr
from distributed import Client

from daskdeconv.io.store.damage import DamagedStoreError, Fault
from daskdeconv.io.store.inventory import Inventory
from daskdeconv.io.store.layout import SUMMARY
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.reading import open_checked, read_state
from daskdeconv.io.store.record import ROOT, Record, parse_metadata
from daskdeconv.runtime.cluster import result_of
from daskdeconv.runtime.progress import Reporter
from daskdeconv.runtime.sharing import share

_MOST_TASKS = 256
_FEWEST_BLOCKS = 16  # in a task


class Damage(NamedTuple):
    faults: list[Fault]
    blocks: set[int] | None  # those with a fault, or None if they could not be checked


def damaged_blocks(client: Client, inventory: Inventory, reporter: Reporter) -> dict[int, list[Fault]]:
    """Have the workers read every written block."""
    blocks = inventory.blocks
    if not blocks:
        return {}
    step = max(_FEWEST_BLOCKS, -(-len(blocks) // _MOST_TASKS))
    shared = share(client, inventory, "inventory")
    parts = [blocks[start : start + step] for start in range(0, len(blocks), step)]
    futures = [client.submit(Inventory.block_faults, shared, part, pure=False) for part in parts]
    return {block: faults for future in futures for block, faults in result_of(future, client, reporter).items()}


def find_damage(client: Client, objects: Objects, reporter: Reporter) -> Damage:
    """Read every object of a store that was complete."""
    try:
        inventory = read_state(objects.location).inventory
    except DamagedStoreError:
        return Damage([Fault(ROOT, lost=objects.size(ROOT) is None)], None)
    if faults := inventory.metadata_faults():
        return Damage(faults, None)
    blocks = damaged_blocks(client, inventory, reporter)
    return Damage(inventory.small_faults() + [fault for faults in blocks.values() for fault in faults], set(blocks))


def whole_summary(objects: Objects, record: Record) -> xr.Dataset | None:
    """The stored summary, loaded, unless it is lost or damaged."""
    try:
        metadata = parse_metadata(objects.read(f"{SUMMARY}/{ROOT}"))
        return open_checked(Inventory.of(objects, record, metadata, SUMMARY), SUMMARY).compute(scheduler="sync")
    except DamagedStoreError:
        return None
