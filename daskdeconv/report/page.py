"""The report: one HTML page that needs no network and no other file."""

import json
from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np
import xarray as xr
from matplotlib.colors import to_hex

from daskdeconv.cube.deconvolution import has_peaks
from daskdeconv.cube.outputs import is_fitted
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import PathOrUrl, locate
from daskdeconv.io.fs.write_whole import written_whole
from daskdeconv.io.store.reading import count_statuses
from daskdeconv.model.misfit import misfit_warning
from daskdeconv.model.result import Status
from daskdeconv.report.fits import COLOURS, mz_decimals
from daskdeconv.report.instrument import instrument_figure
from daskdeconv.report.maps import DIAGNOSTICS, STATUS_COLOURS, describe_image, image_for_script
from daskdeconv.report.overview import Overview, read_overview
from daskdeconv.report.packing import as_base64, pack_ions, pack_spectra, size_of
from daskdeconv.report.plots import IMAGE_COLOURS, colour_limits, figure_png
from daskdeconv.results.gathering import Result, gather_result
from daskdeconv.results.pixels import pixel_name
from daskdeconv.results.wording import brief, counted, describe_settings, status_name
from daskdeconv.settings import Settings
from daskdeconv.version import __version__

_PAGE_BYTES = 30_000_000
_TEXT_BYTES = 400_000  # set aside for the scripts and the tables
_STRONGEST = 12
_SHOWN_ELSEWHERE = {"settings", "name", "sample", "assumptions"}


def write_report(
    result: PathOrUrl | xr.Dataset, file: PathOrUrl | None = None, *, storage_options: Mapping[str, Any] | None = None
) -> str:
    """Write one self-contained HTML page about a result. It reads a bounded part of a store, and never the source.

    Any ion can be shown on it, by a click on the mean spectrum, by its m/z or from a table, and three can be overlaid.
    The page holds as many as fit in 30 MB, from the strongest.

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

    Examples
    --------
    >>> import tempfile
    >>> import daskdeconv
    >>> mz = np.arange(1000, 1040, 0.1)
    >>> spectra = np.random.default_rng(0).normal(50 + 500 * np.exp2(-4 * (mz - 1020) ** 2), 1, (2, len(mz)))
    >>> result = daskdeconv.deconvolve(xr.DataArray(spectra, {"mz": mz}, ("spectrum", "mz")), fwhm=1.0).compute()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(result, f"{folder}/report.html").endswith("report.html")
    True
    """
    gathered = gather_result(result, storage_options)
    if not has_peaks(gathered.fits):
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
    overview = read_overview(result)
    attrs = result.fits.attrs
    mz = result.fits["mz"].values
    diagnostics = overview.diagnostics
    counts = {name: count for name, count in count_statuses(diagnostics["status"]).items() if count}
    examples = [fit for kind in overview.examples.values() for fit in kind]
    settings = result.settings
    instrument = as_base64(figure_png(instrument_figure(examples, mz, settings))) if examples and settings else None
    image = describe_image(overview, attrs) if diagnostics["status"].ndim >= 2 else None

    decimals = mz_decimals(result.fwhm_at(mz))
    content = pack_spectra([overview.mean, *examples] if overview.mean else [], mz) | {
        "colours": COLOURS,
        "order": list(COLOURS),
        "decimals": decimals,
        "image": image and image_for_script(image),
        "labels": None if image else _labels(overview),
    }
    room = _PAGE_BYTES - _TEXT_BYTES - size_of([content, instrument, image and image["maps"]])
    lists = {kind: ions for kind, ions in pack_ions(overview.ions, result.fwhm_at, room).items() if ions["ions"]}
    first_list = next(iter(lists), None)
    strongest = _strongest(lists[first_list]["ions"], decimals) if first_list else []
    columns = [overview.ions[first_list].images[ion["rank"]] for ion in strongest] if first_list else []

    return environment.get_template("page.html").render(
        version=__version__,
        name=attrs.get("name") or (result.location.name if result.location else "Result"),
        extent=_extent(overview, attrs, mz),
        units=("pixel", "pixels") if image else ("spectrum", "spectra"),
        counts={status_name(status): count for status, count in counts.items()},
        status_colours={status_name(status): STATUS_COLOURS[Status[status.upper()]] for status in counts},
        medians=_medians(overview),
        assumptions=attrs.get("assumptions", []),
        misfit_warning=misfit_warning(diagnostics["misfit"].values) if "misfit" in diagnostics else None,
        overview=overview,
        lists={kind: _describe_list(kind, ions) for kind, ions in lists.items()},
        ions_are_cropped=any(ions.is_cropped for ions in overview.ions.values()),
        strongest=strongest,
        image=image,
        rows=None if image else _rows(overview, columns),
        instrument=instrument,
        ramp=", ".join(map(to_hex, IMAGE_COLOURS(np.linspace(0, 1, 9)))),
        colours=COLOURS,
        settings=[
            (name, value, Settings.model_fields[name].description)
            for name, value in (describe_settings(settings) if settings else {}).items()
        ],
        attrs={name: _as_text(value) for name, value in attrs.items() if name not in _SHOWN_ELSEWHERE},
        content=content | {"lists": lists, "first_list": first_list},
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
    labels = {"n_peaks": "peaks per spectrum", "noise": "noise", "residual_rms": "residual RMS"}
    values = {label: overview.diagnostics[name].values[fitted] for name, label in labels.items()}
    return {label: brief(np.nanmedian(each)) for label, each in values.items() if np.isfinite(each).any()}


def _describe_list(kind: str, packed: Mapping[str, Any]) -> dict[str, str]:
    left_out = len(packed["left_out"])
    return {"title": counted(len(packed["ions"]), kind), "left_out": counted(left_out, kind) if left_out else ""}


def _strongest(ions: list[dict[str, Any]], decimals: int) -> list[dict[str, Any]]:
    """The first ions of a list, in rising order of m/z."""
    ranked = sorted(enumerate(ions[:_STRONGEST]), key=lambda pair: pair[1]["mz"])
    return [{"rank": rank, "label": f"m/z {ion['mz']:.{decimals}f}", "top": brief(ion["top"])} for rank, ion in ranked]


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
