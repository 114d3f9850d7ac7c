"""What goes into an export: the peaks or the images of each section, and which of their features."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.deconvolution import has_peaks
from daskdeconv.cube.ions import FEATURE
from daskdeconv.errors import InputError
from daskdeconv.exports.normalizing import RMS, divided, per_pixel, root_mean_square, standard_among, tic_of
from daskdeconv.io.sheets.regions import Regions, read_regions
from daskdeconv.io.sheets.targets import Target
from daskdeconv.io.store.reading import count_statuses
from daskdeconv.io.store.record import COMPLETE
from daskdeconv.results.gathering import TIC, Result
from daskdeconv.results.studies import Section, Study, check_same_features, with_regions
from daskdeconv.results.targets import found_targets, match
from daskdeconv.results.wording import counted


@dataclass(frozen=True)
class Request:
    of_images: bool  # even if the result has peaks
    of_compounds: bool | None  # None takes what the result has
    targets: list[Target] | None
    ppm: float | None
    regions: Regions | None
    norm: str | float | None
    allow_unfinished: bool
    storage_options: Any


class Part(NamedTuple):
    section: Section
    content: Any  # a Dataset of peaks, or a DataArray with the images of all features

    @property
    def dims(self) -> tuple[Any, ...]:
        """Of the pixels."""
        dims = self.content.dims[:-1] if isinstance(self.content, xr.DataArray) else self.content["status"].dims
        return tuple(dims)


class Features(NamedTuple):
    """The features that are exported."""

    chosen: np.ndarray | slice  # along the dimension
    table: pd.DataFrame  # what is known of each, by its title

    @property
    def titles(self) -> list[str]:
        return self.table.index.tolist()


class Contents(NamedTuple):
    parts: list[Part]
    features: Features | None  # None for peaks


def choose_contents(study: Study, request: Request) -> Contents:
    """Everything is checked here, and stays lazy."""
    _check_study(study, request)
    parts = []
    for section in study.sections:
        with section.named_in_errors():
            parts.append(Part(section, _content(section, request)))
    images = [part.content for part in parts if isinstance(part.content, xr.DataArray)]
    if not images:
        return Contents(parts, None)
    if len(images) < len(parts):
        raise InputError("Some sections have only ion images. Export the features.")
    check_same_features(images, study.sections)
    features = _all_features(images[0]) if request.targets is None else _targeted(images, request.targets, request.ppm)
    if request.norm not in (None, TIC):
        parts = _normalized_by_amounts(parts, request)
    return Contents(parts, features)


def shared_attrs(parts: Sequence[Part], names: Sequence[str]) -> dict[str, Any]:
    """Those of some attributes that are the same in all sections."""
    first = {name: value for name in names if (value := parts[0].content.attrs.get(name)) is not None}
    return {
        name: value
        for name, value in first.items()
        if all(np.array_equal(part.content.attrs.get(name), value) for part in parts)
    }


def _check_study(study: Study, request: Request) -> None:
    if request.regions is not None and not study.is_one_result:
        raise InputError(
            "Each section of a study has regions of its own. Name their files in the column regions of the sheet, "
            "and run the study again, which keeps all that is fitted."
        )
    if not study.is_complete:
        if not request.allow_unfinished:
            raise InputError(f"{study.unfinished} Run it again, or export what it has with --allow-unfinished.")
        warnings.warn(study.unfinished, stacklevel=4)


def _content(section: Section, request: Request) -> xr.Dataset | xr.DataArray:
    result = section.open(request.storage_options, needs_groups=request.of_images)
    _check_pixels(result.fits, section, request.allow_unfinished)
    of_peaks = has_peaks(result.fits) and not request.of_images
    if request.regions is not None:
        image = result.fits if of_peaks else _images(section, result, request)
        result = with_regions(result, read_regions(request.regions, image, request.storage_options))
    content = result.fits if of_peaks else _images(section, result, request)
    if request.norm == TIC and isinstance(content, xr.DataArray):
        return divided(content, tic_of(result, content), TIC, section.name)
    return content


def _images(section: Section, result: Result, request: Request) -> xr.DataArray:
    if isinstance(section.content, xr.DataArray) and request.of_compounds and result.compounds is None:
        raise InputError("These images are of features. Turn them into compounds with deisotope first.")
    images = result.images(of_compounds=request.of_compounds)
    if not images.sizes[FEATURE]:
        raise InputError("No feature was found, so there is nothing to export. Lower snr, or give an m/z list.")
    return images


def _check_pixels(fits: xr.Dataset, section: Section, allow_unfinished: bool) -> None:
    """Refuse an unfinished result, and warn of the pixels that an export cannot mark."""
    # The status of a fit that is yet to be computed would cost a second solve.
    is_known = "status" in fits and (COMPLETE in fits.attrs or fits["status"].chunks is None)
    counts = count_statuses(fits["status"]) if is_known else {}
    place = f" of {section.name}" if section.name else ""
    if counts.get("pending") or not fits.attrs.get(COMPLETE, True):
        state = f"The result{place} is unfinished"
        if counts.get("pending"):
            state += f", with {counted(counts['pending'], 'pixel')} pending"
        if not allow_unfinished:
            raise InputError(f"{state}. Resume its run, or export what it has with --allow-unfinished.")
        warnings.warn(f"{state}. Only what is solved is exported.", stacklevel=5)
    if invalid := counts.get("invalid"):
        warnings.warn(f"The export leaves out {counted(invalid, 'invalid pixel')}{place}.", stacklevel=5)
    if stuck := counts.get("not_converged"):
        warnings.warn(f"The export includes {counted(stuck, 'pixel')}{place} whose fit did not converge.", stacklevel=5)


def _normalized_by_amounts(parts: Sequence[Part], request: Request) -> list[Part]:
    assert request.norm is not None
    measure: Any = root_mean_square
    if request.norm != RMS:
        standard = standard_among([part.content for part in parts], float(request.norm), request.ppm)
        measure = itemgetter((..., standard))
    normalized = []
    for section, images in parts:
        with section.named_in_errors():
            normalized.append(Part(section, divided(images, per_pixel(images, measure), request.norm, section.name)))
    return normalized


def _described(images: xr.DataArray) -> pd.DataFrame:
    return pd.DataFrame({name: coord.values for name, coord in images.coords.items() if coord.dims == (FEATURE,)})


def _all_features(images: xr.DataArray) -> Features:
    """Each is titled with its m/z, in four decimals or as many more as tell them apart, and any charge above 1."""
    mz = images["mz"].values
    charges = images["charge"].values if "charge" in images.coords else np.zeros(len(mz))
    endings = [f" z={charge}" if charge > 1 else "" for charge in charges]
    for decimals in range(4, 13):
        titles = [f"{value:.{decimals}f}{ending}" for value, ending in zip(mz, endings, strict=True)]
        if len(set(titles)) == len(titles):
            return Features(slice(None), _described(images).set_axis(titles))
    raise InputError("Two features have the same m/z. Remove one of them.")


def _targeted(images: Sequence[xr.DataArray], targets: Sequence[Target], ppm: float | None) -> Features:
    found = found_targets(match(images, targets, ppm))
    chosen = found["feature"].to_numpy()
    own = {name: found[name].to_numpy() for name in ("target_mz", "error_ppm", "note")}
    return Features(chosen, _described(images[0]).iloc[chosen].assign(**own).set_axis(found["title"].tolist()))
