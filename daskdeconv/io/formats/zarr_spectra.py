"""The spectra of a zarr cube: judged, and put on a rising or a given axis."""

from collections.abc import Iterator
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr

from daskdeconv.io.assembly import block_shape
from daskdeconv.io.axis.centroids import spectrum_type
from daskdeconv.io.axis.common import CommonAxis, given_axis
from daskdeconv.io.fingerprint import digest
from daskdeconv.io.formats.zarr_cube import open_zarr_cube
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.limits import check_cube
from daskdeconv.io.spectra import Spectrum, rising


@dataclass(frozen=True)
class _Rows:
    """Spectra in memory, on one axis."""

    mz: np.ndarray
    rows: np.ndarray
    origin: str

    def __iter__(self) -> Iterator[Spectrum]:
        return (Spectrum(self.mz, row) for row in self.rows)

    def name(self, row: int) -> str:
        return self.origin


def on_one_axis(
    store: Location,
    variable: str | None,
    mz_dim: str | None,
    mz: np.ndarray | None,
    kind: str | None,
    notes: list[str],
    *,
    outline: bool,
) -> xr.DataArray:
    cube, some_spectra = open_zarr_cube(store, variable, mz_dim, notes, outline=outline)
    stored = cube["mz"].values
    origin = _Rows(stored, stored[np.newaxis], str(store))
    axis = rising(Spectrum(stored, stored), origin, 0, sort=mz is not None).mz

    def sample() -> list[Spectrum]:
        rows = [row for row in some_spectra() if np.isfinite(row).all()]
        return [rising(Spectrum(stored, row), origin, 0, sort=True) for row in rows]

    # A store that says what it holds was judged when it was converted.
    label = cube.attrs.get("spectrum_type")
    kind = kind or (label if label in ("profile", "centroid") else spectrum_type(sample(), set(), notes))
    if mz is not None:
        # Only the axis matters here, so any smooth intensities will do.
        common = given_axis(mz, [Spectrum(axis, axis)], notes, centroid=kind == "centroid")
        cube = _resampled(cube, common, store)
    elif stored[0] > stored[-1]:
        cube = cube.isel(mz=slice(None, None, -1))
    earlier = cube.attrs.get("assumptions")
    return cube.assign_coords(mz=("mz", axis if mz is None else mz, cube["mz"].attrs)).assign_attrs(
        spectrum_type=kind,
        assumptions=[*map(str, earlier if isinstance(earlier, list) else []), *notes],
        source_fingerprint=digest(cube.attrs["source_fingerprint"], None if mz is None else mz.tobytes(), kind),
    )


def _resampled(cube: xr.DataArray, axis: CommonAxis, store: Location) -> xr.DataArray:
    dtype, channels = np.result_type(cube.dtype, np.float32), len(axis.mz)
    check_cube((*cube.shape[:-1], channels), dtype.itemsize, store)
    data = (
        cube.data.rechunk((*block_shape(cube.shape[:-1], channels * dtype.itemsize), -1))
        if channels > 2 * cube.shape[-1]
        else cube.data
    )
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
