"""How ion images are laid out, lazily and in a store."""

import warnings

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskdeconv.cube.mapping import Group, Output, PixelMap
from daskdeconv.errors import InputError

FEATURE = "feature"
HEIGHT = "height"


def checked_list(positions: ArrayLike) -> np.ndarray:
    """A user's list of m/z values as float64, if they differ from each other."""
    try:
        values = np.atleast_1d(np.asarray(positions, np.float64))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError("mz must be a list of one or more finite numbers. Check its values.")
    distinct, counts = np.unique(values, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"m/z {distinct[counts.argmax()]:.10g} is given more than once. Remove the repeats.")
    return values


def _lies_outside(value: float, mz: np.ndarray) -> str:
    return f"m/z {value:.10g} lies outside the axis, {mz[0]:.10g} to {mz[-1]:.10g}"


def checked_positions(positions: ArrayLike, mz: np.ndarray) -> np.ndarray:
    """The same, if they all lie on the rising axis `mz`."""
    values = checked_list(positions)
    if len(outside := values[(values < mz[0]) | (values > mz[-1])]):
        raise InputError(f"{_lies_outside(outside[0], mz)}. Leave it out.")
    return values


def checked_targets(positions: ArrayLike, mz: np.ndarray, *, warn: bool = True) -> np.ndarray:
    """The same, if any lies on the axis. The others will have images of NaN."""
    values = checked_list(positions)
    outside = values[(values < mz[0]) | (values > mz[-1])]
    if len(outside) == len(values):
        raise InputError(f"{_lies_outside(outside[0], mz)}, and no listed m/z lies on it. Check the list.")
    if len(outside) and warn:
        others = f" So do {len(outside) - 1} more." * (len(outside) > 1)
        warnings.warn(f"{_lies_outside(outside[0], mz)}, so its image is NaN.{others}", stacklevel=4)
    return values


def heights_output(features: np.ndarray, fwhm: np.ndarray | None = None, **attrs: str) -> Output:
    group = Group("ions", FEATURE, {"mz": features} if fwhm is None else {"mz": features, "fwhm": fwhm})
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
