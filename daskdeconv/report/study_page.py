"""What the page of a study shows."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.errors import InputError
from daskdeconv.io.sheets.targets import Target
from daskdeconv.model.misfit import misfit_warning
from daskdeconv.model.result import Status
from daskdeconv.report.explorer import describe_explorer, matched
from daskdeconv.report.fits import Fit, mz_decimals
from daskdeconv.report.ions import TARGET
from daskdeconv.report.maps import ACQUISITION, Panel, maps_on_one_scale, panel_of, scale_bar
from daskdeconv.report.packing import pack_spectra, packed_array, size_of
from daskdeconv.report.sections import ShownSection, overall_means, read_list, read_section
from daskdeconv.results.gathering import DRIFT, TIC
from daskdeconv.results.studies import Section, Study, check_same_features
from daskdeconv.results.targets import usual_ppm
from daskdeconv.results.wording import brief, by_section, counted

_MOST_IN_A_ROW = 5  # which leaves room for their names
_STICK = np.array([-1, 0, 1])  # the offsets, in half widths, at which a feature is drawn


def describe_study_page(study: Study, targets: list[Target] | None, ppm: float | None) -> dict[str, Any]:
    images = [_images_of(section) for section in study.sections]
    check_same_features(images, study.sections)
    matches = None if targets is None else matched(images, targets, ppm)
    in_a_row = math.ceil(math.sqrt(len(images))) if len(images) > 3 else len(images)
    shown = [_read(section, matches, in_a_row) for section in study.sections]
    kinds = [kind for kind in shown[0].images if all(kind in each.images for each in shown)]
    for kind in kinds:
        check_same_features([each.images[kind] for each in shown], study.sections)

    panels = [panel_of(each.pixels["fitted"], each.view, each.attrs) for each in shown]
    pixel_sizes = [panel.pixel_size_um for panel in panels]
    is_measured = all(pixel_sizes)
    widths = np.array([panel.width for panel in panels]) * (np.array(pixel_sizes) if is_measured else 1)
    maps = {name: maps_on_one_scale(name, [each.shown(name) for each in shown]) for name in ACQUISITION}
    fwhm_at = partial(_width, images[0])
    mz, mean = _mean_of_features(shown, [kind for kind in kinds if kind != TARGET][-1], fwhm_at)
    content = pack_spectra([mean], mz) | {
        "decimals": mz_decimals(mean.peak_fwhm),
        "narrowest": 4 * float(mean.peak_fwhm.min()),
        "panels": [panel.for_script() for panel in panels],
        "fitted": packed_array(np.concatenate([each.shown("fitted").ravel() == 1 for each in shown]), "u1"),
    }
    tic = np.concatenate([each.shown(TIC).ravel() for each in shown])
    lists = {kind: read_list(shown, kind) for kind in kinds}
    pixels = sum(int(each.pixels["fitted"].sum()) for each in shown)
    return describe_explorer(lists, fwhm_at, matches, tic, content, size_of(maps)) | {
        "name": study.location.name.removesuffix(".zarr") if study.location else "Study",
        "extent": [counted(len(shown), "section"), counted(pixels, "pixel"), counted(len(mean.peak_mz), "feature")],
        "units": ("pixel", "pixels"),
        "warnings": _warnings(study, shown),
        "mean": mean,
        "in_a_row": min(in_a_row, _MOST_IN_A_ROW),
        "sections": _describe_sections(study.sections, shown, panels, widths),
        "scale_bar": scale_bar(widths.max(), 1 if is_measured else None),
        "are_thinned": any(panel.step > 1 or panel.plane for panel in panels),
        "maps": {name: each for name, each in maps.items() if each},
    }


def _images_of(section: Section) -> xr.DataArray:
    with section.named_in_errors():
        images = section.open().images()
    if not images.size:
        raise InputError("The study has no feature, so there is nothing to show. Lower snr, or give an m/z list.")
    return images


def _read(section: Section, matches: pd.DataFrame | None, in_a_row: int) -> ShownSection:
    """Each is opened again here, and not kept, since the m/z axes of many would fill the memory."""
    with section.named_in_errors():
        return read_section(section.open(), matches, in_a_row)


def _width(images: xr.DataArray, mz: np.ndarray) -> np.ndarray:
    return 2e-6 * usual_ppm(images, mz) * mz


def _mean_of_features(
    shown: Sequence[ShownSection], kind: str, fwhm_at: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, Fit]:
    """The sections' own axes differ, so their features stand for the mean spectrum, as sticks on an axis of theirs."""
    positions = shown[0].images[kind]["mz"].values
    rising = np.argsort(positions)
    positions = positions[rising]
    heights = overall_means(shown, kind)[rising]
    widths = fwhm_at(positions)
    margin = 0.02 * np.ptp(positions) + 12 * widths.max()
    mz = np.r_[positions[0] - margin, (positions + np.outer(_STICK, widths / 2)).ravel(), positions[-1] + margin]
    curve = np.r_[0, np.outer(_STICK == 0, heights).ravel(), 0]
    order = np.argsort(mz)
    remark = "Each section counts the same"
    return mz[order], Fit(f"Mean of the {kind}s", remark, {"mean": curve[order]}, positions, heights, widths)


def _describe_sections(
    sections: Sequence[Section], shown: Sequence[ShownSection], panels: Sequence[Panel], widths: np.ndarray
) -> list[dict[str, Any]]:
    """A column of the table that is empty is left out."""
    titles = list(dict.fromkeys(title for section in sections for title in section.columns))
    rows = [_cells(section, each, titles) for section, each in zip(sections, shown, strict=True)]
    filled = [any(cell for _, cell in column) for column in zip(*rows, strict=True)]
    return [
        {
            "name": section.name,
            "groups": ", ".join(cell for _, cell in row[: len(titles)] if cell),
            "offset": "" if section.offset_ppm is None else f"{section.offset_ppm:+z.1f} ppm",
            "style": f"aspect-ratio: {panel.aspect}; width: {100 * width / widths.max()}%",
            "cells": [cell for cell, is_filled in zip(row, filled, strict=True) if is_filled],
        }
        for section, row, panel, width in zip(sections, rows, panels, widths, strict=True)
    ]


def _cells(section: Section, shown: ShownSection, titles: Sequence[str]) -> list[tuple[str, str]]:
    fitted = shown.pixels["fitted"].values

    def median(name: str, measure: Callable[[np.ndarray], np.ndarray] = np.asarray) -> str:
        values = shown.pixels[name].values[fitted] if name in shown.pixels else np.array([])
        return brief(np.nanmedian(measure(values))) if np.isfinite(values).any() else ""

    return [
        *((title, "" if (cell := section.columns.get(title)) is None else str(cell)) for title in titles),
        ("Pixels", f"{fitted.sum():,}"),
        ("Mass offset, ppm", "" if section.offset_ppm is None else f"{section.offset_ppm:+z.1f}"),
        ("Median drift, ppm", median(DRIFT, np.abs)),
        ("Median TIC", median(TIC)),
        ("Median peaks", median("n_peaks")),
        ("Signal in features", f"{shown.attrs['signal_share']:.1%}" if "signal_share" in shown.attrs else ""),
    ]


def _warnings(study: Study, shown: Sequence[ShownSection]) -> list[str]:
    found = by_section({section.name: _own_warnings(each) for section, each in zip(study.sections, shown, strict=True)})
    if not study.is_complete:
        found.insert(0, f"{study.unfinished} Run the same command again to resume.")
    return found


def _own_warnings(section: ShownSection) -> list[str]:
    pixels = section.pixels
    found = [*section.attrs.get("assumptions", []), *section.warnings]
    if "misfit" in pixels and (warning := misfit_warning(pixels["misfit"].values)):
        found.append(warning)
    for status, fate in ((Status.INVALID, "had invalid values"), (Status.NOT_CONVERGED, "did not converge")):
        if "status" in pixels and (count := int((pixels["status"] == status).sum())):
            found.append(f"{counted(count, 'pixel')} {fate}.")
    return found
