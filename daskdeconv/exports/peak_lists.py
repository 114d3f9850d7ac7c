"""Peaks and features as the peak lists of an imzML file, a block of pixels at a time."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from daskdeconv.cube.ions import FEATURE, HEIGHT
from daskdeconv.cube.outputs import is_fitted
from daskdeconv.cube.table import peak_blocks
from daskdeconv.errors import InputError
from daskdeconv.exports.contents import Features
from daskdeconv.exports.rows import fitted_blocks
from daskdeconv.io.export.imzml import Position
from daskdeconv.results.pixels import SPATIAL, image_dims, image_order

Centroids = tuple[Position, np.ndarray, np.ndarray]


def peak_lists(fits: xr.Dataset) -> Iterator[Centroids]:
    """Each fitted pixel's imzML position, apexes and heights."""
    placed = _with_positions(fits, fits["status"].dims)
    placed = placed.transpose(*image_order(placed["status"].dims), ...)
    for block in peak_blocks(placed, skip_pending=True):
        fitted = is_fitted(block.status)
        starts = np.searchsorted(block.peaks.pixel, np.arange(fitted.size + 1))
        positions = _positions(list(block.box.labels.values()), fitted)
        for pixel, position in zip(np.flatnonzero(fitted), positions, strict=True):
            own = slice(starts[pixel], starts[pixel + 1])
            yield position, block.peaks.columns["mz"][own], block.peaks.columns["height"][own]


def feature_lists(ions: xr.DataArray, features: Features, *, drop_zeros: bool) -> Iterator[Centroids]:
    """Each fitted pixel's imzML position, and the m/z and height of every feature that has one."""
    placed = _with_positions(ions.to_dataset(name=HEIGHT), ions.dims[:-1])[HEIGHT]
    dims = image_dims(placed)
    placed = placed.transpose(*dims, FEATURE)
    _, once = np.unique(np.arange(ions.sizes[FEATURE])[features.chosen], return_index=True)  # targets may share one
    mz = features.table["mz"].to_numpy()
    rising = once[np.argsort(mz[once])]
    for selection, fitted, amounts in fitted_blocks(placed, features):
        positions = _positions([placed[dim].values[selection[dim]] for dim in dims], fitted)
        for position, row in zip(positions, amounts, strict=True):
            kept = rising[np.isfinite(row[rising]) & ((row[rising] != 0) | (not drop_zeros))]
            yield position, mz[kept], row[kept]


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
