"""The data that an instrument is learned from: a window around each clear peak, on cells of a third of its width."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.instrument.first_look import Prominent
from daskdeconv.model.peaks.rules import MINOR
from daskdeconv.numerics.point_lists import ranges

CELLS_PER_FWHM = 3
_EDGES = np.arange(-4 * CELLS_PER_FWHM, 6 * CELLS_PER_FWHM + 1) / CELLS_PER_FWHM  # in FWHM. Tails are on the right.
_ORDER = np.array([0, -1, 1, -2, 2, -3, 3])  # a peak, the neighbours that are fitted with it, and the next two
_CLEARANCE = 1.5  # in its FWHM, from a peak that is not fitted


class Windows(NamedTuple):
    """A row for each window. Offsets count in the first guess at its peak's width, and values in its prominence."""

    mz: np.ndarray
    fwhm: np.ndarray
    height: np.ndarray  # the prominence, over the highest value of its spectrum
    level: np.ndarray  # of the noise in one channel
    mean_level: np.ndarray  # of its spectrum
    offset: np.ndarray  # (windows, cells): the mean over the channels of a cell
    blur: np.ndarray  # their standard deviation
    channels: np.ndarray  # their number
    y: np.ndarray  # their mean value, over the lowest cell
    peak_offset: np.ndarray  # (windows, peaks): its own peak, then the neighbours. NaN if there is none.
    peak_height: np.ndarray


def _neighbours(peaks: Prominent, own: np.ndarray) -> np.ndarray:
    """For each `own` peak, the indices of the peaks in `_ORDER` among those that are not minor. -1 if there is none."""
    found = np.full((len(own), len(_ORDER)), -1)
    for row, j in enumerate(own):
        major = np.flatnonzero(peaks.prominence > MINOR * peaks.prominence[j])
        found[row] = np.r_[major, np.full(len(_ORDER), -1)][np.searchsorted(major, j) + _ORDER]
    return found


def cut_windows(mz: np.ndarray, y: np.ndarray, level: np.ndarray, peaks: Prominent, own: np.ndarray) -> Windows:
    """The windows of the `own` among the rising `peaks` of one spectrum. A channel that is NaN in `y` is left out."""
    apex, fwhm, prominence = (column[own, np.newaxis] for column in (peaks.mz, peaks.fwhm, peaks.prominence))
    around = _neighbours(peaks, own)
    apexes = np.where(around >= 0, (peaks.mz[around] - apex) / fwhm, np.nan)
    clearance = _CLEARANCE * peaks.fwhm[around] / fwhm
    low = np.fmax(apexes[:, [-2]] + clearance[:, [-2]], _EDGES[0]).clip(max=-1)
    high = np.fmin(apexes[:, [-1]] - clearance[:, [-1]], _EDGES[-1]).clip(min=1)
    edges = np.searchsorted(mz, apex + fwhm * _EDGES.clip(low, high))

    window, cell = np.indices((len(own), len(_EDGES) - 1)).reshape(2, -1).repeat(np.diff(edges).ravel(), axis=1)
    channel = ranges(edges[:, 0], edges[:, -1])
    measured = np.isfinite(y[channel])

    def summed(values: np.ndarray) -> np.ndarray:
        place = window * (len(_EDGES) - 1) + cell
        return np.bincount(place[measured], values[measured], len(own) * (len(_EDGES) - 1)).reshape(len(own), -1)

    offsets = (mz[channel] - apex[window, 0]) / fwhm[window, 0]
    channels = summed(np.ones(len(channel)))
    offset, square, mean = (summed(values) / np.maximum(channels, 1) for values in (offsets, offsets**2, y[channel]))
    lowest = np.min(mean, axis=1, where=channels > 0, initial=np.nanmax(y), keepdims=True)
    is_near = (apexes > 2 * _EDGES[0]) & (apexes < _EDGES[-1] + 2 * clearance)
    return Windows(
        mz=apex[:, 0],
        fwhm=fwhm[:, 0],
        height=prominence[:, 0] / np.nanmax(np.abs(y)),
        level=(np.interp(apex, mz, level) / prominence)[:, 0],
        mean_level=level.mean() / prominence[:, 0],
        offset=offset,
        blur=np.sqrt(np.maximum(square - offset**2, 0)),
        channels=channels,
        y=(mean - lowest) / prominence,
        peak_offset=np.where(is_near, apexes, np.nan)[:, :-2],
        peak_height=(np.maximum(peaks.top[around] - lowest, peaks.prominence[around]) / prominence)[:, :-2],
    )
