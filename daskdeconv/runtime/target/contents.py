"""Where in a store each output of a map goes."""

from collections.abc import Collection
from dataclasses import dataclass

import xarray as xr

from daskdeconv.cube.mapping import Output, PixelMap, pixel_coords
from daskdeconv.io.store.arrays import StoredArray
from daskdeconv.io.store.layout import SUMMARY, check_names, lay_out
from daskdeconv.numerics.tiling import BlockGrid
from daskdeconv.runtime.blocks.summary import NEEDED_OUTPUTS


@dataclass(frozen=True)
class StoreContents:
    """The coordinates and attributes of each group, and the arrays that blocks fill, by the name of their output."""

    groups: dict[str, xr.Dataset]
    arrays: dict[str, StoredArray]
    summarised: bool

    @property
    def members(self) -> list[str]:
        names = {*map(str, self.groups[""].coords), *(array.path.partition("/")[0] for array in self.arrays.values())}
        return sorted(names | {SUMMARY} if self.summarised else names)

    def layout(self, *, complete: bool, summary: xr.Dataset | None = None) -> dict[str, bytes]:
        groups = self.groups if summary is None else self.groups | {SUMMARY: summary}
        return lay_out(groups, list(self.arrays.values()), complete=complete)


def arrange(cube: xr.DataArray, pixel_map: PixelMap, grid: BlockGrid, omit: Collection[str]) -> StoreContents:
    """The contents of the store for a map of a checked cube."""
    coords = pixel_coords(cube, pixel_map)
    attrs = {**cube.attrs, **pixel_map.attrs}
    attrs.pop("source_fingerprint", None)  # the record has it, and it may depend on where the source is kept
    outputs = {name: output for name, output in pixel_map.outputs.items() if name not in omit}

    elsewhere = {output.dim for output in outputs.values() if output.group}
    axes = {
        dim: (dim, axis, cube[dim].attrs if dim in cube.dims else {})
        for dim, axis in pixel_map.coords.items()
        if dim not in elsewhere
    }
    groups = {"": xr.Dataset(coords=coords | axes, attrs=attrs)}
    for output in outputs.values():
        if group := output.group:
            own = {name: (group.dim, values) for name, values in group.coords.items()}
            groups[group.name] = xr.Dataset(coords=coords | own, attrs=attrs)

    arrays = {name: _stored_array(name, output, cube, pixel_map, grid) for name, output in outputs.items()}
    check_names(groups, list(arrays.values()))
    return StoreContents(groups, arrays, summarised=pixel_map.outputs.keys() >= NEEDED_OUTPUTS)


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
