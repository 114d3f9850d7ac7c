"""The peaks of some loaded pixels, from a result's table or from its cubes."""

from typing import NamedTuple

import numpy as np

from daskdeconv.cube.outputs import TABLE, is_fitted, own_areas
from daskdeconv.model.shapes import fwhm_at, peak_areas
from daskdeconv.settings import Settings


class PeakRows(NamedTuple):
    """One entry for each peak, in the order of the pixels and then of the axis."""

    pixel: np.ndarray  # a flat index, in C order
    columns: dict[str, np.ndarray]  # mz, height, area, snr, fwhm, tail, mz_error, area_error

    def only(self, chosen: np.ndarray) -> "PeakRows":
        return PeakRows(self.pixel[chosen], {name: values[chosen] for name, values in self.columns.items()})


def _places(wanted: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of each wanted value among `values`, or -1."""
    if not len(values):
        return np.full(len(wanted), -1)
    order = np.argsort(values, kind="stable")
    at = order[np.searchsorted(values, wanted, sorter=order).clip(max=len(values) - 1)]
    return np.where(values[at] == wanted, at, -1)


def _from_table(rows: dict[str, np.ndarray], mz: np.ndarray | None) -> PeakRows:
    """The peaks whose channel is among `mz`."""
    found = np.nonzero(~np.isnan(rows["table_height"]))
    peaks = PeakRows(found[0], {name.removeprefix("table_"): rows[name][found] for name in TABLE})
    channel_mz = peaks.columns.pop("channel_mz")
    if mz is None:
        return peaks
    channel = _places(channel_mz, mz)
    kept = np.flatnonzero(channel >= 0)
    return peaks.only(kept[np.argsort(peaks.pixel[kept] * len(mz) + channel[kept], kind="stable")])


def _from_cubes(rows: dict[str, np.ndarray], mz: np.ndarray, settings: Settings) -> PeakRows:
    """The peaks as the cubes have them, which a user may have masked or scaled."""
    pixel, channel = found = np.nonzero(rows["peaks"] > 0)
    height = rows["peaks"][found]
    apex = mz[channel] + rows["peak_offset"][found]
    unknown = np.full(len(height), np.nan, np.float32)
    otherwise = {
        "snr": unknown,
        "fwhm": fwhm_at(settings, apex),
        "tail": np.ones_like(unknown),
        "mz_error": unknown,
        "area_error": unknown,
    }
    columns = {name: rows[f"peak_{name}"][found] if f"peak_{name}" in rows else otherwise[name] for name in otherwise}
    if "peak_fwhm" in rows:
        area = own_areas(settings, height, columns["fwhm"], columns["tail"])
    else:
        area = peak_areas(settings, apex, height)
    return PeakRows(pixel, {"mz": apex, "height": height, "area": area} | columns)


def list_peaks(rows: dict[str, np.ndarray], mz: np.ndarray | None, settings: Settings | None) -> PeakRows:
    """The peaks in the variables of a result, each with a row for each pixel. Cubes need `mz` and `settings`."""
    if "peaks" in rows and mz is not None and settings is not None:
        peaks = _from_cubes(rows, mz, settings)
    else:
        peaks = _from_table(rows, mz)
    for name in ("area", "fwhm", "mz_error", "area_error"):
        peaks.columns[name] = peaks.columns[name].astype(np.float64)
    return peaks


def lost_variable(rows: dict[str, np.ndarray], *, deconvolved: bool) -> tuple[str, int] | None:
    """A stored variable and a pixel for which it lacks values. zarr reads a lost object as the fill value."""
    fitted = is_fitted(rows["status"])
    if "peaks" in rows:
        lost = {name: np.isnan(rows[name]).all(axis=1) for name in rows if name.startswith("peak")}
    else:
        needed = ["mz", "height", "channel_mz", *(("area", "snr", "fwhm") if deconvolved else ())]
        counts = {f"table_{name}": (~np.isnan(rows[f"table_{name}"])).sum(axis=1) for name in needed}
        expected = rows["n_peaks"].clip(max=rows["table_mz"].shape[1])
        lost = {"n_peaks": counts["table_mz"] > expected}
        lost |= {name: (count == 0) & (expected > 0) for name, count in counts.items()}
    for name, pixels in lost.items():
        if (pixels & fitted).any():
            return name, int(np.argmax(pixels & fitted))
    return None
