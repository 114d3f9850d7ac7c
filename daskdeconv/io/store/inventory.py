"""The objects that a store should have, and whether it has them.

zarr reads a lost object as the fill value, since a writer need not store those. This package stores every object.
"""

import posixpath
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from daskdeconv.io.store.blocks import GuardedArray, StageBlocks
from daskdeconv.io.store.damage import ArrayObjects, DamagedStoreError, Fault
from daskdeconv.io.store.layout import SUMMARY
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.record import COMPLETE, ROOT, SIGNATURES, Record, parse_metadata
from daskdeconv.io.store.seals import Node, is_as_sealed, members_of

_ENCODING = ("node_type", "shape", "data_type", "chunk_grid", "fill_value", "codecs", "dimension_names")


@dataclass(frozen=True)
class Inventory:
    """What the record and the consolidated metadata of a store promise."""

    objects: Objects
    record: Record
    nodes: Mapping[str, Node]  # by their paths
    stages: list[StageBlocks]
    small_arrays: Mapping[str, ArrayObjects]  # the coordinates and the summary
    optional: Collection[str]  # small arrays of format 1 that may rightly have no object

    @classmethod
    def of(cls, objects: Objects, record: Record, root: Node) -> Self:
        try:
            nodes = {path: node for path, node in members_of(root).items() if path.partition("/")[0] in record.members}
            arrays = {path: ArrayObjects.of(path, node) for path, node in nodes.items() if node["node_type"] == "array"}
            small = {path: array for path, array in arrays.items() if _is_small(path, nodes | {"": root})}
            optional = {path for path in small if record.format_version == 1 and _may_be_all_fill(path, nodes)}
        except (KeyError, TypeError, IndexError, AttributeError, ZeroDivisionError):
            raise DamagedStoreError.naming(objects.location, [Fault(ROOT, "damaged")]) from None
        if not nodes:
            raise DamagedStoreError.naming(objects.location, [Fault(ROOT, "damaged")])
        stages = []
        for stage in record.stages:
            paths = stage.arrays
            if paths is None:
                paths = [path for path, array in arrays.items() if path not in small and 0 not in array.shape]
                stage = replace(stage, run_id="") if root["attributes"][COMPLETE] else stage
            if arrays.keys() >= {*paths}:  # or its metadata is still to be written
                stages.append(StageBlocks.of(objects, stage, record.grid(stage), [arrays[path] for path in paths]))
        inventory = cls(objects, record, nodes, stages, small, optional)
        inventory.refuse(inventory.file_faults([SIGNATURES]))
        return inventory

    def _small_objects(self, group: str | None = None) -> Iterator[tuple[ArrayObjects, str]]:
        for path, array in self.small_arrays.items():
            if group in (None, posixpath.dirname(path)):
                yield from ((array, array.key(position)) for position in array.positions())

    def small_faults(self, group: str | None = None) -> list[Fault]:
        """Of the small arrays that a group holds directly, or of all."""
        faults = []
        for array, key in self._small_objects(group):
            signature = bytes.fromhex(self.record.seals.get(key, [""])[0])
            fault = array.fault(key, self.objects.read(key), signature)
            if fault and not (fault.state == "lost" and array.path in self.optional):
                faults.append(fault)
        return faults

    def metadata_faults(self, paths: Collection[str] | None = None) -> list[Fault]:
        """Of some nodes, or of all. The metadata of each is stored twice: on its own, and in the root's."""
        faults = []
        for path in self.nodes if paths is None else paths:
            content = self.objects.read(key := f"{path}/{ROOT}")
            own = parse_metadata(content)
            if content is None:
                faults.append(Fault(key, "lost"))
            elif not own or not is_as_sealed(self.record.seals, key, content):
                faults.append(Fault(key, "damaged"))
            elif any(own.get(field) != self.nodes[path].get(field) for field in _ENCODING):
                faults.append(Fault(f"{key} or {ROOT}", "damaged"))
        return faults

    def file_faults(self, files: Collection[str] | None = None) -> list[Fault]:
        """Of some kinds of the stages' own files, or of all."""
        wanted = [(stage, file) for stage in self.record.stages for file in stage.files if file in (files or [file])]
        keys = [stage.key(file) for stage, file in wanted if stage.read(self.objects, file) is None]
        return [Fault(key, "lost" if self.objects.size(key) is None else "damaged") for key in keys]

    def lost_objects(self) -> list[Fault]:
        """What one listing shows to be missing or empty. Not every server lists its folders."""
        sizes = self.objects.sizes()
        if ROOT not in sizes:
            return []
        keys = [key for array, key in self._small_objects() if array.path not in self.optional]
        keys += [key for blocks in self.stages for block in blocks.written for key in blocks.keys(block)]
        # Signatures have been checked already, and a stage with no objects has none.
        keys += [stage.key(file) for stage in self.record.stages for file in stage.files if file != SIGNATURES]
        keys += [f"{path}/{ROOT}" for path in self.nodes]
        missing = [key for key in keys if sizes.get(key, 0) == 0]
        if missing and self.objects.size(missing[0]):  # a listing does not follow links to folders
            missing = [key for key in missing if not self.objects.size(key)]
        return [Fault(key, "damaged" if key in sizes else "lost") for key in missing]

    def refuse(self, faults: list[Fault]) -> None:
        if faults:
            raise DamagedStoreError.naming(self.objects.location, faults)

    def guarded(self, path: str, values: Any) -> Any:
        """A zarr array of the store, as one that checks the objects which it reads."""
        for blocks in self.stages:
            for number, array in enumerate(blocks.arrays):
                if array.path == path:
                    return GuardedArray(values, blocks, number)
        return values


def _is_small(path: str, nodes: Mapping[str, Mapping[str, Any]]) -> bool:
    group, name = posixpath.split(path)
    coordinates = [
        *(nodes[path].get("dimension_names") or ()),
        *nodes[group]["attributes"].get("coordinates", "").split(),
    ]
    return group == SUMMARY or name in coordinates


def _may_be_all_fill(path: str, nodes: Mapping[str, Mapping[str, Any]]) -> bool:
    """Whether format 1 may have left out the object of a small array, as it did if that held only the fill value."""
    group, name = posixpath.split(path)
    node = nodes[path]
    if name == "mz" or (node.get("dimension_names") == [name] and node["shape"][0] > 1):
        return False
    if group != SUMMARY:
        return True
    examples = nodes[f"{SUMMARY}/pixel"]["shape"][0]
    return examples <= (2 if name == "pixel" else 0)  # one pixel is an example of both kinds
