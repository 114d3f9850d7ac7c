"""One pixel's fit, as the curves that a picture of it shows."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from daskdeconv.cube.table import peak_blocks
from daskdeconv.model.result import Status
from daskdeconv.model.shapes import render_peaks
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
    peak_fwhm: np.ndarray


def describe_fit(name: str, pixel: xr.Dataset, settings: Settings | None, data: np.ndarray | None) -> Fit:
    """The curves of one loaded pixel of a result. Without its data there is no residual."""
    mz = pixel["mz"].values
    peaks = next(peak_blocks(pixel)).peaks.columns
    if settings is None:  # centroids, which are their own data
        channel = np.searchsorted((mz[1:] + mz[:-1]) / 2, peaks["mz"])
        sticks = np.bincount(channel, peaks["height"], len(mz))
        return Fit(name, _remark(pixel), {"fit": sticks}, peaks["mz"], peaks["height"], peaks["fwhm"])
    curves = {} if data is None else {"data": data}
    curves["fit"] = render_peaks(settings, mz, peaks["mz"], peaks["height"], peaks["fwhm"], peaks["tail"])
    if "baseline" in pixel:
        curves["baseline"] = pixel["baseline"].values
        curves["fit"] = curves["fit"] + curves["baseline"]
    if data is not None:
        curves["residual"] = data - curves["fit"]
    return Fit(name, _remark(pixel), curves, peaks["mz"], peaks["height"], peaks["fwhm"])


def _remark(pixel: xr.Dataset) -> str:
    status = Status(int(pixel["status"]))
    if status not in (Status.SOLVED, Status.NOT_CONVERGED):
        return status_name(status.name)
    count, noise, residual = (pixel[name].item() for name in ("n_peaks", "noise", "residual_rms"))
    remark = counted(count, "peak")
    if np.isfinite(residual):
        remark += f", noise {brief(noise)}, residual RMS {brief(residual)}"
    return remark if status is Status.SOLVED else f"{status_name(status.name)}: {remark}"


def mz_decimals(fwhm: np.ndarray) -> int:
    """How many decimals tell positions a tenth of the narrowest peak apart."""
    return max(int(np.ceil(-np.log10(fwhm.min() / 10))), 1)
