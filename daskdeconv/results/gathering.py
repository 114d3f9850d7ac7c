"""A result and the groups beside it, whether it is given as a location or as a Dataset."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from daskdeconv.cube.compounds import AMOUNT, COMPOUND
from daskdeconv.cube.deconvolution import has_peaks, stored_settings
from daskdeconv.cube.ions import FEATURE, HEIGHT, checked_images, images_in
from daskdeconv.cube.outputs import DIAGNOSTICS, PEAK, PEAK_CUBES, TABLE, TABLE_GROUP
from daskdeconv.cube.points import is_centroided
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.store.reading import open_group, open_result, read_state
from daskdeconv.io.store.record import COMPLETE
from daskdeconv.model.result import Status
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Settings

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
TIC = "tic"
DRIFT = "drift_ppm"
_NEEDED = {"status", "n_peaks", "noise", "residual_rms", "mz"}
_ORIGIN = "daskdeconv_origin"  # in the encoding of mz, which outlasts any selection of pixels
_CENTROID_CHANNELS = 3  # over which the centroids of one ion scatter


class _Origin(NamedTuple):
    """Where the Dataset from a run is stored."""

    location: Location
    peak_arrays: list[str | None]  # their names in dask


@dataclass(frozen=True)
class Result:
    fits: xr.Dataset  # it has only attributes if a pipeline made nothing but images
    summary: xr.Dataset | None = None
    ions: xr.DataArray | None = None
    compounds: xr.DataArray | None = None
    location: Location | None = None
    notes: Sequence[str] = ()  # what its run said at the end
    warnings: Sequence[str] = ()

    @cached_property
    def settings(self) -> Settings | None:
        """None for centroids, which were not fitted."""
        return None if is_centroided(self.fits) else stored_settings(self.fits)

    def fwhm_at(self, mz: np.ndarray) -> np.ndarray:
        if self.settings is not None:
            return fwhm_at(self.settings, mz)
        axis = self.fits["mz"].values
        return _CENTROID_CHANNELS * np.interp(mz, axis, np.gradient(axis) if len(axis) > 1 else [1.0])

    def images(self, *, of_compounds: bool | None = None) -> xr.DataArray:
        """The features or the compounds, with the result's attributes. By default the features, if it has any."""
        if of_compounds is None:
            of_compounds = self.ions is None and self.compounds is not None
        images = self.compounds if of_compounds else self.ions
        is_complete = self.fits.attrs.get(COMPLETE, True)
        if images is None and not is_complete:
            raise InputError("The result is unfinished, and has no images so far. Resume its run.")
        if images is None and of_compounds:
            raise InputError("The result has no compounds. Make them with run --deisotope KIND, or with deisotope.")
        if images is None:
            raise InputError("The result has no ion images. Make them with run --ion-images, or with ion_images.")
        if not is_complete and "status" in self.fits:
            images = images.where(self.fits["status"] != Status.PENDING)
        return checked_images(images.assign_attrs(self.fits.attrs | images.attrs))


def gather_result(
    result: PathOrUrl | Location | xr.Dataset | xr.DataArray,
    storage_options: Mapping[str, Any] | None,
    *,
    needs_groups: bool = True,
) -> Result:
    """Open a result, lazily. The Dataset from a run brings the groups of its store."""
    if isinstance(result, xr.DataArray):
        images = checked_images(as_stored(result))
        return Result(xr.Dataset(), ions=images, compounds=images if "charge" in images.coords else None)
    if not isinstance(result, xr.Dataset):
        found = from_store(locate(result, storage_options))
    else:
        found = _from_dataset(as_stored(result))
        if has_peaks(result) and found.ions is None:
            with suppress(InputError):  # a loaded Dataset outlives its store
                if "mz" in result.coords and _ORIGIN in result["mz"].encoding:
                    found = _with_groups_of_its_run(found, result)
                elif needs_groups and "source" in result.encoding:
                    found = _with_groups_at(locate(result.encoding["source"], storage_options), found)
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
    """Let the root of a store, and any part of its pixels, lead a report or an export to the groups beside it."""
    if has_peaks(stored):
        stored["mz"].encoding[_ORIGIN] = _Origin(location, _peak_arrays(stored))
    return stored


def as_stored(data: Data) -> Data:
    """A user's selection in the form that a store has: not empty, with a rising axis and no stacked index."""
    if empty := [dim for dim, size in data.sizes.items() if not size and dim not in (FEATURE, COMPOUND, PEAK)]:
        raise InputError(f"The result is empty along {empty[0]!r}. Check the selection.")
    if "mz" in data.indexes and not data.indexes["mz"].is_monotonic_increasing:
        data = data.sortby("mz")
    stacked = [dim for dim in data.dims if dim in data.xindexes and data.xindexes.is_multi(dim)]
    return data.reset_index(stacked) if stacked else data


def from_store(location: Location, *, with_cubes: bool = False) -> Result:
    """The table stands in for the cubes of peaks, since it is far quicker to read."""
    fits = open_result(location)
    if not with_cubes and (table := open_group(location, TABLE_GROUP.name)) is not None:
        fits = _with_table(fits, table)
    ions = open_group(location, "ions")
    compounds = open_group(location, "compounds")
    if ions is not None and DRIFT in ions.variables:
        fits = fits.assign({DRIFT: ions[DRIFT].variable})
    stages = read_state(location).record.stages
    return Result(
        fits,
        summary=open_group(location, "summary"),
        ions=None if ions is None else images_in(ions, HEIGHT),
        compounds=None if compounds is None else images_in(compounds, AMOUNT),
        location=location,
        notes=[note for stage in stages for note in stage.notes],
        warnings=[warning for stage in stages for warning in stage.warnings],
    )


def _with_table(fits: xr.Dataset, table: xr.Dataset) -> xr.Dataset:
    columns = {name: table[name].variable for name in TABLE if name in table}
    return fits.drop_vars(list(PEAK_CUBES), errors="ignore").assign(columns) if columns else fits


def _from_dataset(result: xr.Dataset) -> Result:
    """Images are in a Dataset if it is one of their groups, or the outcome of a pipeline."""
    images = {name: images_in(result, name).transpose(..., FEATURE) for name in (HEIGHT, AMOUNT) if name in result}
    fits = result.drop_dims([FEATURE, COMPOUND], errors="ignore") if images else result
    fits = _with_masked_pixels_unmeasured(fits).transpose(..., "mz", missing_dims="ignore")
    return Result(fits, ions=images.get(HEIGHT), compounds=images.get(AMOUNT))


def _is_masked(fits: xr.Dataset) -> bool:
    return "status" in fits and fits["status"].dtype.kind == "f"


def _with_masked_pixels_unmeasured(fits: xr.Dataset) -> xr.Dataset:
    """`where` turns whole numbers into floats, and gives every variable the dimensions of its condition."""
    if not _is_masked(fits):
        return fits
    mended = {}
    for name in fits.keys() & {*DIAGNOSTICS, TIC, DRIFT}:
        mended[name] = fits[name].max(fits[name].sizes.keys() & {"mz", PEAK}, keep_attrs=True)
    for name, fill in (("status", Status.NOT_MEASURED), ("n_peaks", 0)):
        if name in mended:
            output = DIAGNOSTICS[name]
            mended[name] = mended[name].fillna(int(fill)).astype(output.dtype).assign_attrs(output.attrs)
    return fits.assign(mended)


def _peak_arrays(fits: xr.Dataset) -> list[str | None]:
    """dask gives an array a new name whenever it is changed. A loaded one has none."""
    return [getattr(fits[name].data, "name", None) for name in (*PEAK_CUBES, *TABLE) if name in fits]


def _with_groups_of_its_run(given: Result, result: xr.Dataset) -> Result:
    origin = result["mz"].encoding[_ORIGIN]
    whole = from_store(origin.location)
    if _is_masked(result) or not _is_same(given.fits, whole.fits):
        return _with_part_of(whole, given)
    fits = _with_drift(given.fits.transpose(*whole.fits["status"].dims, ...), whole.fits)
    is_unchanged = _peak_arrays(result) == origin.peak_arrays
    return replace(whole, fits=_with_table(fits, whole.fits) if is_unchanged else fits)


def _with_groups_at(store: Location, given: Result) -> Result:
    """For a Dataset that xarray opened, as the first release allowed."""
    whole = from_store(store)
    if not _is_same(given.fits, whole.fits):
        return given
    message = "A Dataset that xarray opened will no longer bring its store's groups. Give the store's path."
    warnings.warn(message, DeprecationWarning, stacklevel=5)
    return replace(whole, fits=given.fits.transpose(*whole.fits["status"].dims, ...))


def _is_same(one: xr.Dataset, other: xr.Dataset) -> bool:
    sizes = [{dim: size for dim, size in each.sizes.items() if dim != PEAK} for each in (one, other)]
    return sizes[0] == sizes[1] and one.coords.equals(other.coords) and one.attrs == other.attrs


def _with_drift(fits: xr.Dataset, stored: xr.Dataset) -> xr.Dataset:
    return fits.assign({DRIFT: stored[DRIFT].variable}) if DRIFT in stored else fits


def _with_part_of(whole: Result, given: Result) -> Result:
    """The store's images at the pixels that were selected, or left by `where`. Its summary is of all pixels."""
    part = _selection_of(given.fits, whole.fits)
    if part is None:
        return given
    is_kept = given.fits["status"] != Status.NOT_MEASURED
    ions, compounds = (
        None if each is None else each.sel(part).where(is_kept) for each in (whole.ions, whole.compounds)
    )
    return Result(_with_drift(given.fits, whole.fits.sel(part)), ions=ions, compounds=compounds)


def _selection_of(given: xr.Dataset, stored: xr.Dataset) -> dict[Hashable, np.ndarray] | None:
    """The labels that select the given pixels. None if they cannot be told, or if more than pixels has changed."""
    dims = stored["status"].dims
    if given.attrs != stored.attrs or "mz" not in given.dims or not np.array_equal(given["mz"], stored["mz"]):
        return None
    if not set(given["status"].dims) <= set(dims) <= {*given.dims, *given.coords}:
        return None
    part = {dim: given[dim].values for dim in dims if not np.array_equal(given[dim], stored[dim])}
    for dim, labels in part.items():
        if dim not in stored.indexes or not stored.indexes[dim].is_unique or not np.isin(labels, stored[dim]).all():
            return None
    return part
