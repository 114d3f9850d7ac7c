"""The geometry of a report's images, and its maps of quality."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_rgba_array

from daskdeconv.cube.outputs import is_fitted
from daskdeconv.model.result import Status
from daskdeconv.report.ions import View
from daskdeconv.report.packing import as_base64
from daskdeconv.report.plots import IMAGE_COLOURS, as_png, colour_limits
from daskdeconv.results.gathering import DRIFT, TIC
from daskdeconv.results.pixels import pixel_name
from daskdeconv.results.wording import brief, counted

STATUS_COLOURS = {
    Status.SOLVED: "#2a9d8f",
    Status.NOT_MEASURED: "#eef0f4",
    Status.INVALID: "#c7304f",
    Status.NOT_CONVERGED: "#e69f00",
    Status.PENDING: "#8a94a3",
}
DIAGNOSTICS = {"n_peaks": "Peaks", "noise": "Noise", "residual_rms": "Residual RMS"}
ACQUISITION = {TIC: "Total ion current", DRIFT: "Mass drift, ppm"}
SIGNED_COLOURS = colormaps["RdYlBu_r"]
_LONGEST_BAR = 0.35  # of the image's width
_TALLEST_MAP = 420  # in points of the screen


class Map(NamedTuple):
    title: str
    png: str
    ends: tuple[str, str] | None = None  # of the colour scale
    is_signed: bool = False


class ScaleBar(NamedTuple):
    share: float  # of the image's width
    label: str


class Panel(NamedTuple):
    """The plane of an image that is drawn."""

    across: xr.DataArray  # the coordinates of its columns
    down: xr.DataArray
    width: float  # in the source's pixels
    aspect: float
    pixel_size_um: float | None  # across
    plane: str | None
    step: int  # every n-th row and column is drawn

    @property
    def style(self) -> str:
        return f"aspect-ratio: {self.aspect}; max-width: {_TALLEST_MAP * self.aspect}px"

    def for_script(self) -> dict[str, list[str]]:
        sides = {"across": self.across, "down": self.down}
        return {side: [f"{axis.name}={label}" for label in axis.values] for side, axis in sides.items()}


def panel_of(pixels: xr.DataArray, view: View, attrs: Mapping[str, Any]) -> Panel:
    shown = pixels[view]
    rows, columns = (shown[dim] for dim in shown.dims)
    width, height = (_extent(pixels[coordinate.name]) for coordinate in (columns, rows))
    across = attrs.get("pixel_size_x_um")
    down = attrs.get("pixel_size_y_um") or across
    if columns.name == "y" or rows.name == "x":
        across, down = down, across
    aspect = width / height * (across / down if across and down else 1)
    plane = {dim: at for dim, at in view.items() if isinstance(at, int)}
    step = max(span.step for span in view.values() if isinstance(span, slice))
    return Panel(columns, rows, width, aspect, across, pixel_name(pixels, plane) if plane else None, step)


def _extent(coordinate: xr.DataArray) -> float:
    """In the source's pixels, of which a selection may have skipped some."""
    if coordinate.name in ("x", "y") and coordinate.dtype.kind in "iu" and coordinate.size > 1:
        return coordinate.size * max(float(np.median(np.abs(np.diff(coordinate.values.astype(float))))), 1)
    return coordinate.size


def scale_bar(pixels: float, pixel_size_um: float | None) -> ScaleBar:
    """A round length. Without a pixel size it is in pixels."""
    width = pixels * (pixel_size_um or 1)
    power = 10.0 ** math.floor(math.log10(_LONGEST_BAR * width))
    length = max((factor * power for factor in (2, 5) if factor * power <= _LONGEST_BAR * width), default=power)
    if not pixel_size_um:
        count = max(int(length), 1)
        return ScaleBar(count / width, f"{counted(count, 'pixel')} (of unknown size)")
    return ScaleBar(length / width, f"{length / 1000:g} mm" if length >= 1000 else f"{length:g} µm")


def quality_maps(diagnostics: xr.Dataset) -> list[Map]:
    status = diagnostics["status"].values
    palette = np.zeros((256, 4))
    palette[list(STATUS_COLOURS)] = to_rgba_array(list(STATUS_COLOURS.values()))
    maps = [Map("Status", as_base64(as_png(palette[status])))]
    for name in DIAGNOSTICS | ACQUISITION:
        if name in diagnostics:
            maps += maps_on_one_scale(name, [np.where(is_fitted(status), diagnostics[name].values, np.nan)])
    return maps


def maps_on_one_scale(name: str, images: Sequence[np.ndarray]) -> list[Map]:
    """Of one variable. Empty if it has no value anywhere."""
    values = np.concatenate([image.ravel() for image in images])
    if np.isnan(values).all():
        return []
    colours = IMAGE_COLOURS
    low, high = colour_limits(values, from_zero=False)
    if name == DRIFT:
        colours = SIGNED_COLOURS
        high = colour_limits(np.abs(values), from_zero=True)[1] or 1
        low = -high
    title = (DIAGNOSTICS | ACQUISITION)[name]
    pictures = (colours(Normalize(low, high)(np.ma.masked_invalid(image)), bytes=True) for image in images)
    return [Map(title, as_base64(as_png(rgba)), (brief(low), brief(high)), name == DRIFT) for rgba in pictures]
