"""The peaks of some loaded pixels, from a result's table or from its cubes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskdeconv.cube.outputs import TABLE, own_areas
from daskdeconv.model.shapes import fwhm_at, peak_areas
from daskdeconv.settings import Settings

_BATCH_ROWS = 2**18


class PeakRows(NamedTuple):
    """One entry for each peak, in the order of the pixels and then of the axis."""

    pixel: np.ndarray  # a flat index, in C order
    columns: dict[str, np.ndarray]  # mz, height, area, snr, fwhm, tail, mz_error, area_error

    def only(self, chosen: np.ndarray | slice) -> "PeakRows":
        return PeakRows(self.pixel[chosen], {name: values[chosen] for name, values in self.columns.items()})

    def in_batches(self) -> Iterator["PeakRows"]:
        """At least one. A table's way to a file makes several copies of it."""
        for start in range(0, max(len(self.pixel), 1), _BATCH_ROWS):
            yield self.only(slice(start, start + _BATCH_ROWS))


def _places(wanted: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The index of each wanted value among `values`, or -1."""
    if not len(values):
        return np.full(len(wanted), -1)
    order = np.argsort(values, kind="stable")
    at = order[np.searchsorted(values, wanted, sorter=order).clip(max=len(values) - 1)]
    return np.where(values[at] == wanted, at, -1)


def _from_table(rows: dict[str, np.ndarray], mz: np.ndarray | None) -> PeakRows:
    """The peaks whose channel is among `mz`."""
    pixel, rank = np.nonzero(~np.isnan(rows["table_height"]))
    if mz is not None:
        channel = _places(rows["table_channel_mz"][pixel, rank], mz)
        kept = np.flatnonzero(channel >= 0)
        kept = kept[np.argsort(pixel[kept] * len(mz) + channel[kept], kind="stable")]
        pixel, rank = pixel[kept], rank[kept]
    names = [name for name in TABLE if name != "table_channel_mz"]
    return PeakRows(pixel, {name.removeprefix("table_"): rows[name][pixel, rank] for name in names})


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
        peaks.columns[name] = peaks.columns[name].astype(np.float64, copy=False)
    return peaks
