"""Where in a store each output of a map goes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from daskdeconv.cube.mapping import Output, PixelMap, pixel_coords
from daskdeconv.cube.summary import is_summarised
from daskdeconv.io.store.arrays import StoredArray
from daskdeconv.io.store.layout import SUMMARY, check_names, lay_out
from daskdeconv.numerics.tiling import BlockGrid


@dataclass(frozen=True)
class StageContents:
    """The coordinates and attributes of a stage's groups, and the arrays that its blocks fill, by their outputs."""

    groups: dict[str, xr.Dataset]
    arrays: dict[str, StoredArray]
    members: list[str]  # at the root

    @property
    def filled(self) -> list[StoredArray]:
        """An empty array has no objects."""
        return [array for array in self.arrays.values() if array.length != 0]

    def concluded(self, attrs: Mapping[str, Any], summary: xr.Dataset | None) -> Self:
        """With what is known once all blocks are written."""
        groups = {name: group.assign_attrs(attrs) for name, group in self.groups.items()}
        return replace(self, groups=groups if summary is None else groups | {SUMMARY: summary})


def layout_of(stages: Sequence[StageContents], *, complete: bool) -> dict[str, bytes]:
    groups = {name: group for stage in stages for name, group in stage.groups.items()}
    return lay_out(groups, [array for stage in stages for array in stage.arrays.values()], complete=complete)


def arrange(cube: xr.DataArray, pixel_map: PixelMap, grid: BlockGrid, attrs: Mapping[str, Any]) -> StageContents:
    """For a map of the pixels of a checked cube. Outputs that name no group go to the root."""
    coords = pixel_coords(cube, pixel_map)
    elsewhere = {output.dim for output in pixel_map.outputs.values() if output.group}
    axes = {
        dim: (dim, axis, cube[dim].attrs if dim in cube.dims else {})
        for dim, axis in pixel_map.coords.items()
        if dim not in elsewhere
    }
    groups = {"": xr.Dataset(coords=coords | axes, attrs=attrs)}
    for output in pixel_map.outputs.values():
        if group := output.group:
            own = {name: (group.dim, values) for name, values in group.coords.items()}
            groups[group.name] = xr.Dataset(coords=coords | own, attrs=attrs)
    arrays = {name: _stored_array(name, output, cube, pixel_map, grid) for name, output in pixel_map.outputs.items()}
    check_names(groups, list(arrays.values()))

    members = {array.path.partition("/")[0] for array in arrays.values()}
    if is_summarised(pixel_map):
        members.add(SUMMARY)
    if pixel_map.outputs and all(output.group for output in pixel_map.outputs.values()):
        del groups[""]  # which is the first stage's
    else:
        members.update(map(str, groups[""].coords))
    return StageContents(groups, arrays, sorted(members))


def _stored_array(name: str, output: Output, cube: xr.DataArray, pixel_map: PixelMap, grid: BlockGrid) -> StoredArray:
    trailing = output.group.dim if output.group else output.dim
    return StoredArray(
        path=f"{output.group.name}/{name}" if output.group else name,
        dims=(*cube.dims[:-1], *([trailing] if output.dim else [])),  # type: ignore[arg-type]
        grid=grid,
        length=len(pixel_map.axes[output.dim]) if output.dim else None,
        dtype=output.dtype,
        fill=output.fill,
        attrs=output.attrs,
        compression=output.compression,
    )
