"""A look at the fit on a few pixels, before a long run."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskdeconv.cube.correcting import with_corrected_peaks
from daskdeconv.cube.deconvolution import check_profile, deconvolution_map
from daskdeconv.cube.mapping import map_pixels
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import PathOrUrl, locate
from daskdeconv.io.fs.write_whole import written_whole
from daskdeconv.io.sources import open_cube
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.model.misfit import misfit_warning
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.pipeline.composition import learn_in_turn, prepared, select_pixels
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, Fitting
from daskdeconv.pipeline.step import Step
from daskdeconv.report.fits import COLOURS, Fit, describe_fit
from daskdeconv.report.instrument import draw_instrument
from daskdeconv.report.plots import busiest_range, draw_fits, figure_png
from daskdeconv.results.pixels import Pixel, find_pixel, pixel_name, spread_pixels
from daskdeconv.settings import Settings

_FORMATS = (".png", ".pdf", ".svg")
_MOST_PIXELS = 24
USUAL_PIXELS = 4


@dataclass(frozen=True)
class Preview:
    """The picture, which a notebook shows, and the settings that it was made with."""

    figure: Figure
    settings: Settings

    def _repr_png_(self) -> bytes:
        return figure_png(self.figure)


@takes_settings
def preview(
    source: PathOrUrl | xr.DataArray,
    file: PathOrUrl | None = None,
    *,
    pixels: int | Sequence[Any] = USUAL_PIXELS,
    zoom: tuple[float, float] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    settings: Settings | None = None,
    **options: Unpack[SettingsKeywords],
) -> Preview:
    """Plot the data, baseline, fit, peaks and residual of a few pixels, exactly as a run would fit them.

    Below them, the width curve and the peak shape are drawn over the measured peaks. If the model does not fit those,
    the picture says so, and so does a warning.

    Parameters
    ----------
    source
        A cube, or anything that `open_cube` reads.
    file
        Where to save the picture, as ``.png``, ``.pdf`` or ``.svg``.
    pixels
        How many pixels to take from all over the source, or which ones, as in ``[{"x": 3, "y": 5}]``.
        For a list of spectra, their labels will do.
    zoom
        The range of m/z to enlarge. By default, the busiest part of each spectrum.
    storage_options
        For fsspec, where `source` or `file` is a URL.
    settings
        What is already known. The keywords below take precedence, and the rest is estimated from the whole source.
    **options

    Returns
    -------
    Preview
        With the matplotlib ``figure``, and the resolved ``settings`` to pass on to `run`.

    Examples
    --------
    >>> mz = np.arange(1000, 1040, 0.1)
    >>> spectra = np.random.default_rng(0).normal(50 + 500 * np.exp2(-4 * (mz - 1020) ** 2), 1, (3, len(mz)))
    >>> shown = preview(xr.DataArray(spectra, {"mz": mz}, ("spectrum", "mz")), pixels=1, fwhm=1.0, snr=6)
    >>> shown.settings.snr
    6.0
    """
    steps = [Deconvolve(settings=settings, **options)]
    return preview_steps(source, steps, file, pixels, zoom, storage_options)


def preview_steps(
    source: PathOrUrl | xr.DataArray,
    steps: Sequence[Step],
    file: PathOrUrl | None,
    pixels: int | Sequence[Any],
    zoom: tuple[float, float] | None,
    storage_options: Mapping[str, Any] | None,
) -> Preview:
    """`preview` of the fit that some steps end in. Without one, it has the default settings."""
    target = None if file is None else locate(file, storage_options)
    if target and target.suffix not in _FORMATS:
        raise InputError(f"Cannot save a picture as {target.name}. End its name with {', '.join(_FORMATS)}.")
    given = source if isinstance(source, xr.DataArray) else open_cube(source, storage_options=storage_options)
    with ExitStack() as stack:
        drafts = stack.enter_context(written_whole(target)) if target else []
        spectra, settings = _before_the_fit(steps, given)
        cube = spectra.changed()
        span = None if zoom is None else _checked_zoom(zoom, cube["mz"].values)
        chosen = _choose_pixels(cube, pixels)
        resolved = spectra.estimate(settings, warns=True)
        fits, misfits = zip(*(_fit_pixel(spectra, pixel, resolved) for pixel in chosen), strict=True)
        mz = cube["mz"].values
        warning = misfit_warning(np.array(misfits))
        zooms = [span or busiest_range(fit, mz, fwhm_at(resolved, mz)) for fit in fits]
        figure = _draw(str(cube.attrs.get("name", "Preview")), fits, mz, zooms, resolved)
        if warning:
            figure.supxlabel(textwrap.fill(warning, 170), x=0.005, ha="left", fontsize=10, color=COLOURS["peaks"])
        if target:
            figure.savefig(drafts[0], format=target.suffix[1:])
    if warning:
        warnings.warn(warning, stacklevel=3)
    return Preview(figure, resolved)


def _before_the_fit(steps: Sequence[Step], source: xr.DataArray) -> tuple[PreparedSpectra, Settings]:
    """The spectra that the fit gets, and the settings that it is given."""
    before = [step for step in steps if not isinstance(step, Fitting | Deisotope)]
    spectra = PreparedSpectra.of(select_pixels(before, source))
    check_profile(source)
    settings = next((step.settings for step in steps if isinstance(step, Fitting)), Settings())
    return prepared(before, spectra, learn_in_turn(before, spectra, is_stored=False)), settings


def _draw(
    title: str, fits: Sequence[Fit], mz: np.ndarray, zooms: Sequence[tuple[float, float]], settings: Settings
) -> Figure:
    rows = len(fits) + 1
    figure = Figure(figsize=(14, 0.6 + 2.9 * rows), dpi=110, layout="constrained")
    grid = figure.add_gridspec(rows, 2, width_ratios=(3, 2))
    draw_fits(figure, grid, fits, mz, zooms)
    draw_instrument(figure, [grid[-1, 0], grid[-1, 1]], fits, mz, settings)
    figure.suptitle(f"{title:.100}", x=0.005, ha="left", fontweight="bold", parse_math=False)
    return figure


def _checked_zoom(zoom: tuple[float, float], mz: np.ndarray) -> tuple[float, float]:
    try:
        low, high = np.clip(np.asarray(zoom, float), mz[0], mz[-1])
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"Cannot zoom to {zoom}. Give a low and a high m/z between {mz[0]:g} and {mz[-1]:g}.")
    return low, high


def _choose_pixels(cube: xr.DataArray, pixels: int | Sequence[Any]) -> list[Pixel]:
    if isinstance(pixels, Mapping | str):
        pixels = [pixels]
    count = int(pixels) if isinstance(pixels, int | np.integer) else len(pixels)
    if not 1 <= count <= _MOST_PIXELS:
        raise InputError(f"A preview cannot show {count} pixels. Choose from 1 to {_MOST_PIXELS}.")
    if not isinstance(pixels, int | np.integer):
        return [find_pixel(cube, wanted) for wanted in pixels]
    if chosen := spread_pixels(cube, count):
        return chosen
    raise InputError("Every spectrum is empty or unmeasured, so there is nothing to show. Check the source.")


def _fit_pixel(spectra: PreparedSpectra, pixel: Pixel, settings: Settings) -> tuple[Fit, float]:
    """The fit, and its misfit."""
    name = pixel_name(spectra.cube, pixel)
    spectrum = spectra.cube[pixel].compute()
    changed = replace(spectra, cube=spectrum).changed().compute(scheduler="synchronous")
    if changed.isnull().all():
        raise InputError(f"The pixel {name} was not measured, or a step dropped it. Choose another.")
    fit = with_corrected_peaks(spectra.chain.for_fit(settings), deconvolution_map(spectra.mz, settings))
    fitted = map_pixels(spectrum, fit).compute(scheduler="synchronous")
    return describe_fit(name, fitted, settings, changed.values), fitted["misfit"].item()
