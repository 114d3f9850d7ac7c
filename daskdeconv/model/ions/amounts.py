"""The amounts of given ions in each pixel, fitted jointly with its baseline and with the noise's weights.

The model is moved to the spectrum, which stays as it was measured. Under a baseline the channels are averaged into
cells, narrow on the ions and wide between them. Without one, only the channels under ions that have a point count.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.ions.drift import Drift
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.ions.pixels import Pixels, Spectrum
from daskdeconv.model.limits import channel_spacing
from daskdeconv.model.operators.active_set import CONVERGED, stage_two, without_baseline
from daskdeconv.model.operators.baseline import Walk, make_filter, smooth
from daskdeconv.model.operators.columns import Columns, without_peaks
from daskdeconv.model.operators.gram import Gram, make_gram
from daskdeconv.model.operators.reductions import largest
from daskdeconv.model.shapes import NODES_PER_FWHM, fwhm_at, reach, shape_values, tail_values
from daskdeconv.numerics.point_lists import union_of_ranges
from daskdeconv.settings import Shape

_NARROW_CELL = 1 / 2.6  # in widths, at most
_WIDE_CELL = 2.0
_CORE = 1.5  # in widths: how far from an apex the cells are narrow
_WING_ERROR = 0.02  # the variance of the shape's error in its wings, over that at its apex
_MIN_PIN_CHANNELS = 7
_ON_CHANNELS = np.empty(0)


class Form(NamedTuple):
    """The shape and its tail at even steps, with zeros at both ends."""

    table: np.ndarray  # (nodes, 2)
    apex: float  # the node at offset 0
    left: float  # the reach, in widths
    right: float


class _Placed(NamedTuple):
    """The ions as one pixel has them."""

    apex: np.ndarray
    fwhm: np.ndarray
    tail: np.ndarray
    start: np.ndarray  # the channels or cells that each reaches. They never fall, as the solver needs.
    stop: np.ndarray
    floor: np.ndarray  # of the noise


class _Cells(NamedTuple):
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
def _channels_from(mz: np.ndarray, places: np.ndarray, guesses: np.ndarray) -> np.ndarray:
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
def _columns(form: Form, mz: np.ndarray, spread: np.ndarray, placed: _Placed) -> Columns:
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
def _cell_edges(widths: np.ndarray, core_start: np.ndarray, core_stop: np.ndarray, edges: np.ndarray) -> int:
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
def _cells(mz: np.ndarray, values: np.ndarray, edges: np.ndarray) -> _Cells:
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
    return _Cells(columns[0], columns[1], columns[2], columns[3], columns[4])


@kernel
def _weights(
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
def _side_by_side(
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


class AmountFit:
    """The fit of one list of ions in some pixels. An amount is the height that the ion would have at its own width."""

    def __init__(self, pixels: Pixels, drift: Drift, ions: Ions) -> None:
        mz = pixels.mz
        settings = pixels.settings
        self.pixels = pixels
        self.drift = drift
        self.ions = ions
        self.form = form_of(settings.shape or Shape())
        self.shot = float(settings.shot_noise or 0)
        self.outer = np.searchsorted(mz, ions.mz + np.outer([-self.form.left, self.form.right], ions.fwhm))
        # The error of the shape is smooth, so it does not average out over the channels of a peak.
        channels_wide = (self.outer[1] - self.outer[0]) / (self.form.left + self.form.right)
        self.error = (settings.shape_error or 0) ** 2 * channels_wide
        if not settings.zero_baseline:
            self.core = np.searchsorted(mz, ions.mz + np.outer([-_CORE, _CORE], ions.fwhm))
            self.widths = fwhm_at(settings, mz) / channel_spacing(mz)
            self.edges = np.empty(len(mz) + 1, np.int64)
            usual = np.median(self.widths[:: len(mz) // 1000 + 1])
            self.wander = (usual / self.widths) ** (2 * settings.order) / settings.mu

    def amounts(self) -> np.ndarray:
        """As (pixels, ions). It is NaN where an ion has drifted off the axis, or the fit does not converge."""
        amounts = np.zeros((len(self.pixels), len(self.ions.mz)), np.float32)
        for row in range(len(amounts) * bool(amounts.size)):
            amounts[row] = self.solve(row)[0]
        return amounts

    def apexes(self, row: int) -> np.ndarray:
        shifts = self.drift.shifts
        return self.ions.mz + np.interp(self.ions.mz, shifts.knots, shifts.offsets[row])

    def solve(self, row: int, *, with_residual: bool = False) -> tuple[np.ndarray, Spectrum | None]:
        """The amounts in one pixel, and if wanted what the model leaves of its spectrum under the ions."""
        pixels = self.pixels
        apex = self.apexes(row)
        fwhm = self.ions.fwhm * self.drift.swell[row]
        start, stop = self._ranges(apex - self.form.left * fwhm, apex + self.form.right * fwhm, self.outer)
        floor = np.interp(self.ions.mz, pixels.noise_knots, pixels.noise[row])
        placed = _Placed(apex, fwhm, self.ions.tail, start, stop, floor)
        solver = self._without_baseline if pixels.settings.zero_baseline else self._with_baseline
        heights, residual = solver(pixels.spectra[row], placed, with_residual)
        heights[(apex + fwhm / 2 < pixels.mz[0]) | (apex - fwhm / 2 > pixels.mz[-1])] = np.nan
        return heights * self.drift.swell[row], residual

    def _ranges(self, low: np.ndarray, high: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mz = self.pixels.mz
        start = np.minimum(_channels_from(mz, low, guesses[0]), len(mz) - 1)
        stop = np.maximum(_channels_from(mz, high, guesses[1]), start + 1)
        return np.minimum.accumulate(start[::-1])[::-1].copy(), np.maximum.accumulate(stop)

    def _without_baseline(
        self, spectrum: Spectrum, placed: _Placed, with_residual: bool
    ) -> tuple[np.ndarray, Spectrum | None]:
        present, packed, y = _side_by_side(placed.start, placed.stop, spectrum.channels, spectrum.values)
        some = _Placed(*(column[present] for column in placed))
        columns = _columns(self.form, self.pixels.mz, _ON_CHANNELS, some)._replace(start=packed)
        weights = _weights(columns, y, some.floor, self.error[present], self.shot, False)
        heights = np.zeros(len(placed.apex))
        heights[present] = without_baseline(*_normal_equations(columns, y, weights))
        if not with_residual:
            return heights, None
        channels = union_of_ranges(some.start, some.stop, len(self.pixels.mz)).astype(np.int32)
        return heights, Spectrum(channels, without_peaks(y, columns, heights[present]).astype(np.float32))

    def _ends(self, values: np.ndarray) -> np.ndarray:
        """Where a pinned baseline is held. A free one starts from there, which costs it no precision."""
        boundary = self.pixels.settings.boundary
        if not isinstance(boundary, str):
            return np.array(boundary)
        if boundary == "free":
            return np.full(2, values[0], float)
        first, last = np.maximum(_MIN_PIN_CHANNELS, 1.02 * self.widths[[0, -1]]).astype(int)
        return np.array([np.median(values[:first]), np.median(values[-last:])], float)

    def _walk(self, first: np.ndarray, places: np.ndarray) -> Walk:
        settings = self.pixels.settings
        steps = np.ones(len(places))
        steps[:-1] = places[1:] - places[:-1]
        spans = steps.copy()
        if settings.order == 2:
            spans[:-1] = (steps[:-1] + steps[1:]) / 2
        return Walk(steps, spans * self.wander[first], settings.order, settings.boundary != "free")

    def _with_baseline(
        self, spectrum: Spectrum, placed: _Placed, with_residual: bool
    ) -> tuple[np.ndarray, Spectrum | None]:
        channels, values, measured = spectrum
        core = self._ranges(placed.apex - _CORE * placed.fwhm, placed.apex + _CORE * placed.fwhm, self.core)
        edges = self.edges[: _cell_edges(self.widths, *core, self.edges) + 1]
        if measured is not None:  # so that a cell is either all measured or all gap
            edges = np.union1d(edges, np.flatnonzero(np.diff(measured)) + 1)
        cells = _cells(self.pixels.mz, values, edges)
        on_cells = placed._replace(
            start=edges.searchsorted(placed.start, "right") - 1, stop=edges.searchsorted(placed.stop)
        )
        columns = _columns(self.form, cells.mz, cells.spread, on_cells)
        weights = _weights(columns, cells.mean, placed.floor, self.error, self.shot, True)
        weights *= cells.size if measured is None else cells.size * measured[edges[:-1]]

        low, high = self._ends(values)
        line = low + cells.place * ((high - low) / (len(values) - 1))
        y = cells.mean - line
        scale = max(largest(y, True), 1e-300)
        y /= scale
        walk = self._walk(edges[:-1], cells.place)
        filter = make_filter(walk, weights)
        heights, _, violation = stage_two(filter, y, columns, make_gram(filter, columns))
        if violation > CONVERGED:
            heights[:] = np.nan
        if not with_residual:
            return scale * heights, None
        baseline = line + scale * smooth(walk, weights, without_peaks(y, columns, heights))
        on_channels = _columns(self.form, self.pixels.mz, _ON_CHANNELS, placed)
        residual = without_peaks(values - np.interp(channels, cells.place, baseline), on_channels, scale * heights)
        if measured is not None:
            residual *= measured
        return scale * heights, Spectrum(channels, residual.astype(np.float32))
