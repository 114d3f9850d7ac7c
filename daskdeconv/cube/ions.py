"""Ion images: one list of features for the whole image, and their heights in every pixel."""

from functools import partial, reduce
from typing import Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.deconvolution import estimate
from daskdeconv.cube.mapping import Group, Output, PixelMap, map_pixels
from daskdeconv.cube.points import fit_rows, point_reader, sum_over_pixels
from daskdeconv.errors import InputError
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.model.fit.fitting import fit_heights
from daskdeconv.model.ions.features import choose_features
from daskdeconv.model.ions.survey import Survey, survey
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.settings import Settings
from daskdeconv.version import __version__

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


def survey_rows(mz: np.ndarray, settings: Settings, spectra: Rows) -> np.ndarray:
    """The `Survey` of some spectra, as a row that can be added to others."""
    batches = [spectra] if isinstance(spectra, np.ndarray) else (batch for _, batch in spectra.batches())
    return reduce(np.add, (survey(batch, mz, settings) for batch in batches))


def find_features(cube: xr.DataArray, settings: Settings) -> np.ndarray:
    """The rising m/z of the ions in a checked cube, from one pass over it. `settings` are resolved."""
    mz = cube["mz"].values
    reader = point_reader(cube) if settings.zero_baseline else None
    totals = sum_over_pixels(cube, partial(survey_rows, mz, settings), reader)
    return choose_features(Survey.of_row(totals), mz, settings)


def heights_output(features: np.ndarray, **attrs: str) -> Output:
    group = Group("ions", FEATURE, {"mz": features})
    return Output("float32", FEATURE, attrs={"long_name": "peak height", **attrs}, group=group)


def _heights(mz: np.ndarray, settings: Settings, features: np.ndarray, spectra: np.ndarray) -> dict[str, np.ndarray]:
    if not len(features):
        return {HEIGHT: np.empty((len(spectra), 0), np.float32)}
    return {HEIGHT: fit_heights(spectra, mz, settings, features)}


def heights_map(mz: np.ndarray, settings: Settings, features: np.ndarray) -> PixelMap:
    """The fit of the features' heights with resolved settings, as a function of pixels."""
    attrs = {"daskdeconv_version": __version__, "settings": settings.model_dump_json()}
    # The variable has the settings too, so that `deisotope` knows the widths when it is given nothing else.
    outputs = {HEIGHT: heights_output(features, settings=attrs["settings"])}
    function = partial(fit_rows, partial(_heights, mz, settings, features))
    return PixelMap(function, outputs, {FEATURE: features}, attrs, takes_points=bool(settings.zero_baseline))


def with_group_coords(mapped: xr.Dataset, pixel_map: PixelMap) -> xr.Dataset:
    """Give each kind of image its coordinates. Several dimensions have an m/z, so each is named as ``feature_mz``."""
    for output in pixel_map.outputs.values():
        if output.group and output.dim and not output.stored_only:
            own = {f"{output.dim}_mz" if name == "mz" else name: values for name, values in output.group.coords.items()}
            mapped = mapped.drop_vars(output.dim, errors="ignore")
            mapped = mapped.assign_coords({name: (output.dim, values) for name, values in own.items()})
    return mapped


@takes_settings
def ion_images(
    cube: xr.DataArray,
    *,
    mz: ArrayLike | None = None,
    settings: Settings | None = None,
    **options: Unpack[SettingsKeywords],
) -> xr.DataArray:
    """Fit the heights of one list of features in every pixel, jointly with the baseline.

    No threshold applies to a pixel, so an image has no holes where its ion is faint.

    Parameters
    ----------
    cube
        Spectra along the dimension ``mz``, in any dimension order and chunking.
    mz
        The m/z of the features. By default they are found at once, by reading the whole cube.
    settings
        All the settings at once. Keywords take precedence, and what is not given is estimated as by `estimate`.
    **options

    Returns
    -------
    xarray.DataArray
        Lazy heights over the cube's pixels and ``feature``, which has the coordinate ``mz``. They are 0 or more, and
        NaN for a pixel that is invalid or was not measured.

    Examples
    --------
    >>> mz = np.linspace(990, 1010, 400)
    >>> spectra = 20 + np.outer([100, 300], np.exp2(-4 * (mz - 1000) ** 2))
    >>> cube = xr.DataArray(spectra + np.random.default_rng(0).normal(size=(2, 400)), {"mz": mz}, ("x", "mz"))
    >>> ion_images(cube, mz=[1000], fwhm=1, shape="gaussian").values.round(-1)
    array([[100.],
           [300.]], dtype=float32)
    """
    checked = checked_cube(cube)
    axis = checked["mz"].values
    given = None if mz is None else checked_positions(mz, axis)
    resolved = estimate(cube, settings=settings, **options)
    features = find_features(checked, resolved) if given is None else given
    fit = heights_map(axis, resolved, features)
    return images_in(with_group_coords(map_pixels(checked, fit), fit), HEIGHT)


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
