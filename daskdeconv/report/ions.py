"""The ion images that a report shows, read in bounded memory and from a bounded part of a result."""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.ions import FEATURE
from daskdeconv.cube.outputs import TABLE, is_fitted
from daskdeconv.cube.sampling import sample_pixels
from daskdeconv.cube.table import peak_blocks
from daskdeconv.report.fits import Fit
from daskdeconv.results.gathering import Result
from daskdeconv.results.pixels import pixel_blocks
from daskdeconv.results.targets import NOT_FOUND

TARGET = "target"  # a kind of list, beside "compound", "feature" and "peak"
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
    name: np.ndarray | None = None  # of targets
    section_means: np.ndarray | None = None  # (ions, 2, sections): as they are, and with each pixel over its TIC

    def ordered(self, order: np.ndarray) -> "IonList":
        """With the ions that have images in this order."""
        everything = np.r_[order, len(order) : len(self.mz)]
        known = {name: getattr(self, name) for name in ("mz", "charge", "name", "section_means")}
        moved = {name: values[everything] for name, values in known.items() if values is not None}
        return self._replace(images=self.images[order], **moved)


def most_images(pixels: int) -> int:
    return max(_HELD_VALUES // pixels, 1)


def stored_lists(result: Result, targets: pd.DataFrame | None) -> dict[str, xr.DataArray]:
    """The images of each kind of list. `targets` are as `match` gives them."""
    lists = {"compound": result.compounds, "feature": result.ions}
    if targets is not None:
        found = targets[targets["feature"] != NOT_FOUND]
        images = result.images().isel({FEATURE: found["feature"].to_numpy()})
        lists = {TARGET: images.assign_coords({TARGET: (FEATURE, found["title"].to_numpy())}), **lists}
    return {kind: images for kind, images in lists.items() if images is not None and images.size}


def read_ions(
    result: Result, mean: Fit, status: xr.DataArray, view: View, targets: pd.DataFrame | None
) -> dict[str, IonList]:
    """The stored targets, compounds and features, or else the peaks that lie under those of the mean spectrum."""
    most = most_images(status[view].size)
    stored = stored_lists(result, targets)
    if not stored and len(mean.peak_mz):
        positions = mean.peak_mz[np.argsort(-mean.peak_height)]
        return {"peak": _strongest_first(_summed_peaks(result, positions, status, view, most))}
    return {kind: _strongest_first(_stored_images(images, status, view, most)) for kind, images in stored.items()}


def _strongest_first(ions: IonList) -> IonList:
    totals = np.array([np.nansum(image, dtype=float) for image in ions.images])
    return ions.ordered(np.argsort(-totals, kind="stable"))


def listed(source: xr.DataArray, order: np.ndarray, images: np.ndarray, *, is_cropped: bool = False) -> IonList:
    charge, name = (source[key].values[order] if key in source.coords else None for key in ("charge", TARGET))
    return IonList(source["mz"].values[order], charge, images, is_cropped, name)


def _stored_images(source: xr.DataArray, status: xr.DataArray, view: View, most: int) -> IonList:
    source = source.transpose(*status.dims, FEATURE)
    part = _affordable_part(source, view, source.sizes[FEATURE] * source.dtype.itemsize)
    order = np.arange(source.sizes[FEATURE])
    if len(order) > most:
        order = np.argsort(-np.nansum(sample_pixels(source[part], _RANKING_PIXELS).rows, axis=0), kind="stable")
    with _placing(len(order[:most]), status, view, part) as (images, read):
        affordable = source[part]
        for selection in pixel_blocks(affordable):
            read[:, *selection.values()] = np.moveaxis(affordable.variable[selection].values[..., order[:most]], -1, 0)
    return listed(source, order, images, is_cropped=part != view)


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
    sums = np.zeros((len(shown), *status[part].shape), np.float32)
    for block in peak_blocks(fits, skip_pending=True):
        ion = rising[np.searchsorted(midpoints, block.peaks.columns["mz"])]
        near = np.abs(block.peaks.columns["mz"] - shown[ion]) <= reach[ion]
        places = np.unravel_index(block.peaks.pixel[near], block.status.shape) if dims else ()
        pixel = {dim: labels[at] for (dim, labels), at in zip(block.box.labels.items(), places, strict=True)}
        np.add.at(sums, (ion[near], *(pixel[str(dim)] for dim in dims)), block.peaks.columns["height"][near])
    with _placing(len(shown), status, view, part) as (images, read):
        read[...] = sums
    return IonList(positions, None, images, part != view)


@contextmanager
def _placing(ions: int, status: xr.DataArray, view: View, part: View) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Images over the view, and the part of them that is to be filled. Only fitted pixels keep their values."""
    fitted = is_fitted(status[view].values)
    images = np.full((ions, *fitted.shape), np.nan, np.float32)
    spans = (span for dim in status.dims if isinstance(span := part[dim], slice))
    starts = [span.start // span.step for span in spans]
    region = [slice(start, start + size) for start, size in zip(starts, status[part].shape, strict=True)]
    yield images, images[:, *region]
    np.copyto(images, np.nan, where=~fitted)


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
