"""The peaks of a result, one per row."""

import math
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.deconvolution import has_peaks, stored_settings
from daskdeconv.cube.mapping import with_whole_spectra
from daskdeconv.cube.outputs import PEAK, PEAK_CUBES, TABLE
from daskdeconv.cube.peak_rows import PeakRows, list_peaks, lost_variable
from daskdeconv.cube.points import is_centroided
from daskdeconv.errors import InputError
from daskdeconv.model.result import Status
from daskdeconv.settings import Settings

if TYPE_CHECKING:
    import dask.dataframe as dd

COLUMNS = ("mz", "height", "area", "snr", "fwhm", "mz_error", "area_error")
# The names of the dask layers that read a store and select from it, without changing a value.
_SELECTING = ("original-", "open_dataset-", "stored-", "getitem-", "transpose-", "rechunk-", "shuffle-")
_VERIFY = "Check the store with daskdeconv info --verify. The run that wrote it solves lost blocks again."


class PeakBlock(NamedTuple):
    """The peaks of a box of pixels."""

    labels: dict[str, np.ndarray]  # the coordinates of the box, along each leading dimension
    status: np.ndarray  # in the shape of the box
    peaks: PeakRows

    def frame(self) -> pd.DataFrame:
        """Its part of `peak_table`."""
        position = np.unravel_index(self.peaks.pixel, self.status.shape) if self.labels else ()
        pixel = {dim: values[index] for (dim, values), index in zip(self.labels.items(), position, strict=True)}
        return pd.DataFrame(pixel | {name: self.peaks.columns[name] for name in COLUMNS})


@dataclass(frozen=True)
class _Lister:
    """What all the blocks of a result share."""

    mz: np.ndarray | None
    settings: Settings | None
    stored: bool  # whether the values are certainly those of a store
    loaded: bool  # whether they came from one, and may have been changed in place since
    skip_pending: bool

    def block(self, labels: dict[str, np.ndarray], values: dict[str, np.ndarray]) -> PeakBlock:
        shape = tuple(map(len, labels.values()))
        pixels = math.prod(shape)
        rows = {name: np.reshape(array, (pixels, *np.shape(array)[len(shape) :])) for name, array in values.items()}
        pending = rows["status"] == Status.PENDING
        if pending.any() and not self.skip_pending:
            raise InputError(
                "The result is unfinished, or has lost an object of its status, so peaks would be missing. "
                "Run the same command again to resume."
            )
        if self.stored or self.loaded:
            self._check(labels, rows)
        peaks = list_peaks(rows, self.mz, self.settings)
        return PeakBlock(labels, rows["status"].reshape(shape), peaks.only(~pending[peaks.pixel]))

    def frame(self, labels: dict[str, np.ndarray], values: dict[str, np.ndarray]) -> pd.DataFrame:
        return self.block(labels, values).frame()

    def _check(self, labels: dict[str, np.ndarray], rows: dict[str, np.ndarray]) -> None:
        if not (lost := lost_variable(rows, deconvolved=self.settings is not None)):
            return
        name, pixel = lost
        position = np.unravel_index(pixel, tuple(map(len, labels.values()))) if labels else ()
        place = ", ".join(f"{dim}={values[at]}" for (dim, values), at in zip(labels.items(), position, strict=True))
        problem = f"The variable {name} has no values for {place or 'the spectrum'}"
        if self.stored:
            raise InputError(f"{problem}, so the store has lost an object in {name}/c. {_VERIFY}")
        warnings.warn(f"{problem}. Unless you masked them, the store has lost an object. {_VERIFY}", stacklevel=2)


def _came_from_store(variable: xr.DataArray) -> bool:
    return "preferred_chunks" in variable.encoding


def _is_as_stored(variable: xr.DataArray) -> bool:
    if variable.chunks is None or not _came_from_store(variable):
        return False
    return all(str(layer).startswith(_SELECTING) for layer in variable.data.dask.layers)


def _check_coordinates(result: xr.Dataset) -> None:
    for name, coordinate in result.coords.items():
        if not (_came_from_store(coordinate) and name in result.dims and coordinate.size):
            continue
        kind = coordinate.dtype.kind
        lost = kind == "f" and name == "mz" and coordinate.isnull().all()
        if lost or (kind == "i" and (coordinate == np.iinfo(coordinate.dtype).min).all()):
            raise InputError(f"The coordinate {name} has no values, so the store has lost {name}/c/0. {_VERIFY}")


def _needed_variables(result: xr.Dataset) -> list[str]:
    """The table if there is one, unless the cubes may differ from it."""
    has_table = TABLE.keys() <= set(result) and PEAK in result["table_mz"].dims
    if has_table and "peaks" not in result:
        return list(TABLE)
    if "peaks" not in result or "peak_offset" not in result:
        raise InputError("The result has lost variables that hold its peaks. Select only pixels or an m/z range.")
    cubes = [name for name in PEAK_CUBES if name in result]
    if has_table and _came_from_store(result["mz"]) and all(_is_as_stored(result[name]) for name in [*cubes, *TABLE]):
        return list(TABLE)
    return cubes


def _prepare(result: xr.Dataset, *, skip_pending: bool) -> tuple[_Lister, xr.Dataset]:
    """The variables that the peaks are read from, in the same blocks of whole rows."""
    as_given = isinstance(result, xr.Dataset) and is_centroided(result) and has_peaks(result)
    settings = None if as_given else stored_settings(result)
    _check_coordinates(result)
    names = _needed_variables(result)
    dims = [dim for dim in result[names[0]].dims if dim not in ("mz", PEAK)]
    if ("peaks" in names and "mz" not in result["peaks"].dims) or set(dims) & set(COLUMNS):
        raise InputError(f"The peaks need the dimension mz, and no other named as one of {COLUMNS}. Rename it.")

    stored = all(_is_as_stored(result[name]) for name in [*names, "status"])
    loaded = "peaks" in names and all(_came_from_store(result[name]) for name in names)
    mz = np.atleast_1d(result["mz"].values) if "mz" in result.coords else None
    variables = {name: result[name].variable for name in [*names, "status"]}
    if "peaks" not in names:
        stored = stored and "n_peaks" in result and _is_as_stored(result["n_peaks"])
        if stored:
            variables["n_peaks"] = result["n_peaks"].variable
            # One more than is used, to show that no more are.
            length = int(result["n_peaks"].compute(scheduler="threads").values.max(initial=0)) + 1
            variables |= {name: variables[name].isel({PEAK: slice(length)}) for name in TABLE}
    for name, variable in variables.items():
        own = PEAK if name in TABLE else "mz" if name in PEAK_CUBES else None
        if spread := [dim for dim in variable.dims if dim not in (*dims, own)]:
            variables[name] = variable.max(spread)

    parts = xr.Dataset(variables).transpose(*dims, ...)
    chunks = with_whole_spectra(parts[names[0]]).chunks
    parts = parts.chunk(dict.fromkeys(parts.dims, -1) | dict(zip(dims, chunks, strict=False)))
    return _Lister(mz, settings, stored, loaded, skip_pending), parts


def _labels(result: xr.Dataset, dim: Hashable) -> np.ndarray:
    values = result[dim].values
    return values.astype(object) if values.dtype.kind in "UT" else values


def _boxes(result: xr.Dataset, status: xr.DataArray) -> Iterator[tuple[tuple[int, ...], dict[str, np.ndarray]]]:
    """The index of each block, and the labels of its pixels."""
    labels = {str(dim): _labels(result, dim) for dim in status.dims}
    regions = da.core.slices_from_chunks(status.chunks or ())
    for index, region in zip(np.ndindex(*map(len, status.chunks or ())), regions, strict=True):
        yield index, {dim: values[part] for (dim, values), part in zip(labels.items(), region, strict=True)}


def _blocks_of(parts: xr.Dataset) -> dict[str, Any]:
    # Optimising each array on its own would give each its own copy of the solve.
    arrays = {str(name): da.asarray(variable.data) for name, variable in parts.items()}
    shape = arrays["status"].numblocks
    return {name: array.to_delayed(optimize_graph=False).reshape(shape) for name, array in arrays.items()}


def peak_blocks(result: xr.Dataset, *, skip_pending: bool = False) -> Iterator[PeakBlock]:
    """The peaks of a result, loaded a block at a time. Its pixels are in the order of the result's dimensions."""
    lister, parts = _prepare(result, skip_pending=skip_pending)
    for index, labels in _boxes(result, parts["status"]):
        arrays = {str(name): da.asarray(variable.data) for name, variable in parts.items()}
        (values,) = dask.compute({name: array.blocks[index] if index else array for name, array in arrays.items()})
        yield lister.block(labels, values)


def peak_table(result: xr.Dataset) -> "dd.DataFrame":
    """List every peak of a result, lazily.

    Parameters
    ----------
    result
        From `deconvolve` or `run`, or any selection of its pixels or m/z range. If its variable ``peaks`` is masked
        or scaled, so are the rows with their heights and areas.

    Returns
    -------
    dask.dataframe.DataFrame
        A column for each leading dimension, then ``mz`` (the apex), ``height``, ``area`` (intensity times m/z),
        ``snr``, ``fwhm`` (the peak's own), and the standard errors ``mz_error`` and ``area_error``. A result that was
        stored without them gives the model's width, and NaN for the errors. There is a partition for each block of
        pixels, and the index restarts in each.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import daskdeconv
    >>> mz = np.arange(1000, 1040, 0.1)
    >>> spectra = np.random.default_rng(0).normal(50 + 500 * np.exp2(-4 * (mz - 1020) ** 2), 1, (2, len(mz)))
    >>> result = daskdeconv.deconvolve(xr.DataArray(spectra, {"mz": mz}, ("spectrum", "mz")), fwhm=1.0, snr=6)
    >>> daskdeconv.peak_table(result).compute()[["spectrum", "mz", "fwhm"]].round(1)
       spectrum      mz  fwhm
    0         0  1020.0   1.0
    1         1  1020.0   1.0
    """
    import dask.dataframe as dd

    lister, parts = _prepare(result, skip_pending=False)
    shared = dask.delayed(lister, traverse=False)
    blocks = _blocks_of(parts)
    frames = [
        dask.delayed(_Lister.frame)(shared, labels, {name: grid[index] for name, grid in blocks.items()})
        for index, labels in _boxes(result, parts["status"])
    ]
    return dd.from_delayed(frames, _empty_frame(result, parts, lister), verify_meta=False)


def _empty_frame(result: xr.Dataset, parts: xr.Dataset, lister: _Lister) -> pd.DataFrame:
    dims = parts["status"].dims
    rows = {str(name): np.empty((0, *array.shape[len(dims) :]), array.dtype) for name, array in parts.items()}
    labels = {str(dim): _labels(result, dim) for dim in dims}
    status = np.zeros((1,) * len(dims))
    return PeakBlock(labels, status, list_peaks(rows, lister.mz, lister.settings)).frame()
