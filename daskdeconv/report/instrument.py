"""What was learned about the instrument, drawn over the peaks that were measured."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from daskdeconv.model.shapes import fwhm_at, reach, shape_values
from daskdeconv.report.fits import COLOURS, Fit
from daskdeconv.report.plots import style_axes
from daskdeconv.settings import Settings, Shape

_PROFILES = 40
_WIDTHS = 600
_WINDOW = (2.0, 4.0)  # the most that is drawn to the left and to the right of an apex, in FWHM
_NEIGHBOUR = 0.25  # of a peak's height. Lower ones stay in the picture, since they may stand for a wrong shape.
_CLEAR = 30  # times the residual. A peak under that would draw mostly noise,
_STRONG = 0.4  # unless it has this share of the clearest.


def draw_instrument(
    figure: Figure, cells: Sequence[SubplotSpec], fits: Sequence[Fit], mz: np.ndarray, settings: Settings
) -> None:
    """The width curve in the first cell, and the shape in the second."""
    _draw_widths(figure.add_subplot(cells[0]), fits, mz, settings)
    _draw_shape(figure.add_subplot(cells[1]), fits, mz, settings.shape or Shape())


def instrument_figure(fits: Sequence[Fit], mz: np.ndarray, settings: Settings) -> Figure:
    figure = Figure(figsize=(11, 3), dpi=150, layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=(3, 2))
    draw_instrument(figure, [grid[0], grid[1]], fits, mz, settings)
    return figure


def _draw_widths(axes: Axes, fits: Sequence[Fit], mz: np.ndarray, settings: Settings) -> None:
    tallest = [np.argsort(-fit.peak_height)[: _WIDTHS // len(fits)] for fit in fits]
    positions = np.concatenate([fit.peak_mz[chosen] for fit, chosen in zip(fits, tallest, strict=True)])
    widths = np.concatenate([fit.peak_fwhm[chosen] for fit, chosen in zip(fits, tallest, strict=True)])
    along = np.linspace(mz[0], mz[-1], 400)
    curve = fwhm_at(settings, along)
    axes.plot(positions, widths, ".", color=COLOURS["residual"], markersize=4, alpha=0.6, label="the peaks' own widths")
    axes.plot(along, curve, color=COLOURS["fit"], linewidth=1.4, label="width curve")
    axes.set_xlim(mz[0], mz[-1])
    axes.set_ylim(0, 1.3 * np.clip(widths.max(initial=0), curve.max(), 3 * curve.max()))
    _label(axes, "Peak width", "m/z", "FWHM")


def _draw_shape(axes: Axes, fits: Sequence[Fit], mz: np.ndarray, shape: Shape) -> None:
    left, right = np.clip(reach(shape), 1.5, _WINDOW)
    offsets, heights = _profiles(fits, mz, left, right)
    along = np.linspace(-left, right, 400)
    axes.plot(offsets, heights, ".", color=COLOURS["residual"], markersize=3, alpha=0.5, label="strong peaks")
    axes.plot(along, shape_values(shape, along), color=COLOURS["fit"], linewidth=1.4, label="shape")
    axes.set_xlim(-left, right)
    axes.set_ylim(-0.15, 1.4)
    _label(axes, "Peak shape", "distance from the apex, in FWHM", "share of the height")


def _profiles(fits: Sequence[Fit], mz: np.ndarray, left: float, right: float) -> tuple[np.ndarray, np.ndarray]:
    """The data above the baseline around the clearest peaks, scaled to their height and width."""
    candidates = []
    for fit in fits:
        if "residual" in fit.curves:
            scatter = np.sqrt(np.nanmean(fit.curves["residual"] ** 2)) or 1
            tallest = np.argsort(-fit.peak_height)[:_PROFILES]
            candidates += [(fit.peak_height[peak] / scatter, fit, peak) for peak in tallest]
    candidates.sort(key=lambda candidate: -candidate[0])

    offsets = [np.empty(0)]
    heights = [np.empty(0)]
    for clarity, fit, peak in candidates[:_PROFILES]:
        if clarity < min(_CLEAR, _STRONG * candidates[0][0]):
            break
        apex = fit.peak_mz[peak]
        width = fit.peak_fwhm[peak]
        others = (fit.peak_mz[fit.peak_height > _NEIGHBOUR * fit.peak_height[peak]] - apex) / width
        # It ends where a tall neighbour begins.
        low = max(-left, others[others < 0].max(initial=-np.inf) + right / 2 + 0.5)
        high = min(right, others[others > 0].min(initial=np.inf) - left / 2 - 0.5)
        if low < 0 < high:
            window = slice(*np.searchsorted(mz, [apex + low * width, apex + high * width]))
            offsets.append((mz[window] - apex) / width)
            heights.append((fit.curves["data"] - fit.curves.get("baseline", 0))[window] / fit.peak_height[peak])
    return np.concatenate(offsets), np.concatenate(heights)


def _label(axes: Axes, title: str, across: str, up: str) -> None:
    style_axes(axes, up)
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_xlabel(across, fontsize=8, color=COLOURS["text"], labelpad=1)
    axes.legend(fontsize=8, frameon=False, loc="upper right", ncols=2, borderaxespad=0)
