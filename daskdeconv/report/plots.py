"""Pictures of fits and of images, drawn without pyplot and so without its global state."""

import io
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec, SubplotSpec
from matplotlib.image import imsave

from daskdeconv.report.fits import COLOURS, Fit

IMAGE_COLOURS = colormaps["viridis"]
_LINE_WIDTHS = {"data": 0.7, "fit": 1.0, "baseline": 1.4}
_HOT_SPOT_PERCENTILE = 99.5
_ZOOM_FWHM = 32


def colour_limits(image: np.ndarray, *, from_zero: bool) -> tuple[float, float]:
    """The ends of a colour scale that a few hot spots do not take for themselves."""
    values = image[np.isfinite(image)]
    if not values.size:
        return 0.0, 1.0
    low = 0.0 if from_zero else float(values.min())
    high = float(np.percentile(values, _HOT_SPOT_PERCENTILE, method="higher"))
    return low, high if high > low else max(float(values.max()), low)


def as_png(rgba: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    imsave(buffer, np.ascontiguousarray(rgba), format="png")
    return buffer.getvalue()


def busiest_range(fit: Fit, mz: np.ndarray, fwhm: np.ndarray) -> tuple[float, float]:
    """A stretch of a few dozen peak widths that holds many strong peaks."""
    centre = mz[len(mz) // 2]
    if len(fit.peak_mz):
        reach = 0.4 * _ZOOM_FWHM * np.interp(fit.peak_mz, mz, fwhm)
        starts, stops = np.searchsorted(fit.peak_mz, (fit.peak_mz - reach, fit.peak_mz + reach))
        weight = np.concatenate([[0], np.cumsum(np.sqrt(fit.peak_height))])
        best = np.argmax(weight[stops] - weight[starts])
        centre = (fit.peak_mz[starts[best]] + fit.peak_mz[stops[best] - 1]) / 2
    half = _ZOOM_FWHM * np.interp(centre, mz, fwhm) / 2
    return max(centre - half, mz[0]), min(centre + half, mz[-1])


def draw_fit(figure: Figure, cell: SubplotSpec, fit: Fit, mz: np.ndarray, span: tuple[float, float]) -> Axes:
    """Draw a fit over its residual, within a range of m/z. Returns the upper axes."""
    grid = cell.subgridspec(2, 1, height_ratios=(4, 1), hspace=0)
    upper = figure.add_subplot(grid[0])
    lower = figure.add_subplot(grid[1], sharex=upper)
    start, stop = np.searchsorted(mz, span)
    shown = slice(max(start - 1, 0), stop + 1)
    for name, values in fit.curves.items():
        axes = lower if name == "residual" else upper
        axes.plot(mz[shown], values[shown], color=COLOURS[name], linewidth=_LINE_WIDTHS.get(name, 0.6), label=name)
    inside = (fit.peak_mz >= span[0]) & (fit.peak_mz <= span[1])
    feet = np.interp(fit.peak_mz[inside], mz, fit.curves["baseline"])
    tops = feet + fit.peak_height[inside]
    upper.vlines(fit.peak_mz[inside], feet, tops, color=COLOURS["peaks"], linewidth=0.9, label="peaks", zorder=3)
    lower.axhline(0, color=COLOURS["text"], linewidth=0.5)
    lower.locator_params(axis="y", nbins=2)
    lower.ticklabel_format(axis="x", useOffset=False)
    lower.set_xlim(span)
    style_axes(upper, "intensity")
    style_axes(lower, "residual")
    upper.tick_params(labelbottom=False)
    lower.set_xlabel("m/z", fontsize=8, color=COLOURS["text"], labelpad=1)
    figure.align_ylabels([upper, lower])
    return upper


def style_axes(axes: Axes, label: str) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(COLOURS["data"])
    axes.tick_params(labelsize=8, colors=COLOURS["text"])
    axes.set_ylabel(label, fontsize=8, color=COLOURS["text"])


def figure_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def draw_fits(
    figure: Figure, grid: GridSpec, fits: Sequence[Fit], mz: np.ndarray, zooms: Sequence[tuple[float, float]]
) -> None:
    """A row for each fit: the whole spectrum, and a part of it enlarged."""
    for row, (fit, zoom) in enumerate(zip(fits, zooms, strict=True)):
        whole = draw_fit(figure, grid[row, 0], fit, mz, (mz[0], mz[-1]))
        whole.axvspan(*zoom, color=COLOURS["fit"], alpha=0.08, linewidth=0)
        whole.set_title(f"{fit.name:.70}: {fit.remark}", loc="left", fontsize=10, parse_math=False)
        draw_fit(figure, grid[row, 1], fit, mz, zoom).set_title("the shaded part", loc="left", fontsize=10)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="upper right", ncols=4, frameon=False, borderpad=0)
