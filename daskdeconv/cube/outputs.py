"""The variables of a result, and how the fits of a block fill them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskdeconv.cube.mapping import Group, Output
from daskdeconv.errors import InputError
from daskdeconv.model.result import Fits, Status
from daskdeconv.model.shapes import unit_areas
from daskdeconv.numerics.entries import Entries
from daskdeconv.settings import Settings, Shape

PEAK = "peak"  # the dimension of the table

_FLAGS = {
    "flag_values": [status.value for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}


def _cube(long_name: str) -> Output:
    return Output("float32", attrs={"long_name": long_name}, compression="sparse")


def _per_pixel(long_name: str) -> Output:
    return Output("float32", None, attrs={"long_name": long_name})


def _column(long_name: str, dtype: str = "float32") -> Output:
    return Output(dtype, PEAK, attrs={"long_name": long_name}, compression="padded")


PEAK_CUBES = {
    "peaks": _cube("peak height, at the channel nearest to the apex"),
    "peak_offset": _cube("m/z of the apex minus m/z of the channel"),
    "peak_snr": _cube("peak height over the noise on it"),
    "peak_fwhm": _cube("the peak's own full width at half maximum, in m/z"),
    "peak_tail": _cube("size of the peak's exponential tail, over that of the instrument's shape"),
    "peak_mz_error": _cube("standard error of the apex"),
    "peak_area_error": _cube("standard error of the area"),
}
BASELINE = Output("float32", attrs={"long_name": "baseline"})
TIC = {"tic": replace(_per_pixel("total ion count, before any step"), gives_way=True)}
DIAGNOSTICS = {
    "status": Output(
        "uint8", None, Status.PENDING.value, {"long_name": "outcome of the fit", **_FLAGS}, written_last=True
    ),
    "n_peaks": Output("int32", None, 0, {"long_name": "number of peaks"}),
    "noise": _per_pixel("typical standard deviation of the noise"),
    "residual_rms": _per_pixel("root mean square of the residual"),
    "kkt_residual": _per_pixel("relative violation of the optimality conditions"),
    "misfit": _per_pixel("share of the strong peaks that the model leaves unexplained"),
}
TABLE = {
    "table_mz": _column("m/z of the apex", "float64"),
    "table_height": _column("peak height"),
    "table_area": _column("peak area, in intensity times m/z"),
    "table_snr": _column("peak height over the noise on it"),
    "table_fwhm": _column("the peak's own full width at half maximum, in m/z"),
    "table_tail": _column("size of the peak's exponential tail, over that of the instrument's shape"),
    "table_mz_error": _column("standard error of the apex"),
    "table_area_error": _column("standard error of the area"),
    "table_channel_mz": _column("m/z of the channel nearest to the apex", "float64"),
}
# Beside the cubes, a new dimension would break every program that names all those of a result.
TABLE_GROUP = Group("table", PEAK, {})
TABLE_BESIDE_CUBES = {name: replace(output, group=TABLE_GROUP, stored_only=True) for name, output in TABLE.items()}


def own_areas(settings: Settings, height: np.ndarray, fwhm: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """From the values as they are stored, so that the cubes and the table give the same."""
    area, tail_area = np.array(unit_areas(settings.shape or Shape()), np.float32)
    return height.astype(np.float32) * fwhm.astype(np.float32) * (area + (tail.astype(np.float32) - 1) * tail_area)


def is_fitted(status: np.ndarray) -> np.ndarray:
    """Where a pixel has peaks and a baseline, even if only approximate ones."""
    return np.isin(status, (Status.SOLVED, Status.NOT_CONVERGED))


def table_entries(pixel: np.ndarray, columns: Mapping[str, np.ndarray], pixels: int, length: int) -> dict[str, Entries]:
    """The rows of the table, from the `pixel` of each peak in rising order. Columns that are not given are NaN."""
    counts = np.bincount(pixel, minlength=pixels)
    if counts.max(initial=0) > length:
        raise InputError(
            f"A pixel has {counts.max():,} peaks, and the table has room for {length:,}. "
            "Give a narrower fwhm, or a higher snr."
        )
    rank = np.arange(len(pixel)) - (counts.cumsum() - counts)[pixel]
    padding = np.full(pixels, np.nan)
    unknown = Entries(pixel[:0], rank[:0], padding[:0], padding, length)
    known = {f"table_{name}": Entries(pixel, rank, values, padding, length) for name, values in columns.items()}
    return {name: known.get(name, unknown) for name in TABLE}


def as_outputs(fits: Fits, mz: np.ndarray, settings: Settings, table_length: int) -> dict[str, Any]:
    """The rows of every variable. Only a fitted baseline is expanded to its full length."""
    peaks = fits.peaks
    columns = peaks._asdict()
    columns["channel_mz"] = mz[peaks.channel]
    columns["offset"] = (peaks.mz - columns["channel_mz"]).astype(np.float32)
    columns["mz"] = columns["channel_mz"] + columns["offset"]
    columns["area"] = own_areas(settings, peaks.height, peaks.fwhm, peaks.tail)

    outputs = fits._asdict() | table_entries(peaks.pixel, columns, len(fits.status), table_length)
    empty = np.where(is_fitted(fits.status), 0, np.nan)
    for name in PEAK_CUBES:
        values = peaks.height if name == "peaks" else columns[name.removeprefix("peak_")]
        outputs[name] = Entries(peaks.pixel, peaks.channel, values, empty, len(mz))
    if settings.zero_baseline:
        outputs["baseline"] = Entries(peaks.pixel[:0], peaks.channel[:0], empty[:0], empty, len(mz))
    return outputs
