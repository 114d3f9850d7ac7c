"""The variables of a result, and how the fits of a block fill them."""

from typing import Any

import numpy as np

from daskdeconv.cube.mapping import Output
from daskdeconv.errors import InputError
from daskdeconv.model.result import Fits, Status
from daskdeconv.numerics.entries import Entries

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
}
BASELINE = Output("float32", attrs={"long_name": "baseline"})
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


def is_fitted(status: np.ndarray) -> np.ndarray:
    """Where a pixel has peaks and a baseline, even if only approximate ones."""
    return np.isin(status, (Status.SOLVED, Status.NOT_CONVERGED))


def as_outputs(fits: Fits, mz: np.ndarray, table_length: int) -> dict[str, Any]:
    """The rows of every variable. None but the baseline is expanded to its full length."""
    peaks = fits.peaks
    counts = np.bincount(peaks.pixel, minlength=len(fits.status))
    if counts.max(initial=0) > table_length:
        raise InputError(
            f"A pixel has {counts.max():,} peaks, and the table has room for {table_length:,}. "
            "Give a narrower fwhm, or a higher snr."
        )
    channel_mz = mz[peaks.channel]
    offset = (peaks.mz - channel_mz).astype(np.float32)

    empty = np.where(is_fitted(fits.status), 0, np.nan)
    cubes = {"peaks": peaks.height, "peak_offset": offset, "peak_snr": peaks.snr}
    outputs = fits._asdict()
    outputs |= {name: Entries(peaks.pixel, peaks.channel, values, empty, len(mz)) for name, values in cubes.items()}

    rank = np.arange(len(peaks.pixel)) - (counts.cumsum() - counts)[peaks.pixel]
    padding = np.full(len(counts), np.nan)
    columns = peaks._asdict() | {"channel_mz": channel_mz}
    for name in TABLE:
        outputs[name] = Entries(peaks.pixel, rank, columns[name.removeprefix("table_")], padding, table_length)
    return outputs
