"""Peaks and features as streams of table parts or of peak lists, a block of pixels at a time."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.ions import FEATURE
from daskdeconv.cube.table import peak_table
from daskdeconv.errors import InputError
from daskdeconv.io.export.imzml import Position
from daskdeconv.model.result import Status
from daskdeconv.results.gathering import is_fitted
from daskdeconv.results.pixels import SPATIAL, image_dims, pixel_blocks

PeakList = tuple[Position, np.ndarray, np.ndarray]


def feature_names(images: xr.DataArray) -> list[str]:
    """Each m/z with four decimals, or with as many more as tell them all apart, and any charge above 1."""
    mz = images["mz"].values
    charges = images["charge"].values if "charge" in images.coords else np.zeros(len(mz))
    endings = [f" z={charge}" if charge > 1 else "" for charge in charges]
    for decimals in range(4, 13):
        names = [f"{value:.{decimals}f}{ending}" for value, ending in zip(mz, endings, strict=True)]
        if len(set(names)) == len(names):
            return names
    raise InputError("Two features have the same m/z. Remove one of them.")


def _fitted_blocks(fits: xr.Dataset, variables: list[str]) -> Iterator[xr.Dataset]:
    """Loaded blocks. A run that was cut short may have written peaks of pixels that are still pending."""
    fits = fits.assign_coords({dim: fits[dim] for dim in fits["status"].dims})
    for selection in pixel_blocks(fits["peaks"]):
        block = fits[[*variables, "status"]][selection].compute()
        written = block["status"] != Status.PENDING
        yield block if written.all() else block.where(written).fillna({"status": Status.NOT_MEASURED.value})


def peak_rows(fits: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The parts of `peak_table`."""
    for block in _fitted_blocks(fits, ["peaks", "peak_offset", "peak_snr"]):
        yield peak_table(block).compute(scheduler="synchronous")


def feature_rows(ions: xr.DataArray) -> Iterator[pd.DataFrame]:
    """A row for each fitted pixel, with its coordinates and then a column for each feature."""
    names = feature_names(ions)
    dims = ions.dims[:-1]
    for selection in pixel_blocks(ions):
        heights = ions[selection].values
        fitted = np.isfinite(heights).any(axis=-1)
        places = zip(dims, np.argwhere(fitted).T, strict=True)
        labels = {str(dim): ions[dim].values[selection[dim]][index] for dim, index in places}
        yield pd.concat([pd.DataFrame(labels), pd.DataFrame(heights[fitted], columns=names)], axis=1)


def peak_lists(fits: xr.Dataset) -> Iterator[PeakList]:
    """Each fitted pixel's imzML position, apexes and heights."""
    placed = _with_positions(fits, "peaks")
    dims, mz = image_dims(placed["peaks"]), fits["mz"].values
    for block in _fitted_blocks(placed, ["peaks", "peak_offset"]):
        heights, offsets = (block[name].transpose(*dims, "mz").values for name in ("peaks", "peak_offset"))
        for index, position in _positions(block, dims, is_fitted(block["status"].transpose(*dims).values)):
            found = heights[index] > 0
            yield position, mz[found] + offsets[index][found], heights[index][found]


def feature_lists(ions: xr.DataArray) -> Iterator[PeakList]:
    """Each fitted pixel's imzML position, and the m/z and height of every feature."""
    placed = _with_positions(ions.to_dataset(name="height"), "height")["height"]
    dims = image_dims(placed)
    placed = placed.transpose(*dims, FEATURE)
    rising = np.argsort(ions["mz"].values)
    mz = ions["mz"].values[rising]
    for selection in pixel_blocks(placed):
        block = placed[selection]
        heights = block.values[..., rising]
        for index, position in _positions(block, dims, np.isfinite(heights).any(axis=-1)):
            yield position, mz, heights[index]


def _with_positions(data: xr.Dataset, name: str) -> xr.Dataset:
    """The pixels of an image keep their whole-number coordinates, even in a selected row. Others count from 1."""
    if set(data[name].dims[:-1]) <= set(SPATIAL):
        selected = [dim for dim in SPATIAL if dim in data.coords and not data[dim].ndim]
        data = data.expand_dims([*selected, *(dim for dim in "yx" if dim not in {*data.coords, *data.dims})])
    dims = image_dims(data[name])
    if len(dims) > len(SPATIAL):
        raise InputError(f"imzML cannot hold the {len(dims)} dimensions {dims}. Select a part, or export a table.")
    own = [dim for dim in dims if dim in SPATIAL and dim in data.coords and (data[dim].dtype.kind in "iu")]
    return data.assign_coords({dim: np.arange(data.sizes[dim]) + 1 for dim in dims if dim not in own})


def _positions(
    block: xr.Dataset | xr.DataArray, dims: tuple[Hashable, ...], wanted: np.ndarray
) -> Iterator[tuple[tuple[int, ...], Position]]:
    axes = [block[dim].values.tolist() for dim in dims]
    for index in np.argwhere(wanted).tolist():
        x_first = [axis[at] for axis, at in zip(axes, index, strict=True)][::-1]
        yield tuple(index), (*x_first, *[1] * (2 - len(dims)))
