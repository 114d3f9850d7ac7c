"""Peaks and features as streams of table parts or of peak lists, a block of pixels at a time."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.ions import FEATURE, HEIGHT
from daskdeconv.cube.outputs import is_fitted
from daskdeconv.cube.table import peak_blocks
from daskdeconv.errors import InputError
from daskdeconv.io.export.imzml import Position
from daskdeconv.results.pixels import SPATIAL, image_dims, image_order, pixel_blocks

Centroids = tuple[Position, np.ndarray, np.ndarray]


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


def peak_rows(fits: xr.Dataset) -> Iterator[pd.DataFrame]:
    """The parts of `peak_table`. A run that was cut short may have written peaks of pixels that are still pending."""
    return (block.frame() for block in peak_blocks(fits, skip_pending=True))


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


def peak_lists(fits: xr.Dataset) -> Iterator[Centroids]:
    """Each fitted pixel's imzML position, apexes and heights."""
    placed = _with_positions(fits, fits["status"].dims)
    placed = placed.transpose(*image_order(placed["status"].dims), ...)
    for block in peak_blocks(placed, skip_pending=True):
        fitted = is_fitted(block.status)
        starts = np.searchsorted(block.peaks.pixel, np.arange(fitted.size + 1))
        positions = _positions(list(block.labels.values()), fitted)
        for pixel, position in zip(np.flatnonzero(fitted), positions, strict=True):
            own = slice(starts[pixel], starts[pixel + 1])
            yield position, block.peaks.columns["mz"][own], block.peaks.columns["height"][own]


def feature_lists(ions: xr.DataArray) -> Iterator[Centroids]:
    """Each fitted pixel's imzML position, and the m/z and height of every feature."""
    placed = _with_positions(ions.to_dataset(name=HEIGHT), ions.dims[:-1])[HEIGHT]
    dims = image_dims(placed)
    placed = placed.transpose(*dims, FEATURE)
    rising = np.argsort(ions["mz"].values)
    mz = ions["mz"].values[rising]
    for selection in pixel_blocks(placed):
        block = placed[selection]
        heights = block.values[..., rising]
        fitted = np.isfinite(heights).any(axis=-1)
        for position, row in zip(_positions([block[dim].values for dim in dims], fitted), heights[fitted], strict=True):
            yield position, mz, row


def _with_positions(data: xr.Dataset, dims: Sequence[Hashable]) -> xr.Dataset:
    """The pixels of an image keep their whole-number coordinates, even in a selected row. Others count from 1."""
    if set(dims) <= set(SPATIAL):
        selected = [dim for dim in SPATIAL if dim in data.coords and not data[dim].ndim]
        added = [*selected, *(dim for dim in "yx" if dim not in {*data.coords, *data.dims})]
        data = data.expand_dims(added)
        dims = (*added, *dims)
    if len(dims) > len(SPATIAL):
        raise InputError(f"imzML cannot hold the {len(dims)} dimensions {dims}. Select a part, or export a table.")
    own = [dim for dim in dims if dim in SPATIAL and dim in data.coords and (data[dim].dtype.kind in "iu")]
    return data.assign_coords({dim: np.arange(data.sizes[dim]) + 1 for dim in dims if dim not in own})


def _positions(axes: Sequence[np.ndarray], wanted: np.ndarray) -> Iterator[Position]:
    """Those of the wanted pixels of a block, in C order."""
    for index in np.argwhere(wanted).tolist():
        x_first = [int(axis[at]) for axis, at in zip(axes, index, strict=True)][::-1]
        yield (*x_first, *[1] * (2 - len(axes)))
