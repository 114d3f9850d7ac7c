"""A result and the groups beside it, whether it is given as a location or as a Dataset."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from daskdeconv.cube.deconvolution import stored_settings
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.store.reading import open_group, open_result
from daskdeconv.model.result import Status
from daskdeconv.settings import Settings

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
_NEEDED = {"peak_offset", "peak_snr", "status", "n_peaks", "noise", "residual_rms", "mz", "settings"}


@dataclass(frozen=True)
class Result:
    fits: xr.Dataset  # with mz last; it has only attributes if a pipeline made nothing but ion images
    summary: xr.Dataset | None = None
    ions: xr.DataArray | None = None
    location: Location | None = None

    @cached_property
    def settings(self) -> Settings:
        return stored_settings(self.fits)


def gather_result(result: PathOrUrl | xr.Dataset, storage_options: Mapping[str, Any] | None) -> Result:
    """Open a result, lazily. A Dataset brings its store's groups, if it is still the whole of that store."""
    if isinstance(result, xr.Dataset):
        found = _from_dataset(as_stored(result), storage_options)
    else:
        found = _from_store(locate(result, storage_options))
    if "peaks" not in found.fits and found.ions is None:
        name = found.location or "The Dataset"
        raise InputError(f"{name} holds neither fitted peaks nor ion images. Give the result of a run.")
    if "peaks" in found.fits and (lost := _NEEDED - {*found.fits.variables, *found.fits.attrs}):
        raise InputError(f"The result has lost its {min(lost)}. Give all its variables, for any part of its pixels.")
    return found


def as_stored(data: Data) -> Data:
    """A user's selection in the form that a store has: not empty, with a rising axis and no stacked index."""
    if empty := [dim for dim, size in data.sizes.items() if not size and dim != "feature"]:
        raise InputError(f"The result is empty along {empty[0]!r}. Check the selection.")
    if "mz" in data.indexes and not data.indexes["mz"].is_monotonic_increasing:
        data = data.sortby("mz")
    stacked = [dim for dim in data.dims if dim in data.xindexes and data.xindexes.is_multi(dim)]
    return data.reset_index(stacked) if stacked else data


def _from_store(location: Location) -> Result:
    fits, summary, ions = open_result(location), open_group(location, "summary"), open_group(location, "ions")
    return Result(fits, summary, None if ions is None else ions["height"], location)


def _from_dataset(result: xr.Dataset, storage_options: Mapping[str, Any] | None) -> Result:
    if "height" in result:  # the group of ion images, or the outcome of a pipeline with both kinds of fit
        ions = result["height"].rename(feature_mz="mz") if "feature_mz" in result.coords else result["height"]
        return Result(
            result.drop_dims("feature").transpose(..., "mz", missing_dims="ignore"), ions=ions.transpose(..., "feature")
        )
    if source := result.encoding.get("source"):
        with suppress(InputError):  # a loaded Dataset outlives its store
            stored = _from_store(locate(source, storage_options))
            is_whole = stored.fits.sizes == result.sizes and stored.fits.coords.equals(result.coords)
            if is_whole and "peaks" in stored.fits and stored.fits.attrs == result.attrs:
                return replace(stored, fits=result.transpose(*stored.fits["status"].dims, ...))
    return Result(result.transpose(..., "mz", missing_dims="ignore"))


def is_fitted(status: np.ndarray) -> np.ndarray:
    """Where a pixel has peaks and a baseline, even if only approximate ones."""
    return np.isin(status, (Status.SOLVED, Status.NOT_CONVERGED))
