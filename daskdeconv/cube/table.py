"""The peaks of a result, one per row."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.deconvolution import has_peaks, stored_settings
from daskdeconv.cube.lost_peaks import Origin, check_coordinates, check_rows, origin_of
from daskdeconv.cube.mapping import with_whole_spectra
from daskdeconv.cube.outputs import PEAK, PEAK_CUBES, TABLE
from daskdeconv.cube.peak_rows import PeakRows, list_peaks
from daskdeconv.cube.points import is_centroided
from daskdeconv.errors import InputError
from daskdeconv.model.result import Status
from daskdeconv.settings import Settings

if TYPE_CHECKING:
    import dask.dataframe as dd

COLUMNS = ("mz", "height", "area", "snr", "fwhm", "mz_error", "area_error")
_LOST_VARIABLES = "The result has lost variables that hold its peaks. Select only pixels or an m/z range."


class Box(NamedTuple):
    """Some pixels of a result."""

    number: tuple[int, ...]  # of its block, along each leading dimension
    selection: dict[Hashable, slice]
    labels: dict[str, np.ndarray]  # its coordinates


class PeakBlock(NamedTuple):
    """The peaks of a box of pixels."""

    box: Box
    status: np.ndarray  # in the shape of the box
    peaks: PeakRows

    def frame(self) -> pd.DataFrame:
        """Its part of `peak_table`."""
        position = np.unravel_index(self.peaks.pixel, self.status.shape) if self.box.labels else ()
        pixel = {dim: values[index] for (dim, values), index in zip(self.box.labels.items(), position, strict=True)}
        return pd.DataFrame(pixel | {name: self.peaks.columns[name] for name in COLUMNS})


@dataclass(frozen=True)
class _Lister:
    """What all the blocks of a result share."""

    mz: np.ndarray | None
    settings: Settings | None
    origin: Origin
    skip_pending: bool

    def block(self, box: Box, values: dict[str, np.ndarray]) -> PeakBlock:
        shape = tuple(map(len, box.labels.values()))
        pixels = math.prod(shape)
        rows = {name: np.reshape(array, (pixels, *np.shape(array)[len(shape) :])) for name, array in values.items()}
        pending = rows["status"] == Status.PENDING
        if pending.any() and not self.skip_pending:
            raise InputError(
                "The result is unfinished, or has lost an object of its status, so peaks would be missing. "
                "Run the same command again to resume."
            )
        check_rows(rows, box.labels, self.origin, deconvolved=self.settings is not None)
        peaks = list_peaks(rows, self.mz, self.settings)
        if pending.any():
            peaks = peaks.only(~pending[peaks.pixel])
        return PeakBlock(box, rows["status"].reshape(shape), peaks)

    def frame(self, box: Box, values: dict[str, np.ndarray]) -> pd.DataFrame:
        return self.block(box, values).frame()


def _prepare(result: xr.Dataset, *, skip_pending: bool) -> tuple[_Lister, xr.Dataset]:
    """The variables that the peaks are read from, in the same blocks of whole rows."""
    as_given = isinstance(result, xr.Dataset) and is_centroided(result) and has_peaks(result)
    settings = None if as_given else stored_settings(result)
    check_coordinates(result)
    variables = _cubes(result) if "peaks" in result else _table(result)
    origin = origin_of(result[name] for name in variables)
    mz = np.atleast_1d(result["mz"].values) if "mz" in result.coords else None
    return _Lister(mz, settings, origin, skip_pending), _in_blocks(variables)


def _cubes(result: xr.Dataset) -> dict[str, xr.Variable]:
    """They count before the table, since a user may have masked or scaled them."""
    if "peak_offset" not in result:
        raise InputError(_LOST_VARIABLES)
    if "mz" not in result["peaks"].dims:
        raise InputError("The peaks need the dimension mz. Select a range of m/z, and not one value.")
    return {name: result[name].variable for name in [*PEAK_CUBES, "status"] if name in result}


def _table(result: xr.Dataset) -> dict[str, xr.Variable]:
    """Most of a stored table is padding, which is not read."""
    if not TABLE.keys() <= set(result) or PEAK not in result["table_mz"].dims:
        raise InputError(_LOST_VARIABLES)
    variables = {name: result[name].variable for name in [*TABLE, "status"]}
    if "n_peaks" in result and origin_of([result["n_peaks"]]) is Origin.STORE:
        counts = result["n_peaks"].variable
        length = int(counts.compute(scheduler="threads").values.max(initial=0)) + 1  # to show that no more are used
        variables |= {name: variables[name].isel({PEAK: slice(length)}) for name in TABLE} | {"n_peaks": counts}
    return variables


def _in_blocks(variables: dict[str, xr.Variable]) -> xr.Dataset:
    """The first variable gives the order of the pixels, and their blocks."""
    first = next(iter(variables))
    dims = [dim for dim in variables[first].dims if dim not in ("mz", PEAK)]
    if clash := set(dims) & set(COLUMNS):
        raise InputError(
            f"The table of peaks has a column {clash.pop()}, and so no dimension may have that name. Rename it."
        )
    parts = xr.Dataset({name: _without_spread(name, each, dims) for name, each in variables.items()}).transpose(
        *dims, ...
    )
    leading = parts[first]
    if leading.chunks and PEAK in leading.dims:
        leading = leading.chunk({PEAK: -1})  # or several stored blocks would be read as one
    chunks = with_whole_spectra(leading).chunks
    return parts.chunk(dict.fromkeys(parts.dims, -1) | dict(zip(dims, chunks, strict=False)))


def _without_spread(name: str, variable: xr.Variable, pixel_dims: list[Hashable]) -> xr.Variable:
    """`where` gives every variable the dimensions of its condition."""
    own = PEAK if name in TABLE else "mz" if name in PEAK_CUBES else None
    spread = [dim for dim in variable.dims if dim not in (*pixel_dims, own)]
    return variable.max(spread) if spread else variable


def _labels(result: xr.Dataset, dim: Hashable) -> np.ndarray:
    values = result[dim].values
    return values.astype(object) if values.dtype.kind in "UT" else values


def _boxes(result: xr.Dataset, status: xr.DataArray) -> Iterator[Box]:
    labels = {str(dim): _labels(result, dim) for dim in status.dims}
    regions = da.core.slices_from_chunks(status.chunks or ())
    for index, region in zip(np.ndindex(*map(len, status.chunks or ())), regions, strict=True):
        selection = dict(zip(status.dims, region, strict=True))
        yield Box(index, selection, {dim: values[selection[dim]] for dim, values in labels.items()})


def _blocks_of(parts: xr.Dataset) -> dict[str, Any]:
    # Optimising each array on its own would give each its own copy of the solve.
    arrays = {str(name): da.asarray(variable.data) for name, variable in parts.items()}
    shape = arrays["status"].numblocks
    return {name: array.to_delayed(optimize_graph=False).reshape(shape) for name, array in arrays.items()}


def peak_blocks(result: xr.Dataset, *, skip_pending: bool = False) -> Iterator[PeakBlock]:
    """The peaks of a result, loaded a block at a time. Its pixels are in the order of the result's dimensions."""
    lister, parts = _prepare(result, skip_pending=skip_pending)
    arrays = {str(name): da.asarray(variable.data) for name, variable in parts.items()}
    for box in _boxes(result, parts["status"]):
        wanted = {name: array.blocks[box.number] if box.number else array for name, array in arrays.items()}
        yield lister.block(box, *dask.compute(wanted))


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
        dask.delayed(_Lister.frame)(shared, box, {name: grid[box.number] for name, grid in blocks.items()})
        for box in _boxes(result, parts["status"])
    ]
    return dd.from_delayed(frames, _empty_frame(result, parts, lister), verify_meta=False)


def _empty_frame(result: xr.Dataset, parts: xr.Dataset, lister: _Lister) -> pd.DataFrame:
    dims = parts["status"].dims
    rows = {str(name): np.empty((0, *array.shape[len(dims) :]), array.dtype) for name, array in parts.items()}
    labels = {str(dim): _labels(result, dim) for dim in dims}
    status = np.zeros((1,) * len(dims))
    return PeakBlock(Box((), {}, labels), status, list_peaks(rows, lister.mz, lister.settings)).frame()
