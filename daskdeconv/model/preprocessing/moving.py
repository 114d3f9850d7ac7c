"""Profile spectra with their mass errors taken out, by interpolation."""

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.numerics.point_lists import PointList, PointLists, Rows, union_of_ranges
from daskdeconv.numerics.shifts import Shifts

_REACH = 2  # of the interpolation, in channels


@kernel
def _interpolate(spectrum: np.ndarray, mz: np.ndarray, wanted: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Catmull-Rom interpolation, which keeps peak heights better than straight lines do.

    Each `wanted` m/z lies about as far from its one of `channels` as the one before it. Beyond the axis the spectrum
    equals its end. Beside a missing value it takes the nearest channel, so that gaps do not grow.
    """
    values = np.empty(len(wanted))
    last = len(mz) - 1
    lag = 0
    for i in range(len(wanted)):
        left = min(max(channels[i] + lag, 0), last)
        while left < last and mz[left + 1] <= wanted[i]:
            left += 1
        while left > 0 and mz[left] > wanted[i]:
            left -= 1
        lag = left - channels[i]
        along = max(wanted[i] - mz[left], 0.0) / (mz[left + 1] - mz[left]) if left < last else 0.0
        a = spectrum[max(left - 1, 0)]
        b = spectrum[left]
        c = spectrum[min(left + 1, last)]
        d = spectrum[min(left + 2, last)]
        values[i] = b + along / 2 * (c - a + along * (2 * a - 5 * b + 4 * c - d + along * (3 * (b - c) + d - a)))
        if not np.isfinite(values[i]):
            values[i] = b if along < 0.5 else c
    return values


def _moved_points(
    points: PointList, zeros: np.ndarray, mz: np.ndarray, new_mz: np.ndarray, knots: np.ndarray, offsets: np.ndarray
) -> PointList:
    """At only the channels that the points can reach. `zeros` is a spectrum to work in, and is left as it was."""
    channels, values = points
    bounds = mz.take([channels - _REACH, channels + _REACH], mode="clip")
    starts, stops = np.searchsorted(new_mz, bounds - np.interp(bounds, knots, offsets))
    starts[channels == 0] = 0
    stops[channels == len(mz) - 1] = len(new_mz)
    reached = union_of_ranges(starts - 1, stops + 1, len(new_mz)).astype(np.intp)
    zeros[channels] = values
    moved = _interpolate(zeros, mz, new_mz[reached] + np.interp(new_mz[reached], knots, offsets), reached)
    zeros[channels] = 0
    return reached, moved


def without_shifts(spectra: Rows, shifts: Shifts, mz: np.ndarray, new_mz: np.ndarray) -> Rows:
    """Spectra of floats on the axis `mz`, as they would have been measured on `new_mz` with no error."""
    mz = np.require(mz, np.float64, ["C", "W"])
    if isinstance(spectra, PointLists):
        zeros = np.zeros(len(mz))
        rows = [
            _moved_points(points, zeros, mz, new_mz, shifts.knots, offsets) if is_measured else None
            for points, offsets, is_measured in zip(spectra.lists(), shifts.offsets, spectra.measured, strict=True)
        ]
        return PointLists.of_rows(rows, len(new_mz), spectra.value.dtype)
    moved = np.empty((len(spectra), len(new_mz)), spectra.dtype)
    channels = np.arange(len(new_mz))
    for row, offsets in enumerate(shifts.offsets):
        wanted = new_mz + np.interp(new_mz, shifts.knots, offsets)
        moved[row] = _interpolate(spectra[row].astype(np.float64), mz, wanted, channels)
    return moved
