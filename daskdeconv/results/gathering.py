"""A result and the groups beside it, whether it is given as a location or as a Dataset."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from daskdeconv.cube.compounds import AMOUNT, COMPOUND
from daskdeconv.cube.deconvolution import has_peaks, stored_settings
from daskdeconv.cube.ions import FEATURE, HEIGHT, images_in
from daskdeconv.cube.outputs import PEAK, TABLE, TABLE_GROUP
from daskdeconv.cube.points import is_centroided
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.store.reading import open_group, open_result
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Settings

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
_NEEDED = {"status", "n_peaks", "noise", "residual_rms", "mz"}
_WHOLE = "daskdeconv_result"  # in the encoding of the Dataset from a run
_CENTROID_CHANNELS = 3  # over which the centroids of one ion scatter


@dataclass(frozen=True)
class Result:
    fits: xr.Dataset  # it has only attributes if a pipeline made nothing but images
    summary: xr.Dataset | None = None
    ions: xr.DataArray | None = None
    compounds: xr.DataArray | None = None
    location: Location | None = None

    @cached_property
    def settings(self) -> Settings | None:
        """None for centroids, which were not fitted."""
        return None if is_centroided(self.fits) else stored_settings(self.fits)

    def fwhm_at(self, mz: np.ndarray) -> np.ndarray:
        if self.settings is not None:
            return fwhm_at(self.settings, mz)
        axis = self.fits["mz"].values
        return _CENTROID_CHANNELS * np.interp(mz, axis, np.gradient(axis) if len(axis) > 1 else [1.0])


def gather_result(
    result: PathOrUrl | xr.Dataset, storage_options: Mapping[str, Any] | None, *, needs_groups: bool = True
) -> Result:
    """Open a result, lazily. The Dataset from a run brings its groups, if it is still the whole of its store."""
    if not isinstance(result, xr.Dataset):
        found = _from_store(locate(result, storage_options))
    else:
        found = _from_dataset(as_stored(result))
        if needs_groups and has_peaks(result) and found.ions is None:
            found = _with_groups_of_its_store(found, result.encoding, storage_options)
    if not has_peaks(found.fits):
        if "peaks" in found.fits or "table_mz" in found.fits:
            raise InputError("The result has lost its status. Give all its variables, for any part of its pixels.")
        if found.ions is None and found.compounds is None:
            name = found.location or "The Dataset"
            raise InputError(f"{name} holds neither fitted peaks nor ion images. Give the result of a run.")
    elif lost := _NEEDED - set(map(str, found.fits.variables)):
        raise InputError(f"The result has lost its {min(lost)}. Give all its variables, for any part of its pixels.")
    return found


def with_its_groups(stored: xr.Dataset, location: Location) -> xr.Dataset:
    """Let the root of a store carry the groups beside it, opened lazily, to a report or an export."""
    if has_peaks(stored):
        stored.encoding[_WHOLE] = _from_store(location, stored.copy())
    return stored


def as_stored(data: Data) -> Data:
    """A user's selection in the form that a store has: not empty, with a rising axis and no stacked index."""
    if empty := [dim for dim, size in data.sizes.items() if not size and dim not in (FEATURE, COMPOUND, PEAK)]:
        raise InputError(f"The result is empty along {empty[0]!r}. Check the selection.")
    if "mz" in data.indexes and not data.indexes["mz"].is_monotonic_increasing:
        data = data.sortby("mz")
    stacked = [dim for dim in data.dims if dim in data.xindexes and data.xindexes.is_multi(dim)]
    return data.reset_index(stacked) if stacked else data


def _from_store(location: Location, root: xr.Dataset | None = None) -> Result:
    fits = _with_table(open_result(location) if root is None else root, open_group(location, TABLE_GROUP.name))
    ions = open_group(location, "ions")
    compounds = open_group(location, "compounds")
    return Result(
        fits,
        summary=open_group(location, "summary"),
        ions=None if ions is None else images_in(ions, HEIGHT),
        compounds=None if compounds is None else images_in(compounds, AMOUNT),
        location=location,
    )


def _with_table(fits: xr.Dataset, table: xr.Dataset | None) -> xr.Dataset:
    """The peaks are then read from the table, unless the cubes have been changed."""
    if table is None:
        return fits
    return fits.assign({name: table[name].variable for name in TABLE if name in table and name not in fits})


def _from_dataset(result: xr.Dataset) -> Result:
    """Images are in a Dataset if it is one of their groups, or the outcome of a pipeline."""
    images = {name: images_in(result, name).transpose(..., FEATURE) for name in (HEIGHT, AMOUNT) if name in result}
    fits = result.drop_dims([FEATURE, COMPOUND], errors="ignore") if images else result
    return Result(
        fits.transpose(..., "mz", missing_dims="ignore"), ions=images.get(HEIGHT), compounds=images.get(AMOUNT)
    )


def _with_groups_of_its_store(
    given: Result, encoding: Mapping[Any, Any], storage_options: Mapping[str, Any] | None
) -> Result:
    with suppress(InputError):  # a loaded Dataset outlives its store, whose arrays would then read as unwritten
        if whole := encoding.get(_WHOLE):
            if _is_same(given.fits, whole.fits) and _is_same(whole.fits, open_result(whole.location)):
                return _joined(given, whole)
        elif source := encoding.get("source"):  # as the first release allowed
            whole = _from_store(locate(source, storage_options))
            if _is_same(given.fits, whole.fits):
                message = "A Dataset that xarray opened will no longer bring its store's groups. Give the store's path."
                warnings.warn(message, DeprecationWarning, stacklevel=4)
                return _joined(given, whole)
    return given


def _is_same(one: xr.Dataset, other: xr.Dataset) -> bool:
    sizes = [{dim: size for dim, size in each.sizes.items() if dim != PEAK} for each in (one, other)]
    return sizes[0] == sizes[1] and one.coords.equals(other.coords) and one.attrs == other.attrs


def _joined(given: Result, whole: Result) -> Result:
    return replace(whole, fits=_with_table(given.fits.transpose(*whole.fits["status"].dims, ...), whole.fits))
