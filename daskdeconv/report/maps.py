"""The geometry of a report's images, and its maps of quality."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize, to_rgba_array

from daskdeconv.cube.outputs import is_fitted
from daskdeconv.model.result import Status
from daskdeconv.report.overview import Overview
from daskdeconv.report.packing import TOP_LEVEL, as_base64
from daskdeconv.report.plots import IMAGE_COLOURS, as_png, colour_limits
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
_LONGEST_BAR = 0.35  # of the image's width
_TALLEST_MAP = 420  # in points of the screen


class Map(NamedTuple):
    title: str
    png: str
    ends: tuple[str, str] | None = None  # of the colour scale


class ScaleBar(NamedTuple):
    share: float  # of the image's width
    label: str


def describe_image(overview: Overview, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """What the page's template needs for images."""
    everything = overview.diagnostics["status"]
    shown = overview.diagnostics[overview.view]
    rows, columns = (shown[dim] for dim in shown["status"].dims)
    width, height = (_extent(everything[coordinate.name]) for coordinate in (columns, rows))
    across = attrs.get("pixel_size_x_um")
    down = attrs.get("pixel_size_y_um") or across
    if columns.name == "y" or rows.name == "x":
        across, down = down, across
    aspect = width / height * (across / down if across and down else 1)
    plane = {dim: at for dim, at in overview.view.items() if isinstance(at, int)}
    return {
        "maps": _maps(shown),
        "aspect": aspect,
        "size": f"aspect-ratio: {aspect}; max-width: {_TALLEST_MAP * aspect}px",
        "scale_bar": scale_bar(width, across),
        "across": columns,
        "down": rows,
        "plane": pixel_name(everything, plane) if plane else None,
        "step": round(max(everything.shape[-2:]) / max(shown["status"].shape)),
        "is_thinned": shown["status"].shape != everything.shape[-2:],
    }


def image_for_script(image: Mapping[str, Any]) -> dict[str, Any]:
    labels = {side: [f"{image[side].name}={label}" for label in image[side].values] for side in ("across", "down")}
    ramp = IMAGE_COLOURS(np.linspace(0, 1, TOP_LEVEL + 1), bytes=True)[:, :3]
    return {"columns": len(labels["across"]), "rows": len(labels["down"]), "ramp": ramp.tolist(), **labels}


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


def _maps(diagnostics: xr.Dataset) -> list[Map]:
    status = diagnostics["status"].values
    palette = np.zeros((256, 4))
    palette[list(STATUS_COLOURS)] = to_rgba_array(list(STATUS_COLOURS.values()))
    maps = [Map("Status", as_base64(as_png(palette[status])))]
    for name, title in DIAGNOSTICS.items():
        values = np.where(is_fitted(status), diagnostics[name].values, np.nan)
        if np.isnan(values).all():
            continue
        low, high = colour_limits(values, from_zero=False)
        rgba = IMAGE_COLOURS(Normalize(low, high)(np.ma.masked_invalid(values)), bytes=True)
        maps.append(Map(title, as_base64(as_png(rgba)), (brief(low), brief(high))))
    return maps
