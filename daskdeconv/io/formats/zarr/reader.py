"""The spectra of a zarr cube: judged, and put on a rising or a given axis."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import dask
import numpy as np
import xarray as xr

from daskdeconv.io.assembly import pixels_per_chunk
from daskdeconv.io.axis.centroids import spectrum_type
from daskdeconv.io.axis.common import given_axis, shared_axis
from daskdeconv.io.axis.order import rising, rising_axis
from daskdeconv.io.axis.placing import CommonAxis
from daskdeconv.io.fingerprint import digest
from daskdeconv.io.formats.zarr.cube import open_zarr_cube
from daskdeconv.io.fs.locations import Location, printable
from daskdeconv.io.limits import check_cube
from daskdeconv.io.spectra import Notes, RawSpectrum
from daskdeconv.numerics.tiling import block_shape


@dataclass(frozen=True)
class _Rows:
    """SpectrumIndex in memory, on one axis."""

    mz: np.ndarray
    rows: np.ndarray
    origin: str

    def __iter__(self) -> Iterator[RawSpectrum]:
        return (RawSpectrum(self.mz, row) for row in self.rows)

    def name(self, row: int) -> str:
        return self.origin


def open_zarr(
    store: Location, variable: str | None, mz_dim: str | None, mz: np.ndarray | None, kind: str | None, *, outline: bool
) -> tuple[xr.DataArray, CommonAxis]:
    """The cube, and its axis with the notes of what was assumed just now."""
    cube, read_sample, notes = open_zarr_cube(store, variable, mz_dim, outline=outline)
    stored = cube["mz"].values
    origin = _Rows(stored, stored[np.newaxis], str(store))
    own = rising_axis(stored, origin, 0, sort=mz is not None)
    notes += own.notes

    label = cube.attrs.get("spectrum_type")
    sample = []
    if label in ("profile", "centroid"):  # it was judged and mended when it was converted
        kind = kind or label
    else:
        rows = [row for row in read_sample() if np.isfinite(row).all()]
        sample = [rising(RawSpectrum(stored, row), origin, 0, sort=mz is not None) for row in rows]
    if kind is None:
        kind, doubts = spectrum_type(sample, set())
        notes += doubts

    if mz is not None:
        # Only the axis matters here, so any smooth intensities will do.
        axis = given_axis(mz, [RawSpectrum(own.mz, own.mz)], centroid=kind == "centroid")
    elif sample:
        axis = shared_axis(sample, centroid=kind == "centroid")
    else:
        axis = CommonAxis(own.mz, "shared")
    notes = tuple(map(printable, notes + axis.notes))
    cube = _on_axis(cube, axis, store).assign_attrs(
        name=printable(str(cube.attrs["name"])),
        spectrum_type=kind,
        assumptions=[*_earlier_notes(cube), *notes],
        source_fingerprint=digest(cube.attrs["source_fingerprint"], None if mz is None else mz.tobytes(), kind),
    )
    return cube, replace(axis, notes=notes)


def _earlier_notes(cube: xr.DataArray) -> Notes:
    earlier = cube.attrs.get("assumptions")
    return tuple(map(str, earlier)) if isinstance(earlier, list) else ()


def _on_axis(cube: xr.DataArray, axis: CommonAxis, store: Location) -> xr.DataArray:
    stored = cube["mz"]
    if axis.method != "shared" or len(axis.mz) != len(stored):
        cube = _resampled(cube, axis, store)
    elif stored[0] > stored[-1]:
        cube = cube.isel(mz=slice(None, None, -1))
    return cube.assign_coords(mz=("mz", axis.mz, stored.attrs))


def _resampled(cube: xr.DataArray, axis: CommonAxis, store: Location) -> xr.DataArray:
    dtype = np.result_type(cube.dtype, np.float32)
    channels = len(axis.mz)
    check_cube((*cube.shape[:-1], channels), dtype.itemsize, store)
    data = cube.data
    if channels > 2 * cube.shape[-1]:
        data = data.rechunk((*block_shape(cube.shape[:-1], pixels_per_chunk(channels * dtype.itemsize)), -1))
    shared = dask.delayed((cube["mz"].values, axis), traverse=False)  # one graph node, however many blocks use it
    meta = np.empty((0,) * cube.ndim, dtype)
    data = data.map_blocks(_resample_block, shared, dtype, chunks=(*data.chunks[:-1], (channels,)), meta=meta)
    coords = {name: coord.variable for name, coord in cube.coords.items() if name != "mz"}
    return xr.DataArray(data, coords | {"mz": axis.mz}, cube.dims, cube.name, cube.attrs)


def _resample_block(block: np.ndarray, axes: tuple[np.ndarray, CommonAxis], dtype: np.dtype) -> np.ndarray:
    stored, axis = axes
    rows = block.reshape(-1, len(stored))
    measured = np.flatnonzero(~np.isnan(rows).all(axis=1))
    resampled = np.full((len(rows), len(axis.mz)), np.nan, dtype)
    for row, intensity in zip(measured, axis.place(_Rows(stored, rows[measured], "the cube")), strict=True):
        resampled[row] = intensity
    return resampled.reshape(*block.shape[:-1], -1)
