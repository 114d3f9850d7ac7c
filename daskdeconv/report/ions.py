"""The ion images that a report shows, read in bounded memory and from a bounded part of a result."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from daskdeconv.cube.ions import FEATURE
from daskdeconv.cube.outputs import TABLE, is_fitted
from daskdeconv.cube.sampling import sample_pixels
from daskdeconv.cube.table import peak_blocks
from daskdeconv.report.fits import Fit
from daskdeconv.results.gathering import Result

_HELD_VALUES = 48_000_000  # in each list of images, which is more than fits on a page unless they are nearly empty
_READ_BYTES = 8 * 2**30  # the most that is decoded for a list
_RANKING_PIXELS = 512

View = dict[Hashable, slice | int]


class IonList(NamedTuple):
    """Ions, from the strongest. Only the first have images."""

    mz: np.ndarray
    charge: np.ndarray | None
    images: np.ndarray  # (ions, *view), NaN where nothing was fitted or read
    is_cropped: bool


def read_ions(result: Result, mean: Fit, status: xr.DataArray, view: View) -> dict[str, IonList]:
    """The stored compounds and features, or else the peaks that lie under those of the mean spectrum."""
    most = max(_HELD_VALUES // status[view].size, 1)
    stored = {"compound": result.compounds, "feature": result.ions}
    lists = {
        kind: _stored_images(images, status, view, most)
        for kind, images in stored.items()
        if images is not None and images.size
    }
    if not lists and len(mean.peak_mz):
        lists["peak"] = _summed_peaks(result, mean.peak_mz[np.argsort(-mean.peak_height)], status, view, most)
    return {kind: _strongest_first(ions) for kind, ions in lists.items()}


def _strongest_first(ions: IonList) -> IonList:
    totals = np.array([np.nansum(image, dtype=float) for image in ions.images])
    order = np.argsort(-totals, kind="stable")
    everything = np.r_[order, len(order) : len(ions.mz)]
    charge = None if ions.charge is None else ions.charge[everything]
    return IonList(ions.mz[everything], charge, ions.images[order], ions.is_cropped)


def _stored_images(source: xr.DataArray, status: xr.DataArray, view: View, most: int) -> IonList:
    source = source.transpose(*status.dims, FEATURE)
    part = _affordable_part(source, view, source.sizes[FEATURE] * source.dtype.itemsize)
    order = np.arange(source.sizes[FEATURE])
    if len(order) > most:
        order = np.argsort(-np.nansum(sample_pixels(source[part], _RANKING_PIXELS).rows, axis=0), kind="stable")
        order[:most].sort()  # which reads faster
    values = source[part].isel({FEATURE: order[:most]}).values
    charge = source["charge"].values[order] if "charge" in source.coords else None
    return IonList(source["mz"].values[order], charge, _placed(values, status, view, part), part != view)


def _summed_peaks(result: Result, positions: np.ndarray, status: xr.DataArray, view: View, most: int) -> IonList:
    """Each peak adds its height to the nearest of the positions, if that is within half a width."""
    fits = result.fits.drop_vars("peak_snr", errors="ignore")
    if "table_mz" in fits:
        row_bytes = int(fits["n_peaks"].max().compute()) * sum(fits[name].dtype.itemsize for name in TABLE)
    else:
        row_bytes = fits.sizes["mz"] * (fits["peaks"].dtype.itemsize + fits["peak_offset"].dtype.itemsize)
    part = _affordable_part(fits["status"], view, row_bytes)
    dims = status[part].dims
    fits = fits[part].assign_coords({dim: np.arange(size) for dim, size in status[part].sizes.items()})

    shown = positions[:most]
    rising = np.argsort(shown)
    midpoints = (shown[rising][1:] + shown[rising][:-1]) / 2
    reach = result.fwhm_at(shown) / 2
    sums = np.zeros((*status[part].shape, len(shown)), np.float32)
    for block in peak_blocks(fits, skip_pending=True):
        ion = rising[np.searchsorted(midpoints, block.peaks.columns["mz"])]
        near = np.abs(block.peaks.columns["mz"] - shown[ion]) <= reach[ion]
        places = np.unravel_index(block.peaks.pixel[near], block.status.shape) if dims else ()
        pixel = {dim: labels[at] for (dim, labels), at in zip(block.box.labels.items(), places, strict=True)}
        np.add.at(sums, (*(pixel[str(dim)] for dim in dims), ion[near]), block.peaks.columns["height"][near])
    return IonList(positions, None, _placed(sums, status, view, part), part != view)


def _placed(values: np.ndarray, status: xr.DataArray, view: View, part: View) -> np.ndarray:
    """Values over (*part, ions) as images over the view."""
    fitted = is_fitted(status[view].values)
    images = np.full((values.shape[-1], *fitted.shape), np.nan, np.float32)
    spans = (span for dim in status.dims if isinstance(span := part[dim], slice))
    starts = [span.start // span.step for span in spans]
    region = [slice(start, start + size) for start, size in zip(starts, values.shape[:-1], strict=True)]
    images[(slice(None), *region)] = np.moveaxis(values, -1, 0)
    np.copyto(images, np.nan, where=~fitted)
    return images


def _affordable_part(source: xr.DataArray, view: View, row_bytes: int) -> View:
    """As much of the view, around its centre, as can be read within the limit."""
    spans = {dim: part for dim, part in view.items() if isinstance(part, slice)}
    if not source.chunks or not spans:
        return view
    cost = row_bytes * math.prod(spans[dim].stop if dim in spans else max(source.chunksizes[dim]) for dim in view)
    if cost <= _READ_BYTES:
        return view
    share = (_READ_BYTES / cost) ** (1 / len(spans))
    margins = {dim: int(part.stop * (1 - share) / 2) // part.step * part.step for dim, part in spans.items()}
    return view | {dim: slice(margins[dim], part.stop - margins[dim], part.step) for dim, part in spans.items()}
