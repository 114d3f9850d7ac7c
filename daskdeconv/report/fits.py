"""One pixel's fit, as the curves that a picture of it shows."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from daskdeconv.model.result import Status
from daskdeconv.model.shapes import fwhm_at, render_peaks
from daskdeconv.results.wording import brief, counted, status_name
from daskdeconv.settings import Settings

COLOURS = {
    "data": "#a3abb7",
    "mean": "#2f3b4c",
    "fit": "#1f6fb5",
    "baseline": "#e69f00",
    "peaks": "#c7304f",
    "residual": "#7d8794",
    "text": "#4a5565",
    "grid": "#edf0f4",
}


class Fit(NamedTuple):
    name: str
    remark: str
    curves: dict[str, np.ndarray]  # per channel, keyed as in COLOURS, in the order of drawing
    peak_mz: np.ndarray
    peak_height: np.ndarray


def describe_fit(name: str, pixel: xr.Dataset, settings: Settings, data: np.ndarray | None) -> Fit:
    """The curves of one loaded pixel of a result. Without its data there is no residual."""
    mz, heights = pixel["mz"].values, pixel["peaks"].values
    found = heights > 0
    peak_mz = mz[found] + pixel["peak_offset"].values[found]
    curves = {} if data is None else {"data": data}
    curves["fit"] = render_peaks(settings, mz, peak_mz, heights[found])
    if "baseline" in pixel:
        curves["baseline"] = pixel["baseline"].values
        curves["fit"] = curves["fit"] + curves["baseline"]
    if data is not None:
        curves["residual"] = data - curves["fit"]
    return Fit(name, _remark(pixel), curves, peak_mz, heights[found])


def _remark(pixel: xr.Dataset) -> str:
    status = Status(int(pixel["status"]))
    if status not in (Status.SOLVED, Status.NOT_CONVERGED):
        return status_name(status.name)
    count, noise, residual = (pixel[name].item() for name in ("n_peaks", "noise", "residual_rms"))
    remark = f"{counted(count, 'peak')}, noise {brief(noise)}, residual RMS {brief(residual)}"
    return remark if status is Status.SOLVED else f"{status_name(status.name)}: {remark}"


def mz_decimals(settings: Settings, mz: np.ndarray) -> int:
    """How many decimals tell positions a tenth of the narrowest peak apart."""
    return max(int(np.ceil(-np.log10(fwhm_at(settings, mz).min() / 10))), 1)
