"""How ion images are laid out, lazily and in a store."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskdeconv.cube.mapping import Group, Output, PixelMap
from daskdeconv.errors import InputError

FEATURE = "feature"
HEIGHT = "height"


def checked_positions(positions: ArrayLike, mz: np.ndarray) -> np.ndarray:
    """A user's list of m/z values as float64, if they differ from each other and lie on the rising axis `mz`."""
    try:
        values = np.atleast_1d(np.asarray(positions, np.float64))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError("mz must be a list of one or more finite numbers. Check its values.")
    if len(outside := values[(values < mz[0]) | (values > mz[-1])]):
        raise InputError(f"m/z {outside[0]:.10g} lies outside the axis, {mz[0]:.10g} to {mz[-1]:.10g}. Leave it out.")
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"m/z {distinct[counts.argmax()]:.10g} is given more than once. Remove the repeats.")
    return values


def heights_output(features: np.ndarray, **attrs: str) -> Output:
    group = Group("ions", FEATURE, {"mz": features})
    return Output("float32", FEATURE, attrs={"long_name": "peak height", **attrs}, group=group)


def with_group_coords(mapped: xr.Dataset, pixel_map: PixelMap) -> xr.Dataset:
    """Give each kind of image its coordinates. Several dimensions have an m/z, so each is named as ``feature_mz``."""
    for output in pixel_map.outputs.values():
        if output.group and output.dim and not output.stored_only:
            own = {f"{output.dim}_mz" if name == "mz" else name: values for name, values in output.group.coords.items()}
            mapped = mapped.drop_vars(output.dim, errors="ignore")
            mapped = mapped.assign_coords({name: (output.dim, values) for name, values in own.items()})
    return mapped


def checked_images(images: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Images of features or of compounds, with ``feature`` as the last dimension."""
    if isinstance(images, xr.Dataset) and HEIGHT in images:
        images = images_in(images, HEIGHT)
    if not isinstance(images, xr.DataArray) or "mz" not in images.coords or images["mz"].dims != (FEATURE,):
        raise InputError(
            "This holds no ion images, which have the coordinate mz along the dimension feature. "
            'Give what ion_images returns, or the variable "height" of a store\'s group ions.'
        )
    if empty := [dim for dim, size in images.sizes.items() if not size and dim != FEATURE]:
        raise InputError(f"The images are empty along {empty[0]!r}. Check the selection.")
    if images["mz"].dtype.kind not in "iuf" or not np.all(np.isfinite(images["mz"].values) & (images["mz"].values > 0)):
        raise InputError("The m/z of each feature must be a number above 0. Check the coordinate mz.")
    return images.transpose(..., FEATURE)


def images_in(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """A variable of a store's group or of a pipeline's outcome, laid out as `ion_images` lays it out."""
    images = dataset[name].assign_attrs(dataset.attrs | dataset[name].attrs)
    for dim in images.dims:
        if f"{dim}_mz" in images.coords:  # beside the spectra, whose axis has the name mz
            images = images.rename({f"{dim}_mz": "mz"} | ({} if dim == FEATURE else {dim: FEATURE}))
    return images
