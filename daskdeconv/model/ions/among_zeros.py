"""The amounts in a pixel that has no baseline. Only the ions that have a point count, and only their channels."""

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.ions.design import Form, Placed, channel_ranges, ion_columns, noise_weights
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.operators.active_set import without_baseline
from daskdeconv.model.operators.columns import Columns, without_peaks
from daskdeconv.model.operators.gram import Gram
from daskdeconv.model.operators.taking import take


@kernel
def _with_a_point(form: Form, mz: np.ndarray, channels: np.ndarray, apex: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    places = np.empty(len(channels) + 1)
    for t in range(len(channels)):
        places[t] = mz[np.uint64(channels[t])]
    places[-1] = np.inf
    present = np.empty(len(apex) + 1, np.int64)
    count = point = 0
    for j in range(len(apex)):
        low = apex[j] - form.left * fwhm[j]
        while point and places[np.uint64(point - 1)] >= low:
            point -= 1
        while places[np.uint64(point)] < low:
            point += 1
        present[np.uint64(count)] = j
        count += places[np.uint64(point)] < apex[j] + form.right * fwhm[j]
    return present[:count]


@kernel
def _side_by_side(
    start: np.ndarray, stop: np.ndarray, channels: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each range starts in a spectrum of their channels alone, and that spectrum."""
    packed = np.empty(len(start), np.int64)
    length = reached = 0
    for j in range(len(start)):
        packed[j] = length - max(reached - start[j], 0)
        length = packed[j] + stop[j] - start[j]
        reached = stop[j]
    y = np.zeros(length)
    j = 0
    for point in range(len(channels)):
        while j < len(start) and stop[j] <= channels[point]:
            j += 1
        if j < len(start) and start[j] <= channels[point]:
            y[packed[j] + channels[point] - start[j]] = values[point]
    return packed, y


@kernel
def _normal_equations(columns: Columns, y: np.ndarray, weights: np.ndarray) -> tuple[Gram, np.ndarray]:
    """Where there is no baseline, so that columns meet only where they overlap."""
    start, offset, values = columns
    k = len(start)
    first = np.empty(k, np.int64)
    diagonal = np.empty(k, np.int64)
    i = size = 0
    for j in range(k):
        while start[i] + offset[i + 1] - offset[i] <= start[j]:
            i += 1
        size += j - i + 1
        first[j] = i
        diagonal[j] = size - 1
    near = np.empty(size)
    products = np.zeros(k)
    for j in range(k):
        own = np.uint64(offset[j])
        begin = np.uint64(start[j])
        for t in range(np.uint64(offset[j + 1]) - own):
            products[j] += values[own + t] * weights[begin + t] * y[begin + t]
        for i in range(first[j], j + 1):
            other = np.uint64(offset[i] + start[j] - start[i])
            total = 0.0
            for t in range(np.uint64(offset[i + 1]) - other):
                total += values[own + t] * weights[begin + t] * values[other + t]
            near[diagonal[j] - j + i] = total
    no_state = np.zeros((k, 2))
    one_epoch = np.zeros(k, np.int64)
    return Gram(first, diagonal, near, no_state, no_state, one_epoch, one_epoch, np.empty((0, 4))), products


@kernel
def fit_among_zeros(
    form: Form,
    mz: np.ndarray,
    channels: np.ndarray,
    values: np.ndarray,
    ions: Ions,
    guesses: np.ndarray,
    error: np.ndarray,
    floor: float,
    shot: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The heights of `ions` as the pixel has them, the ranges of channels that were fitted, and the residual there."""
    present = _with_a_point(form, mz, channels, ions.mz, ions.fwhm)
    apex = take(ions.mz, present)
    fwhm = take(ions.fwhm, present)
    own_guesses = np.empty((2, len(present)), np.int64)
    for i, j in enumerate(present):
        own_guesses[0, i] = guesses[0, j]
        own_guesses[1, i] = guesses[1, j]
    ranges = channel_ranges(mz, apex, fwhm, (form.left, form.right), own_guesses)
    placed = Placed(apex, fwhm, take(ions.tail, present), ranges[0], ranges[1], np.full(len(present), floor))
    packed, y = _side_by_side(placed.start, placed.stop, channels, values)
    on_axis = ion_columns(form, mz, np.empty(0), placed)
    columns = Columns(packed, on_axis.offset, on_axis.values)
    weights = noise_weights(columns, y, placed.floor, take(error, present), shot, False)
    gram, products = _normal_equations(columns, y, weights)
    own_heights = without_baseline(gram, products)
    heights = np.zeros(len(ions.mz))
    for i, j in enumerate(present):
        heights[j] = own_heights[i]
    return heights, ranges, without_peaks(y, columns, own_heights)
