"""The matrices of the fit of one pixel: its cells, the columns of its ions, and their weights."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.operators.columns import Columns
from daskdeconv.model.operators.gram import Gram
from daskdeconv.model.shapes import NODES_PER_FWHM, reach, shape_values, tail_values
from daskdeconv.settings import Shape

_NARROW_CELL = 1 / 2.6  # in widths, at most
_WIDE_CELL = 2.0
_WING_ERROR = 0.02  # the variance of the shape's error in its wings, over that at its apex


class Form(NamedTuple):
    """The shape and its tail at even steps, with zeros at both ends."""

    table: np.ndarray  # (nodes, 2)
    apex: float  # the node at offset 0
    left: float  # the reach, in widths
    right: float


class Placed(NamedTuple):
    """The ions as one pixel has them."""

    apex: np.ndarray
    fwhm: np.ndarray
    tail: np.ndarray
    start: np.ndarray  # the channels or cells that each reaches. They never fall, as the solver needs.
    stop: np.ndarray
    floor: np.ndarray  # of the noise


class Cells(NamedTuple):
    place: np.ndarray  # the mean number of their channels
    mz: np.ndarray
    spread: np.ndarray  # the standard deviation of their channels' m/z
    mean: np.ndarray
    size: np.ndarray


@lru_cache(8)
def form_of(shape: Shape) -> Form:
    left, right = reach(shape)
    offsets = np.arange(-int(left * NODES_PER_FWHM) - 2, int(right * NODES_PER_FWHM) + 4) / NODES_PER_FWHM
    table = np.column_stack([shape_values(shape, offsets), tail_values(shape, offsets)])
    return Form(table, -offsets[0] * NODES_PER_FWHM, float(left), float(right))


@kernel
def channels_from(mz: np.ndarray, places: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """As `np.searchsorted(mz, places)`, but quick if the `guesses` are close."""
    found = np.empty(len(places), np.int64)
    for j in range(len(places)):
        channel = guesses[j]
        while channel < len(mz) and mz[channel] < places[j]:
            channel += 1
        while channel > 0 and mz[channel - 1] >= places[j]:
            channel -= 1
        found[j] = channel
    return found


@inlined
def _shape_at(table: np.ndarray, at: float, extra_tail: float) -> float:
    at = min(max(at, 0.0), len(table) - 2.0)
    node = np.uint64(np.int64(at))
    below = table[node, 0] + extra_tail * table[node, 1]
    above = table[node + np.uint64(1), 0] + extra_tail * table[node + np.uint64(1), 1]
    return below + (at - np.int64(at)) * (above - below)


@kernel
def ion_columns(form: Form, mz: np.ndarray, spread: np.ndarray, placed: Placed) -> Columns:
    """Each ion with a height of 1, on channels or else on cells, whose channels have a `spread` about their `mz`."""
    apex, fwhm, tail, start, stop, _ = placed
    offset = np.zeros(len(start) + 1, np.int64)
    for j in range(len(start)):
        offset[j + 1] = offset[j] + stop[j] - start[j]
    values = np.empty(offset[-1])
    table = form.table
    for j in range(len(start)):
        scale = NODES_PER_FWHM / fwhm[j]
        first = np.uint64(start[j])
        own = np.uint64(offset[j])
        for t in range(np.uint64(stop[j] - start[j])):
            at = (mz[first + t] - apex[j]) * scale + form.apex
            if len(spread):  # Gauss's rule of two points
                away = spread[first + t] * scale
                values[own + t] = (
                    _shape_at(table, at - away, tail[j] - 1) + _shape_at(table, at + away, tail[j] - 1)
                ) / 2
            else:
                values[own + t] = _shape_at(table, at, tail[j] - 1)
    return Columns(start, offset, values)


@kernel
def cell_edges(widths: np.ndarray, core_start: np.ndarray, core_stop: np.ndarray, edges: np.ndarray) -> int:
    """Write the first channel of each cell, and count them. The outer channels are cells, to be pinned."""
    last = len(widths) - 1
    count = start = 1
    core = edges[0] = 0
    while start < last:
        edges[count] = start
        count += 1
        while core < len(core_start) and core_stop[core] <= start:
            core += 1
        limit = min(core_start[core], last) if core < len(core_start) else last
        if start < limit:
            start = min(start + int(_WIDE_CELL * widths[start]) + 1, limit)
        else:
            start += max(int(_NARROW_CELL * widths[start]), 1)
    edges[count] = last
    edges[count + 1] = last + 1
    return count + 1


@kernel
def cell_means(mz: np.ndarray, values: np.ndarray, edges: np.ndarray) -> Cells:
    columns = np.empty((5, len(edges) - 1))
    for cell in range(len(edges) - 1):
        first = edges[cell]
        last = edges[cell + 1] - 1
        size = last + 1.0 - first
        total = 0.0
        for channel in range(np.uint64(first), np.uint64(last + 1)):
            total += values[channel]
        columns[0, cell] = (first + last) / 2
        columns[1, cell] = (mz[first] + mz[last]) / 2
        columns[2, cell] = (mz[last] - mz[first]) * np.sqrt((size + 1) / (12 * max(size - 1, 1.0)))
        columns[3, cell] = total / size
        columns[4, cell] = size
    return Cells(columns[0], columns[1], columns[2], columns[3], columns[4])


@kernel
def noise_weights(
    columns: Columns, y: np.ndarray, floor: np.ndarray, error: np.ndarray, shot: float, has_baseline: bool
) -> np.ndarray:
    """The floor's variance over the whole, from a rough height of each ion, given the `floor` and `error` of each."""
    start, offset, values = columns
    variance = np.ones(len(y))
    for j in range(len(start)):
        first = np.uint64(start[j])
        own = np.uint64(offset[j])
        length = np.uint64(offset[j + 1]) - own
        lowest = np.inf
        product = cubes = fourths = 0.0
        for t in range(length):
            cube = values[own + t] ** 3  # which leaves out the neighbours
            lowest = min(lowest, y[first + t])
            product += cube * y[first + t]
            cubes += cube
            fourths += cube * values[own + t]
        base = lowest + floor[j] if has_baseline else 0.0
        height = max(product - base * cubes, 0.0) / (fourths + 1e-3) / floor[j]
        misfit = error[j] * height**2
        for t in range(length):
            variance[first + t] += (shot * height + misfit) * abs(values[own + t]) + _WING_ERROR * misfit
    for t in range(len(y)):
        variance[t] = 1 / variance[t]
    return variance


@kernel
def side_by_side(
    start: np.ndarray, stop: np.ndarray, channels: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ions that have a point, and where each starts in a spectrum of their channels alone, and that spectrum."""
    present = np.empty(len(start), np.int64)
    packed = np.empty(len(start), np.int64)
    points = np.empty(len(start), np.int64)
    count = point = length = reached = 0
    for j in range(len(start)):
        while point < len(channels) and channels[point] < start[j]:
            point += 1
        if point < len(channels) and channels[point] < stop[j]:
            present[count] = j
            points[count] = point
            packed[count] = length - max(reached - start[j], 0)
            length = packed[count] + stop[j] - start[j]
            reached = stop[j]
            count += 1
    y = np.zeros(length)
    for i in range(count):
        point = points[i]
        while point < len(channels) and channels[point] < stop[present[i]]:
            y[packed[i] + channels[point] - start[present[i]]] = values[point]
            point += 1
    return present[:count], packed[:count], y


@kernel
def normal_equations(columns: Columns, y: np.ndarray, weights: np.ndarray) -> tuple[Gram, np.ndarray]:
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
