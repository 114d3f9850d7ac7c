"""The few bins that a group of peaks is fitted on, copied out of the spectrum and padded to whole `Lanes`."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, inner
from daskdeconv.model.lanes import LANES, clipped, inverse_root, load, numbers, prefetch, read, repeated, store, totals
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.noise import Noise
from daskdeconv.model.peaks.templates import Templates, look_up

MAX_BINS = 256
MZ, BLUR, TARGET, ROOT_WEIGHT = range(4)  # the rows of `Window.bins`
_PLACES = np.arange(float(LANES))[np.newaxis]


class Window(NamedTuple):
    mz: np.ndarray
    bins: np.ndarray  # The target is what the baseline and all other peaks leave. The padding has no weight.
    offset_precision: float  # its prior's, and the weights of the bins
    is_row: bool  # whether the group is in a long run of overlapping peaks


@inlined
def cut_window(bins: Bins, noise: Noise, residual: np.ndarray, start: int, stop: int, room: np.ndarray) -> float:
    """Copy some bins into `room`. Returns the sum of their weights."""
    weights = repeated(0.0)
    for t in range(0, stop - start, LANES):
        floor = read(noise.floor, start + t)
        is_inside = clipped(float(stop - start - t) - load(_PLACES, 0, 0), 0.0, 1.0)
        root_weight = is_inside * inverse_root(floor * floor + read(noise.excess, start + t) + (1.0 - is_inside))
        store(room, MZ, t, read(bins.mz, start + t))
        store(room, BLUR, t, read(bins.blur, start + t))
        store(room, TARGET, t, read(residual, start + t))
        store(room, ROOT_WEIGHT, t, root_weight)
        weights += root_weight * root_weight
    return numbers(totals(weights, weights, weights, weights))[0]


@inner
def add_to_target(templates: Templates, window: Window, peaks: np.ndarray, sign: float) -> None:
    bins = window.bins
    for j in range(len(peaks)):
        apex = peaks[j]["mz"]
        height = sign * peaks[j]["height"]
        extra_tail = peaks[j]["extra_tail"]
        narrowness = 1 / peaks[j]["fwhm"]
        for t in range(0, len(window.mz), LANES):
            offset = (load(bins, MZ, t) - apex) * narrowness
            value = look_up(templates, offset, load(bins, BLUR, t) * narrowness**2, extra_tail)[0]
            store(bins, TARGET, t, load(bins, TARGET, t) + height * value)


@inlined
def look_ahead(bins: Bins, noise: Noise, residual: np.ndarray, response: np.ndarray, t: int) -> None:
    """On a long axis, waiting for the bins of a group would take as long as its fit."""
    for array in (bins.size, bins.fwhm, bins.per_fwhm, noise.signal, response):
        prefetch(array, t)
    for array in (bins.mz, bins.blur, noise.floor, noise.excess, residual):
        for near in (t - 8, t, t + 8, t + 16):
            prefetch(array, near)
