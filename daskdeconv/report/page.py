"""The report: one HTML page that needs no network and no other file."""

from collections.abc import Mapping
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import Colormap, to_hex

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.fs.write_whole import written_whole
from daskdeconv.report.fits import COLOURS
from daskdeconv.report.maps import SIGNED_COLOURS
from daskdeconv.report.plots import IMAGE_COLOURS
from daskdeconv.report.result_page import describe_result_page
from daskdeconv.report.study_page import describe_study_page
from daskdeconv.results.studies import gather_study
from daskdeconv.results.targets import listed_targets
from daskdeconv.version import __version__


def write_report(
    result: PathOrUrl | xr.Dataset | xr.DataTree,
    file: PathOrUrl | None = None,
    *,
    targets: PathOrUrl | pd.DataFrame | None = None,
    ppm: float | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> str:
    """Write one self-contained HTML page about a result or a study, in bounded memory and without the source.

    Any ion can be shown on it, by a click on the mean spectrum, by its m/z or from a table, and three can be overlaid.
    The page holds as many as fit in 30 MB, from the strongest. A study's sections are shown side by side.

    Parameters
    ----------
    result
        A stored result or study, finished or not, or what `run`, `run_study` or `deconvolve` returns. Only a store
        keeps examples of the measured data. Compute a lazy `deconvolve` first, or it is solved more than once.
    file
        The page, ending in ``.html``. By default it lies beside a stored result and has its name.
    targets
        Named ions, as for `match_targets`. The page lists them, found or not, and shows them by name.
    ppm
        How far a feature may lie from a target. By default it follows from the data.
    storage_options
        For fsspec, where any of the files is a URL.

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
    listed = listed_targets(targets, ppm, storage_options)
    study = gather_study(result, storage_options)
    single = study.sections[0].open(storage_options) if study.is_one_result else None
    page = _beside(single.location if single else study.location) if file is None else locate(file, storage_options)
    if page.suffix not in (".html", ".htm"):
        raise InputError(f"The report is a web page, and {page.name} is not the name of one. End it with .html.")
    with written_whole(page) as (draft,):
        if single:
            text = _render("result.html", describe_result_page(single, listed, ppm))
        else:
            text = _render("study.html", describe_study_page(study, listed, ppm))
        draft.write_text(text, encoding="utf-8", errors="replace")
    return str(page)


def _beside(store: Location | None) -> Location:
    if store is None:
        raise InputError("This result is not stored, so its report has no place beside it. Give the name of a file.")
    return store.parent / f"{store.name.removesuffix('.zarr')}.html"


def _render(template: str, shown: Mapping[str, Any]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("daskdeconv.report", "assets"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    ramps = {"ramp": _stops(IMAGE_COLOURS), "signed_ramp": _stops(SIGNED_COLOURS)}
    return environment.get_template(template).render(**shown, **ramps, version=__version__, colours=COLOURS)


def _stops(colours: Colormap) -> str:
    return ", ".join(map(to_hex, colours(np.linspace(0, 1, 9))))
