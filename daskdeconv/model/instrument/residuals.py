"""What the fit leaves around its clear peaks, on cells that count in each peak's own width."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.fit.solver import Solution
from daskdeconv.model.shapes import render_peaks, tail_values
from daskdeconv.settings import Settings, Shape

CELL = 0.125  # in FWHM
EDGES = np.arange(-4, 6 + CELL / 2, CELL)
OFFSETS = EDGES[1:] - CELL / 2
_MINOR = 0.2  # the share of a neighbour's height below which a peak may be no more than that neighbour's tail


class Surroundings(NamedTuple):
    """For each clear peak. The last four are (peaks, cells), and all but the first of them are sums over channels."""

    peaks: np.ndarray
    alone: np.ndarray  # whether it has no neighbour within two widths but minor ones
    level: np.ndarray  # of the noise in its spectrum
    floor: np.ndarray  # of the noise in one channel
    channels: np.ndarray
    signal: np.ndarray
    residual: np.ndarray
    departure: np.ndarray  # from the instrument's shape: the residual with its own tail and minor neighbours put back

    def only(self, chosen: np.ndarray) -> "Surroundings":
        return Surroundings(*(column[chosen] for column in self))


def _highest_neighbour(peaks: np.ndarray, widths: np.ndarray, left: float, right: float) -> np.ndarray:
    """For each peak, the height of the highest other one within so many of that one's `widths`."""
    highest = np.zeros(len(peaks))
    for apart in range(1, 8):
        gap = peaks["mz"][apart:] - peaks["mz"][:-apart]
        from_below = peaks["height"][:-apart] * (gap < right * widths[:-apart])
        from_above = peaks["height"][apart:] * (gap < left * widths[apart:])
        highest[apart:] = np.maximum(highest[apart:], from_below)
        highest[:-apart] = np.maximum(highest[:-apart], from_above)
    return highest


def surroundings(
    mz: np.ndarray, y: np.ndarray, floor: np.ndarray, solution: Solution, settings: Settings, least_snr: float
) -> Surroundings:
    """`y` is a spectrum less its baseline, and `floor` its noise, at least in the channels around its peaks."""
    peaks = solution.peaks
    # A hump has no tail to match its width. If it claimed the peaks that far around, it could outvote them.
    tail_units = peaks["fwhm"] * np.minimum(2 * np.exp(-peaks["stretch"]), 1)
    minor = peaks["height"] < _MINOR * _highest_neighbour(peaks, tail_units, -EDGES[0], EDGES[-1])
    is_clear = ~minor & (peaks["snr"] >= least_snr)
    clear = peaks[is_clear]
    alone = _highest_neighbour(peaks, peaks["fwhm"], 2, 2) < _MINOR * peaks["height"]
    edges = np.searchsorted(mz, clear["mz"][:, np.newaxis] + clear["fwhm"][:, np.newaxis] * EDGES)
    measured = np.isfinite(y)

    def render(some: np.ndarray) -> np.ndarray:
        return render_peaks(settings, mz, some["mz"], some["height"], some["fwhm"], 1 + some["extra_tail"])

    def in_cells(values: np.ndarray) -> np.ndarray:
        return np.diff(np.r_[0, np.cumsum(np.where(measured, values, 0))][edges])

    major_signal = render(peaks[~minor])
    signal = major_signal + render(peaks[minor])
    channels = in_cells(measured)
    own_tail = np.outer(clear["height"] * clear["extra_tail"], tail_values(settings.shape or Shape(), OFFSETS))
    return Surroundings(
        peaks=clear,
        alone=alone[is_clear],
        level=np.full(len(clear), solution.level),
        floor=np.interp(clear["mz"], mz, floor),
        channels=channels,
        signal=in_cells(signal),
        residual=in_cells(y - signal),
        departure=in_cells(y - major_signal) + channels * own_tail,
    )
