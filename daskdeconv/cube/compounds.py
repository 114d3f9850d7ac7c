"""From ion images to one image for each compound."""

import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from daskdeconv.cube.block import Block
from daskdeconv.cube.ions import FEATURE, checked_images, images_in, with_group_coords
from daskdeconv.cube.mapping import Group, Output, PixelMap, map_pixels
from daskdeconv.cube.sampling import sample_pixels
from daskdeconv.errors import InputError
from daskdeconv.model.compounds.amounts import fit_amounts, pattern_matrix
from daskdeconv.model.compounds.calibration import calibrated
from daskdeconv.model.compounds.envelopes import NO_CHARGE, Envelope, doubts, find_envelopes
from daskdeconv.model.compounds.patterns import repeating_unit
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import as_dense
from daskdeconv.settings import Settings

logger = logging.getLogger(__name__)

AMOUNT = "amount"
COMPOUND = "compound"  # the dimension, wherever features and compounds are side by side
HIGHEST_CHARGE = 50
_SAMPLE_SHARE = 1 / 16
_SAMPLE_LIMITS = (128, 1024)


def check_options(kind: str, max_charge: int) -> None:
    repeating_unit(kind)
    if isinstance(max_charge, bool) or not isinstance(max_charge, Integral) or not 1 <= max_charge <= HIGHEST_CHARGE:
        raise InputError(f"max_charge cannot be {max_charge!r:.80}. Give a whole number from 1 to {HIGHEST_CHARGE}.")


def sample_size(pixels: int) -> int:
    return int(np.clip(pixels * _SAMPLE_SHARE, *_SAMPLE_LIMITS))


def sample_heights(pixels: xr.DataArray) -> np.ndarray:
    """The heights that compounds are learned from."""
    return sample_pixels(pixels, sample_size(math.prod(pixels.shape[:-1]))).rows


def learn_envelopes(
    sample: np.ndarray, mz: np.ndarray, settings: Settings | None, kind: str, max_charge: int
) -> list[Envelope]:
    """The compounds in a sample of heights. Features that were not fitted have no `settings`."""
    if not len(sample):
        raise InputError("No measured pixel was found to learn the compounds from. Check the source and any mask.")
    fwhm = None if settings is None or settings.fwhm is None else fwhm_at(settings, mz)
    heights = np.where(np.isfinite(sample), sample, 0)
    envelopes = find_envelopes(heights, mz, fwhm, repeating_unit(kind), max_charge)
    envelopes = calibrated(envelopes, mz, heights.mean(axis=0))
    alone = sum(each.charge == NO_CHARGE for each in envelopes)
    logger.info("%d features are %d compounds, of which %d fit no pattern", len(mz), len(envelopes), alone)
    return envelopes


def _amounts(patterns: sparse.csr_array, block: Block) -> dict[str, np.ndarray]:
    heights = as_dense(block.spectra)
    if not patterns.shape[0]:
        return {AMOUNT: np.empty((len(heights), 0), np.float32)}
    return {AMOUNT: fit_amounts(heights, patterns)}


def amounts_map(envelopes: Sequence[Envelope], features: np.ndarray, kind: str) -> PixelMap:
    """The fit of the compounds' amounts, as a function of the heights of pixels."""
    mz = np.array([each.mz for each in envelopes], float)
    group = Group("compounds", FEATURE, {"mz": mz, "charge": np.array([each.charge for each in envelopes], np.int8)})
    attrs = {"long_name": "summed height of all isotopes", "kind": kind}
    for doubt in doubts(envelopes, features):
        warnings.warn(doubt, stacklevel=3)
    outputs = {AMOUNT: Output("float32", COMPOUND, attrs=attrs, group=group)}
    function = partial(_amounts, pattern_matrix(envelopes, len(features)))
    return PixelMap(function, outputs, {COMPOUND: range(len(mz))})


def deisotope(images: xr.DataArray, *, kind: str, max_charge: int = 1) -> xr.DataArray:
    """Turn ion images into one image for each compound, taking overlapping isotope envelopes apart.

    The compounds are found at once, from a bounded sample of pixels: the isotopes of one compound lie at the right
    distances, and show the same picture. Their amounts are a non-negative fit of their patterns in every pixel.

    Parameters
    ----------
    images
        What `ion_images` returns, or a store's group ``ions``. The source is not needed.
    kind
        ``"peptide"``, ``"lipid"``, ``"glycan"``, or the formula of a repeating unit, such as ``"C2H4O"``.
    max_charge
        The highest charge to try.

    Returns
    -------
    xarray.DataArray
        Lazy amounts over the pixels and ``feature``, with one feature for each compound. An amount is the summed
        height of the whole envelope. The coordinates are ``mz``, which is monoisotopic, and ``charge``. A feature that
        fits no pattern stays as it is, with the charge 0.

    Examples
    --------
    The second lipid has one double bond less, and lies on the third isotope of the first.

    >>> first = np.outer([100, 50, 0], [0.59, 0.30, 0.09, 0.02, 0.00, 0.00])
    >>> second = np.outer([0, 20, 40], [0.00, 0.00, 0.59, 0.30, 0.09, 0.02])
    >>> mz = [885.550, 886.553, 887.562, 888.567, 889.571, 890.574]
    >>> images = xr.DataArray(first + second, {"mz": ("feature", mz)}, ("x", "feature"))
    >>> compounds = deisotope(images, kind="lipid")
    >>> compounds["mz"].values
    array([885.55 , 887.562])
    >>> compounds.values.round(-1)
    array([[100.,   0.],
           [ 50.,  20.],
           [  0.,  40.]], dtype=float32)
    """
    images = checked_images(images)
    if "charge" in images.coords:
        raise InputError("These images have a charge, so they are compounds already. Give those of the features.")
    check_options(kind, max_charge)
    mz = images["mz"].values.astype(float)
    pixels = images.drop_vars([name for name, coord in images.coords.items() if FEATURE in coord.dims])
    if not len(mz):
        return pixels.rename(AMOUNT).assign_coords(mz=(FEATURE, mz), charge=(FEATURE, np.empty(0, np.int8)))
    envelopes = learn_envelopes(sample_heights(pixels), mz, settings_in(images.attrs), kind, max_charge)
    fit = amounts_map(envelopes, mz, kind)
    return images_in(with_group_coords(map_pixels(pixels, fit), fit), AMOUNT)


def settings_in(attrs: Mapping[str, Any]) -> Settings | None:
    """Those that made some images. Peaks that were not fitted have none."""
    return Settings.model_validate_json(attrs["settings"]) if "settings" in attrs else None
