"""The objects that a store should have, and whether it has them.

zarr reads a lost object as the fill value, since a writer need not store those. This package stores every object.
"""

import posixpath
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from daskdeconv.io.fs.retries import is_transient
from daskdeconv.io.store.damage import ArrayObjects, DamagedStoreError, Fault
from daskdeconv.io.store.layout import SUMMARY
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.record import ROOT, Record, parse_metadata
from daskdeconv.numerics.tiling import BlockGrid

_ENCODING = ("node_type", "shape", "data_type", "chunk_grid", "fill_value", "codecs", "dimension_names")


@dataclass(frozen=True)
class Inventory:
    """What the consolidated metadata of a store promises."""

    objects: Objects
    grid: BlockGrid
    nodes: Mapping[str, Mapping[str, Any]]  # the metadata of each array and group, by its path
    block_arrays: Mapping[str, ArrayObjects]  # which have an object for each block
    small_arrays: Mapping[str, ArrayObjects]  # the coordinates and the summary
    optional: Collection[str]  # small arrays of format 1 that may rightly have no object
    finished: Collection[int] | None = None  # the blocks that are written, unless all are

    @classmethod
    def of(cls, objects: Objects, record: Record, metadata: Mapping[str, Any], group: str = "") -> Self:
        """From the `metadata` of the root, or of another group."""
        try:
            members = metadata["consolidated_metadata"]["metadata"]
            nodes = {posixpath.join(group, path): node for path, node in members.items()}
            nodes = {path: node for path, node in nodes.items() if path.partition("/")[0] in record.members}
            arrays = {path: ArrayObjects.of(path, node) for path, node in nodes.items() if node["node_type"] == "array"}
            small = {path: array for path, array in arrays.items() if _is_small(path, nodes | {group: metadata})}
            optional = {path for path in small if record.format_version == 1 and _may_be_all_fill(path, nodes)}
        except (KeyError, TypeError, IndexError, AttributeError, ZeroDivisionError):
            raise DamagedStoreError.naming(objects.location, [Fault(posixpath.join(group, ROOT), False)]) from None
        blocks = {path: array for path, array in arrays.items() if path not in small and 0 not in array.shape}
        return cls(objects, record.grid, nodes, blocks, small, optional)

    @property
    def blocks(self) -> list[int]:
        return sorted(range(len(self.grid)) if self.finished is None else self.finished)

    def within(self, group: str) -> Self:
        """The arrays that a group holds directly."""

        def own(members: Mapping[str, Any]) -> dict[str, Any]:
            return {path: member for path, member in members.items() if posixpath.dirname(path) == group}

        return replace(
            self, nodes=own(self.nodes), block_arrays=own(self.block_arrays), small_arrays=own(self.small_arrays)
        )

    def _block_objects(self, block: int) -> Iterator[tuple[ArrayObjects, str]]:
        position = self.grid.position(block)
        for array in self.block_arrays.values():
            yield array, array.key((*position, 0)[: len(array.shape)])

    def _small_objects(self) -> Iterator[tuple[ArrayObjects, str]]:
        for array in self.small_arrays.values():
            for position in array.positions():
                yield array, array.key(position)

    def _faults(self, wanted: Iterable[tuple[ArrayObjects, str]]) -> list[Fault]:
        found = ((array, array.fault(key, self.objects.read(key))) for array, key in wanted)
        return [fault for array, fault in found if fault and not (fault.lost and array.path in self.optional)]

    def block_faults(self, blocks: Iterable[int]) -> dict[int, list[Fault]]:
        """Read every object of some blocks, and return those blocks that are not whole."""
        return {block: faults for block in blocks if (faults := self._faults(self._block_objects(block)))}

    def small_faults(self) -> list[Fault]:
        return self._faults(self._small_objects())

    def metadata_faults(self) -> list[Fault]:
        """Each node's metadata is stored twice: on its own, and in the root's."""
        faults = []
        for path, node in self.nodes.items():
            content = self.objects.read(key := f"{path}/{ROOT}")
            own = parse_metadata(content)
            if not own:
                faults.append(Fault(key, lost=content is None))
            elif any(own.get(field) != node.get(field) for field in _ENCODING):
                faults.append(Fault(f"{key} or {ROOT}", lost=False))
        return faults

    def lost_objects(self) -> list[Fault]:
        """What one listing shows to be missing or empty. Not every server lists its folders."""
        sizes = self.objects.sizes()
        if ROOT not in sizes:
            return []
        keys = [key for array, key in self._small_objects() if array.path not in self.optional]
        keys += [key for block in self.blocks for _, key in self._block_objects(block)]
        keys += [f"{path}/{ROOT}" for path in self.nodes]
        missing = [key for key in keys if sizes.get(key, 0) == 0]
        if missing and self.objects.size(missing[0]):  # a listing does not follow links to folders
            missing = [key for key in missing if not self.objects.size(key)]
        return [Fault(key, lost=key not in sizes) for key in missing]

    def refuse(self, faults: list[Fault]) -> None:
        if faults:
            raise DamagedStoreError.naming(self.objects.location, faults)

    def guarded(self, path: str, values: Any) -> Any:
        """A zarr array of the store, as one that refuses to read a lost or damaged object."""
        if path not in self.block_arrays:
            return values
        return GuardedArray(values, self.block_arrays[path], self.objects, self.grid, self.finished)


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


@dataclass(frozen=True)
class GuardedArray:
    """An array that dask can read."""

    values: Any
    array: ArrayObjects
    objects: Objects
    grid: BlockGrid
    finished: Collection[int] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def ndim(self) -> int:
        return len(self.array.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def __getitem__(self, selection: Any) -> np.ndarray:
        parts = selection if isinstance(selection, tuple) else (selection,)
        positions = self.array.positions(() if parts == (...,) else parts)
        keys = [self.array.key(position) for position in positions if self._is_written(position)]
        with self.objects.location.hiding_credentials():
            for key in keys:
                if (size := self.objects.size(key)) in (None, 0):  # zarr takes an empty shard for none
                    raise DamagedStoreError.naming(self.objects.location, [Fault(key, lost=size is None)])
            with self._naming_damage(keys):
                return np.asarray(self.values[selection])

    def _is_written(self, position: tuple[int, ...]) -> bool:
        if self.finished is None:
            return True
        return int(np.ravel_multi_index(position[: len(self.grid.shape)], self.grid.counts)) in self.finished

    @contextmanager
    def _naming_damage(self, keys: list[str]) -> Iterator[None]:
        """zarr and its codecs raise every kind of error on a damaged object, and none names it."""
        try:
            yield
        except Exception as error:
            found = [] if is_transient(error) else [self.array.fault(key, self.objects.read(key)) for key in keys]
            if faults := [fault for fault in found if fault]:
                raise DamagedStoreError.naming(self.objects.location, faults) from error
            raise
