"""What the page of one result shows."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from daskdeconv.cube.deconvolution import has_peaks
from daskdeconv.cube.outputs import is_fitted
from daskdeconv.errors import InputError
from daskdeconv.io.sheets.targets import Target
from daskdeconv.io.store.reading import count_statuses
from daskdeconv.model.misfit import misfit_warning
from daskdeconv.model.result import Status
from daskdeconv.report.explorer import describe_explorer, matched
from daskdeconv.report.fits import mz_decimals
from daskdeconv.report.instrument import instrument_figure
from daskdeconv.report.maps import DIAGNOSTICS, STATUS_COLOURS, panel_of, quality_maps, scale_bar
from daskdeconv.report.overview import Overview, read_overview
from daskdeconv.report.packing import as_base64, pack_spectra, size_of
from daskdeconv.report.plots import colour_limits, figure_png
from daskdeconv.results.gathering import TIC, Result
from daskdeconv.results.pixels import pixel_name
from daskdeconv.results.wording import brief, describe_settings, status_name
from daskdeconv.settings import Settings

_SHOWN_ELSEWHERE = {"settings", "name", "sample", "assumptions"}


def describe_result_page(result: Result, targets: list[Target] | None, ppm: float | None) -> dict[str, Any]:
    if not has_peaks(result.fits):
        raise InputError("A report shows fitted peaks, and this result has only ion images. Export those as .ome.tif.")
    matches = None if targets is None else matched([result.images()], targets, ppm)
    overview = read_overview(result, matches)
    attrs = result.fits.attrs
    mz = result.fits["mz"].values
    diagnostics = overview.diagnostics
    shown = diagnostics[overview.view]
    counts = {name: count for name, count in count_statuses(diagnostics["status"]).items() if count}
    examples = [fit for kind in overview.examples.values() for fit in kind]
    settings = result.settings
    instrument = as_base64(figure_png(instrument_figure(examples, mz, settings))) if examples and settings else None
    panel = panel_of(diagnostics["status"], overview.view, attrs) if diagnostics["status"].ndim >= 2 else None
    misfit = misfit_warning(diagnostics["misfit"].values) if "misfit" in diagnostics else None
    maps = quality_maps(shown) if panel else []

    content = pack_spectra([overview.mean, *examples] if overview.mean else [], mz) | {
        "decimals": mz_decimals(result.fwhm_at(mz)),
        "panels": panel and [panel.for_script()],
        "labels": None if panel else _labels(overview),
    }
    tic = shown[TIC].values if TIC in shown else None
    explorer = describe_explorer(overview.ions, result.fwhm_at, matches, tic, content, size_of([instrument, maps]))
    columns = [overview.ions[explorer["first_list"]].images[ion["rank"]] for ion in explorer["strongest"]]
    return explorer | {
        "name": attrs.get("name") or (result.location.name if result.location else "Result"),
        "extent": _extent(overview, attrs, mz),
        "units": ("pixel", "pixels") if panel else ("spectrum", "spectra"),
        "counts": {status_name(status): count for status, count in counts.items()},
        "status_colours": {status_name(status): STATUS_COLOURS[Status[status.upper()]] for status in counts},
        "medians": _medians(overview),
        "notes": result.notes,
        "warnings": [
            each for each in dict.fromkeys([*attrs.get("assumptions", []), *result.warnings]) if each != misfit
        ],
        "misfit_warning": misfit,
        "overview": overview,
        "mean": overview.mean,
        "panel": panel,
        "scale_bar": panel and scale_bar(panel.width, panel.pixel_size_um),
        "maps": maps,
        "rows": None if panel else _rows(overview, columns),
        "instrument": instrument,
        "settings": [
            (name, value, Settings.model_fields[name].description)
            for name, value in (describe_settings(settings) if settings else {}).items()
        ],
        "attrs": {name: _as_text(value) for name, value in attrs.items() if name not in _SHOWN_ELSEWHERE},
    }


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _extent(overview: Overview, attrs: Mapping[str, Any], mz: np.ndarray) -> list[str]:
    status = overview.diagnostics["status"]
    sizes = " \N{MULTIPLICATION SIGN} ".join(f"{size:,}" for size in reversed(status.shape)) or "1"
    pixels = f"{sizes} {'pixels' if status.ndim >= 2 else 'spectra' if status.size > 1 else 'spectrum'}"
    if (width := attrs.get("pixel_size_x_um")) and (height := attrs.get("pixel_size_y_um")):
        pixels += f" of {width:g} µm" if width == height else f" of {width:g} by {height:g} µm"
    sample = [str(attrs["sample"])] if attrs.get("sample") else []
    return [*sample, pixels, f"{len(mz):,} channels", f"m/z {mz[0]:.6g} to {mz[-1]:.6g}"]


def _medians(overview: Overview) -> dict[str, str]:
    fitted = is_fitted(overview.diagnostics["status"].values)
    labels = {"n_peaks": "peaks per spectrum", "noise": "noise", "residual_rms": "residual RMS"}
    values = {label: overview.diagnostics[name].values[fitted] for name, label in labels.items()}
    return {label: brief(np.nanmedian(each)) for label, each in values.items() if np.isfinite(each).any()}


def _labels(overview: Overview) -> list[str]:
    status = overview.diagnostics["status"][overview.view]
    return [pixel_name(status, dict.fromkeys(status.dims, row)) for row in range(status.size)]


def _rows(overview: Overview, ions: list[np.ndarray]) -> list[dict[str, Any]]:
    """A list of spectra has a table in place of maps. Each ion's column is shaded by height."""
    shown = overview.diagnostics[overview.view]
    columns = [np.ravel(heights) for heights in ions]
    tops = [colour_limits(column, from_zero=True)[1] or 1 for column in columns]
    return [
        {
            "name": label,
            "status": status_name(Status(code).name),
            "values": [brief(shown[name].values.flat[row]) if is_fitted(code) else "" for name in DIAGNOSTICS],
            "ions": [
                (brief(column[row]), np.nan_to_num(column[row] / top))
                for column, top in zip(columns, tops, strict=True)
            ],
        }
        for row, (label, code) in enumerate(zip(_labels(overview), shown["status"].values.flat, strict=True))
    ]
