"""Where in a store each output of a map goes."""

from collections.abc import Collection
from dataclasses import dataclass

import xarray as xr

from daskdeconv.cube.mapping import PixelMap, pixel_coords
from daskdeconv.io.store.arrays import Grid, StoredArray
from daskdeconv.io.store.layout import check_names, lay_out
from daskdeconv.runtime.summary import NEEDED_OUTPUTS, Tally

FEATURE = "feature"


@dataclass(frozen=True)
class Contents:
    """The coordinates and attributes of each group, and the arrays that blocks fill, by the name of their output."""

    groups: dict[str, xr.Dataset]
    arrays: dict[str, StoredArray]
    summarised: bool

    @property
    def members(self) -> list[str]:
        names = {*map(str, self.groups[""].coords), *(array.path.partition("/")[0] for array in self.arrays.values())}
        return sorted(names | {"summary"} if self.summarised else names)

    def layout(self, *, complete: bool, tally: Tally | None = None) -> dict[str, bytes]:
        summary = {"summary": tally.as_dataset(self.groups[""]["mz"].values)} if tally else {}
        return lay_out(self.groups | summary, list(self.arrays.values()), complete=complete)


def arrange(cube: xr.DataArray, pixel_map: PixelMap, grid: Grid, omit: Collection[str]) -> Contents:
    """The contents of the store for a map of a checked cube."""
    coords, attrs = pixel_coords(cube, pixel_map), {**cube.attrs, **pixel_map.attrs}
    attrs.pop("source_fingerprint", None)  # the record has it, and it may depend on where the source is kept
    axes = {dim: (dim, axis, cube[dim].attrs if dim in cube.dims else {}) for dim, axis in pixel_map.axes.items()}
    features = axes.pop(FEATURE, None)
    groups = {"": xr.Dataset(coords=coords | axes, attrs=attrs)}
    if features is not None:
        groups["ions"] = xr.Dataset(coords=coords | {"mz": features}, attrs=attrs)
    arrays = {
        name: StoredArray(
            path=f"ions/{name}" if output.dim == FEATURE else name,
            dims=(*cube.dims[:-1], *([output.dim] if output.dim else [])),  # type: ignore[arg-type]
            grid=grid,
            length=len(pixel_map.axes[output.dim]) if output.dim else None,
            dtype=output.dtype,
            fill=output.fill,
            attrs=output.attrs,
        )
        for name, output in pixel_map.outputs.items()
        if name not in omit
    }
    check_names(groups[""], list(arrays.values()))
    return Contents(groups, arrays, summarised=pixel_map.outputs.keys() >= NEEDED_OUTPUTS)
