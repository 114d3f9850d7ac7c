"""Dividing each pixel's amounts by its TIC, by their root mean square, or by one of them."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from daskdeconv.errors import InputError
from daskdeconv.io.sheets.targets import Target
from daskdeconv.results.gathering import TIC, Result
from daskdeconv.results.pixels import pixel_blocks
from daskdeconv.results.targets import NOT_FOUND, match
from daskdeconv.results.wording import counted

RMS = "rms"


def checked_norm(normalize: object) -> str | float:
    """``"tic"``, ``"rms"`` or an m/z."""
    text = str(normalize).strip().lower()
    if text in (TIC, RMS):
        return text
    with suppress(ValueError):
        if 0 < (mz := float(text.replace(",", "."))) < math.inf:
            return mz
    raise InputError(f"normalize cannot be {normalize!r:.40}. Give tic, rms, or the m/z of a standard.")


def tic_of(result: Result, images: xr.DataArray) -> xr.Variable:
    for holder in (result.fits.variables, images.coords.variables):
        if TIC in holder:
            return holder[TIC]
    raise InputError(
        "This result has no tic, as when it was stored before version 0.3 or is only the images. "
        "Give the whole of a new run, or normalize by rms or by the m/z of a standard."
    )


def standard_among(images: Sequence[xr.DataArray], mz: float, ppm: float | None) -> int:
    standard = match(images, [Target("standard", mz, "", 0)], ppm).iloc[0]
    if standard["feature"] == NOT_FOUND:
        raise InputError(f"The standard at m/z {mz:.10g} is {standard['note']}. Check its m/z, or raise --ppm.")
    return int(standard["feature"])


def root_mean_square(amounts: np.ndarray) -> np.ndarray:
    is_known = np.isfinite(amounts)
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.square(amounts, dtype=float).sum(axis=-1, where=is_known) / is_known.sum(axis=-1))


def per_pixel(images: xr.DataArray, function: Callable[[np.ndarray], np.ndarray]) -> xr.Variable:
    values = np.empty(images.shape[:-1])
    for selection in pixel_blocks(images):
        values[tuple(selection.values())] = function(images.variable[selection].values)
    return xr.Variable(images.dims[:-1], values)


def divided(images: xr.DataArray, divisor: xr.Variable, norm: str | float, section: str) -> xr.DataArray:
    """Lazily. A pixel with nothing to divide by has no values."""
    divisor = divisor.compute().astype(np.float32)
    what = f"its {norm}" if isinstance(norm, str) else f"the standard at m/z {norm:.10g}"
    if not (divisor > 0).any():
        raise InputError(f"No pixel has a value above 0 for {what}. Normalize in another way.")
    if lacking := int((divisor <= 0).sum()):
        place = f" of {section}" if section else ""
        warnings.warn(f"The export leaves out {counted(lacking, 'pixel')}{place} with 0 for {what}.", stacklevel=5)
    scaled = images.variable / divisor.where(divisor > 0)
    return images.copy(data=scaled.data).assign_attrs(normalize=str(norm))
