"""The matrices of the fit of one pixel: its cells, the columns of its ions, and their weights."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.operators.columns import Columns
from daskdeconv.model.shapes import NODES_PER_FWHM, reach, shape_values, tail_values
from daskdeconv.settings import Shape

_NARROW_CELL = 1 / 2.6  # in widths, at most
_WIDE_CELL = 2.0
_NEGLIGIBLE = 1e-4  # of the height: where an ion is cut off. No instrument's shape is known so well.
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
    notable = offsets[np.abs(table).max(axis=1) > _NEGLIGIBLE]
    return Form(table, -offsets[0] * NODES_PER_FWHM, float(-notable[0]), float(notable[-1]))


@inlined
def _channel_from(mz: np.ndarray, place: float, guess: int) -> int:
    """As `np.searchsorted(mz, place)`, but quick if the `guess` is close."""
    while guess < len(mz) and mz[np.uint64(guess)] < place:
        guess += 1
    while guess > 0 and mz[np.uint64(guess - 1)] >= place:
        guess -= 1
    return guess


@kernel
def channel_ranges(
    mz: np.ndarray, apex: np.ndarray, fwhm: np.ndarray, sides: tuple[float, float], guesses: np.ndarray
) -> np.ndarray:
    """The start and the stop of the channels within some widths on both `sides` of each apex. They never fall."""
    found = np.empty((2, len(apex)), np.int64)
    start = len(mz) - 1
    for j in range(len(apex) - 1, -1, -1):
        found[0, j] = start = min(start, _channel_from(mz, apex[j] - sides[0] * fwhm[j], guesses[0, j]))
    stop = 0
    for j in range(len(apex)):
        found[1, j] = stop = max(stop, _channel_from(mz, apex[j] + sides[1] * fwhm[j], guesses[1, j]), found[0, j] + 1)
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
