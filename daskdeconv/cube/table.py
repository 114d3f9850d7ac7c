"""The peaks of a result, one per row."""

from typing import TYPE_CHECKING

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.deconvolution import stored_settings
from daskdeconv.errors import InputError
from daskdeconv.model.result import Status
from daskdeconv.model.shapes import peak_areas
from daskdeconv.settings import Settings

if TYPE_CHECKING:
    import dask.dataframe as dd

_PER_PEAK = ("peaks", "peak_offset", "peak_snr")
_COLUMNS = ("mz", "height", "area", "snr")


def _rows(
    settings: Settings,
    labels: dict[str, np.ndarray],
    mz: np.ndarray,
    status: np.ndarray,
    peaks: np.ndarray,
    offset: np.ndarray,
    snr: np.ndarray,
) -> pd.DataFrame:
    if np.any(status == Status.PENDING):
        raise InputError("The result is unfinished, so peaks would be missing. Run the same command again to resume.")
    found = np.nonzero(peaks > 0)
    apex, height = mz[found[-1]] + offset[found], peaks[found]
    pixel = {dim: values[index] for (dim, values), index in zip(labels.items(), found[:-1], strict=True)}
    values = apex, height, peak_areas(settings, apex, height), snr[found]
    return pd.DataFrame(pixel | dict(zip(_COLUMNS, values, strict=True)))


def _labels(result: xr.Dataset, dim: str) -> np.ndarray:
    values = result[dim].values
    return values.astype(object) if values.dtype.kind in "UT" else values


def peak_table(result: xr.Dataset) -> "dd.DataFrame":
    """List every peak of a result, lazily.

    Parameters
    ----------
    result
        From `deconvolve` or `run`, or any selection of its pixels or m/z range.

    Returns
    -------
    dask.dataframe.DataFrame
        A column for each leading dimension, then ``mz`` (the apex), ``height``, ``area`` (intensity times m/z) and
        ``snr``. There is a partition for each block of pixels, and the index restarts in each.
    """
    import dask.dataframe as dd

    settings = stored_settings(result)
    dims = [str(dim) for dim in result["peaks"].dims if dim != "mz"]
    if "mz" not in result["peaks"].dims or set(dims) & set(_COLUMNS):
        raise InputError(f"The peaks need the dimension mz, and no other named as one of {_COLUMNS}. Rename it.")
    peaks = da.asarray(result["peaks"].transpose(*dims, "mz").data).rechunk({len(dims): -1})
    others = [da.asarray(result[name].transpose(*dims, "mz").data).rechunk(peaks.chunks) for name in _PER_PEAK[1:]]
    status = da.asarray(result["status"].transpose(*dims).data).rechunk(peaks.chunks[:-1])[..., np.newaxis]
    # Optimising each array on its own would give each its own copy of the solve.
    blocks = [array.to_delayed(optimize_graph=False) for array in (status, peaks, *others)]

    labels, mz = {dim: _labels(result, dim) for dim in dims}, dask.delayed(result["mz"].values)
    parts = []
    for index, region in zip(np.ndindex(peaks.numblocks), da.core.slices_from_chunks(peaks.chunks), strict=True):
        own = {dim: labels[dim][part] for dim, part in zip(dims, region[:-1], strict=True)}
        parts.append(dask.delayed(_rows)(settings, own, mz, *(grid[index] for grid in blocks)))
    nothing = np.empty((0,) * peaks.ndim, peaks.dtype)
    meta = _rows(settings, labels, np.empty(0), nothing, nothing, nothing, nothing)
    return dd.from_delayed(parts, meta, verify_meta=False)
