"""What makes a DataArray a cube."""

import numpy as np
import xarray as xr

from daskdeconv.errors import InputError
from daskdeconv.numerics.axis import checked_axis


def checked_cube(cube: xr.DataArray) -> xr.DataArray:
    """`cube` with a rising, float64 `mz` as its last dimension. Nothing is computed."""
    if not isinstance(cube, xr.DataArray):
        raise InputError(
            f"Expected an xarray.DataArray of spectra, not {type(cube).__name__}. Use open_cube for a file, "
            "select one variable of a Dataset, or use deconvolve_spectrum for a plain array."
        )
    if "mz" not in cube.dims:
        raise InputError(f"The cube has the dimensions {cube.dims}, but no 'mz'. Use cube.rename to name the axis.")
    if cube.dtype.kind not in "fiu":
        raise InputError(f"Intensities must be real numbers, not {cube.dtype}. Convert them with cube.astype(float).")
    if not cube.size:
        raise InputError(f"The cube is empty: its sizes are {dict(cube.sizes)}. Check the selection.")
    mz = checked_axis(cube["mz"].values)
    cube = cube.transpose(..., "mz")
    if cube["mz"].dtype != np.float64 or "mz" not in cube.xindexes:  # or a long axis would be held once more
        cube = cube.assign_coords(mz=("mz", mz, cube["mz"].attrs))
    return cube.isel(mz=slice(None, None, -1)) if mz[0] > mz[-1] else cube
