"""The report: one HTML page that needs no network and no other file."""

import base64
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jinja2
import numpy as np
import xarray as xr
from matplotlib.colors import Normalize, to_hex, to_rgba_array

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import PathOrUrl, locate
from daskdeconv.io.fs.write_whole import written_whole
from daskdeconv.io.store.reading import count_statuses
from daskdeconv.model.result import Status
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.report.fits import COLOURS, Fit, mz_decimals
from daskdeconv.report.overview import Overview, read_overview
from daskdeconv.report.plots import IMAGE_COLOURS, as_png, colour_limits
from daskdeconv.results.gathering import Result, gather_result, is_fitted
from daskdeconv.results.pixels import pixel_name
from daskdeconv.results.wording import brief, describe_settings, status_name
from daskdeconv.settings import Settings
from daskdeconv.version import __version__

_STATUS_COLOURS = {
    Status.SOLVED: "#2a9d8f",
    Status.NOT_MEASURED: "#eef0f4",
    Status.INVALID: "#c7304f",
    Status.NOT_CONVERGED: "#e69f00",
    Status.PENDING: "#8a94a3",
}
_DIAGNOSTICS = {"n_peaks": "Peaks", "noise": "Noise", "residual_rms": "Residual RMS"}
_CURVE_VALUES = 2_000_000  # in all the page's spectra, which keeps it near 10 MB at most
_ZOOM_FWHM = 12  # to either side of an ion
_SHOWN_ELSEWHERE = {"settings", "name", "sample", "assumptions"}


class Map(NamedTuple):
    title: str
    png: str
    ends: tuple[str, str] | None = None  # of the colour scale


def write_report(
    result: PathOrUrl | xr.Dataset, file: PathOrUrl | None = None, *, storage_options: Mapping[str, Any] | None = None
) -> str:
    """Write one self-contained HTML page about a result. It reads a bounded part of a store, and never the source.

    Parameters
    ----------
    result
        A stored result, finished or not, or the Dataset from `run` or `deconvolve`. Only a store keeps examples of
        the measured data. Compute a lazy `deconvolve` first, or its spectra are solved more than once.
    file
        The page, ending in ``.html``. By default it lies beside a stored result and has its name.
    storage_options
        For fsspec, where `result` or `file` is a URL.

    Returns
    -------
    str
        Where the page is.
    """
    gathered = gather_result(result, storage_options)
    if "peaks" not in gathered.fits:
        raise InputError("A report shows fitted peaks, and this result has only ion images. Export those as .ome.tif.")
    if file is not None:
        target = locate(file, storage_options)
    elif gathered.location is not None:
        target = gathered.location.parent / f"{gathered.location.name.removesuffix('.zarr')}.html"
    else:
        raise InputError("This result is not stored, so its report has no place beside it. Give the name of a file.")
    if target.suffix not in (".html", ".htm"):
        raise InputError(f"The report is a web page, and {target.name} is not the name of one. End it with .html.")
    with written_whole(target) as (draft,):
        draft.write_text(_render(gathered), encoding="utf-8", errors="replace")
    return str(target)


def _render(result: Result) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("daskdeconv.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    overview, attrs, mz = read_overview(result), result.fits.attrs, result.fits["mz"].values
    decimals = mz_decimals(result.settings, mz)
    is_image = overview.diagnostics["status"].ndim >= 2
    counts = {name: count for name, count in count_statuses(overview.diagnostics["status"]).items() if count}
    fits = [overview.mean, *(fit for kind in overview.examples.values() for fit in kind)] if overview.mean else []
    return environment.get_template("page.html").render(
        version=__version__,
        name=attrs.get("name") or (result.location.name if result.location else "Result"),
        extent=_extent(overview, attrs, mz),
        units=("pixel", "pixels") if is_image else ("spectrum", "spectra"),
        counts={status_name(status): count for status, count in counts.items()},
        status_colours={status_name(status): _STATUS_COLOURS[Status[status.upper()]] for status in counts},
        medians=_medians(overview),
        assumptions=attrs.get("assumptions", []),
        overview=overview,
        has_ion_images=result.ions is not None,
        ions=[_ion_link(result.settings, ion.mz, decimals) for ion in overview.ions],
        image=_image(overview, attrs) if is_image else None,
        rows=None if is_image else _rows(overview),
        ramp=", ".join(map(to_hex, IMAGE_COLOURS(np.linspace(0, 1, 9)))),
        colours=COLOURS,
        settings=[
            (name, value, Settings.model_fields[name].description)
            for name, value in describe_settings(result.settings).items()
        ],
        attrs={name: _as_text(value) for name, value in attrs.items() if name not in _SHOWN_ELSEWHERE},
        spectra=_spectra(fits, mz) | {"colours": COLOURS, "decimals": decimals},
    )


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
    labels = {"n_peaks": "peaks per spectrum", "noise": "noise", "residual_rms": "residual RMS"} if fitted.any() else {}
    return {label: brief(np.median(overview.diagnostics[name].values[fitted])) for name, label in labels.items()}


def _ion_link(settings: Settings, position: float, decimals: int) -> dict[str, Any]:
    reach = _ZOOM_FWHM * fwhm_at(settings, np.array([position])).item()
    return {"label": f"{position:.{decimals}f}", "low": position - reach, "high": position + reach}


def _base64(values: bytes | np.ndarray) -> str:
    return base64.b64encode(bytes(values)).decode()


def _map(title: str, values: np.ndarray, *, from_zero: bool) -> Map:
    low, high = colour_limits(values, from_zero=from_zero)
    rgba = IMAGE_COLOURS(Normalize(low, high)(np.ma.masked_invalid(values)), bytes=True)
    return Map(title, _base64(as_png(rgba)), (brief(low), brief(high)))


def _image(overview: Overview, attrs: Mapping[str, Any]) -> dict[str, Any]:
    shown, everything = overview.diagnostics[overview.view], overview.diagnostics["status"]
    status = shown["status"].values
    palette = np.zeros((256, 4))
    palette[list(_STATUS_COLOURS)] = to_rgba_array(list(_STATUS_COLOURS.values()))
    maps = [Map("Status", _base64(as_png(palette[status])))]
    for name, title in _DIAGNOSTICS.items():
        maps.append(_map(title, np.where(is_fitted(status), shown[name].values, np.nan), from_zero=False))
    rows, columns = (shown[dim] for dim in shown["status"].dims)
    plane = {dim: at for dim, at in overview.view.items() if isinstance(at, int)}
    pixel_shape = (attrs.get("pixel_size_x_um") or 1) / (
        attrs.get("pixel_size_y_um") or attrs.get("pixel_size_x_um") or 1
    )
    return {
        "maps": maps,
        "ions": [_map("", ion.heights, from_zero=True) for ion in overview.ions],
        "aspect": pixel_shape * len(columns) / len(rows),
        "across": columns,
        "down": rows,
        "plane": pixel_name(everything, plane) if plane else None,
        "step": round(max(everything.shape[-2:]) / max(status.shape)),
        "is_thinned": status.shape != everything.shape[-2:],
    }


def _rows(overview: Overview) -> list[dict[str, Any]]:
    """A list of spectra has a table in place of maps. Each ion's column is shaded by height."""
    shown = overview.diagnostics[overview.view]
    status = shown["status"]
    columns = [np.ravel(ion.heights) for ion in overview.ions]
    tops = [colour_limits(column, from_zero=True)[1] or 1 for column in columns]
    return [
        {
            "name": pixel_name(status, dict.fromkeys(status.dims, row)),
            "status": status_name(Status(code).name),
            "values": [brief(shown[name].values.flat[row]) if is_fitted(code) else "" for name in _DIAGNOSTICS],
            "ions": [
                (brief(column[row]), np.nan_to_num(column[row] / top))
                for column, top in zip(columns, tops, strict=True)
            ],
        }
        for row, code in enumerate(status.values.flat)
    ]


def _spectra(fits: list[Fit], mz: np.ndarray) -> dict[str, Any]:
    """The curves, for the page's script. Past a limit, each run of channels keeps only its two extremes."""
    values = len(mz) * sum(len(fit.curves) for fit in fits)
    run = 1 if values <= _CURVE_VALUES else -(-2 * values // _CURVE_VALUES)
    starts = np.arange(0, len(mz), run)

    def pack(curve: np.ndarray, dtype: str = "<f4") -> str:
        if run > 1:
            curve = np.column_stack([np.fmin.reduceat(curve, starts), np.fmax.reduceat(curve, starts)])
        return _base64(curve.astype(dtype).tobytes())

    plots = [
        {
            "lines": {name: pack(curve) for name, curve in fit.curves.items()},
            "peak_mz": _base64(fit.peak_mz.astype("<f8").tobytes()),
            "peak_height": _base64(fit.peak_height.astype("<f4").tobytes()),
        }
        for fit in fits
    ]
    return {"mz": pack(mz, "<f8"), "plots": plots, "order": list(COLOURS), "run": run}
