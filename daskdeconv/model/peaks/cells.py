"""The baseline, on cells of several bins. It is smooth, so they say as much about it at a fraction of the cost."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.operators.baseline import Walk
from daskdeconv.model.operators.columns import Columns
from daskdeconv.model.peaks.bins import Bins

_CELL = 2.0  # in FWHM: a seventh of the shortest wave that the default baseline follows


class Smoothness(NamedTuple):
    """What is asked of the baseline."""

    step_variance: np.ndarray  # per bin: one over mu
    order: int  # 0 if there is no baseline
    pinned: bool
    noise_left: float  # the share of white noise, on the scale of a peak, that it does not follow


class Cells(NamedTuple):
    edges: np.ndarray  # in bins
    place: np.ndarray  # the weighted mean of the channel numbers
    y: np.ndarray
    weights: np.ndarray
    walk: Walk


@kernel
def condense(bins: Bins, smoothness: Smoothness, y: np.ndarray, weights: np.ndarray, apart: np.ndarray) -> Cells:
    """Weighted means of `y`. The bins in each rising range of `apart` stay cells of their own, as do the outer two."""
    n = len(y)
    edges = np.empty(n + 1, np.int64)
    places = np.empty(n)
    means = np.empty(n)
    totals = np.empty(n)
    count = start = following = 0
    while start < n:
        while following < len(apart) and apart[following, 1] <= start:
            following += 1
        limit = min(apart[following, 0], n - 1) if following < len(apart) else n - 1
        stop = max(min(start + int(_CELL * bins.per_fwhm[start]), limit if start else 0), start + 1)
        total = 1e-300
        moment = 1e-300 * bins.place[start]
        value = 0.0
        for t in range(np.uint64(start), np.uint64(stop)):
            total += weights[t]
            moment += weights[t] * bins.place[t]
            value += weights[t] * y[t]
        edges[count] = start
        places[count] = moment
        means[count] = value
        totals[count] = total
        count += 1
        start = stop
    edges[count] = n
    for cell in range(count):
        places[cell] /= totals[cell]
        means[cell] /= totals[cell]
        totals[cell] = totals[cell] if totals[cell] > 1e-200 else 0.0

    steps = np.ones(count)
    step_variance = np.empty(count)
    for cell in range(count - 1):
        steps[cell] = places[cell + 1] - places[cell]
    for cell in range(count):
        span = (steps[cell] + steps[min(cell + smoothness.order - 1, count - 1)]) / 2
        step_variance[cell] = span * smoothness.step_variance[edges[cell]]
    walk = Walk(steps, step_variance, smoothness.order, smoothness.pinned)
    return Cells(edges[: count + 1], places[:count], means[:count], totals[:count], walk)


@kernel
def condense_columns(cells: Cells, weights: np.ndarray, columns: Columns) -> Columns:
    """The same means of `columns`, padded so that none starts or stops before the one before."""
    k = len(columns.start)
    start = np.empty(k, np.int64)
    offset = np.zeros(k + 1, np.int64)
    cell = len(cells.y) - 1
    for j in range(k - 1, -1, -1):
        while cells.edges[cell] > columns.start[j]:
            cell -= 1
        start[j] = cell
    for j in range(k):
        while cells.edges[cell] < columns.start[j] + columns.offset[j + 1] - columns.offset[j]:
            cell += 1
        offset[j + 1] = offset[j] + cell - start[j]
    values = np.empty(offset[k])
    for j in range(k):
        first = columns.start[j]
        shift = columns.offset[j] - first
        stop = columns.offset[j + 1] - shift
        for at in range(offset[j], offset[j + 1]):
            cell = start[j] + at - offset[j]
            total = 0.0
            for t in range(max(cells.edges[cell], first), min(cells.edges[cell + 1], stop)):
                total += weights[np.uint64(t)] * columns.values[np.uint64(t + shift)]
            values[at] = total / (cells.weights[cell] + 1e-300)
    return Columns(start, offset, values)


@kernel
def join(places: np.ndarray, means: np.ndarray, lowest: float, at: np.ndarray, joined: np.ndarray) -> None:
    """A curve with these `means` over the cells, at the rising places `at`, which begin and end where `places` do.

    It is made of parabolas, since the corners of straight lines would pass for peaks in a mean of many spectra.
    """
    count = len(places)
    slopes = np.empty(count - 1)
    for cell in range(count - 1):
        slopes[cell] = (means[cell + 1] - means[cell]) / (places[cell + 1] - places[cell])
    bends = np.zeros(count)  # half the second derivative
    values = np.empty(count)
    for cell in range(1, count - 1):
        span = places[cell + 1] - places[cell - 1]
        bends[cell] = (slopes[cell] - slopes[cell - 1]) / span
        values[cell] = means[cell] - bends[cell] * span**2 / 48
    values[0] = means[0]
    values[-1] = means[-1]
    for cell in range(count - 1):
        slopes[cell] = (values[cell + 1] - values[cell]) / (places[cell + 1] - places[cell])
    t = np.uint64(0)
    for cell in range(count - 1):
        first = places[cell]
        last = places[cell + 1]
        value = values[cell]
        slope = slopes[cell]
        bend = (bends[cell] + bends[cell + 1]) / 2
        while t < np.uint64(len(at) - 1) and at[t] < last:
            joined[t] = max(value + (at[t] - first) * (slope + bend * (at[t] - last)), lowest)
            t += np.uint64(1)
    joined[-1] = max(values[-1], lowest)


@kernel
def pass_over_peaks(bins: Bins, y: np.ndarray, floor: np.ndarray, weights: np.ndarray) -> None:
    """For a first baseline, take the weight from bins that stand high above a morphological opening of `y`."""
    edges = bins.blocks
    blocks = len(edges) - 1
    lows = np.full(blocks + 4, np.inf)
    for block in range(blocks):
        low = np.inf
        for t in range(np.uint64(edges[block]), np.uint64(edges[block + 1])):
            low = min(low, y[t] if weights[t] > 0 else np.inf)
        lows[block + 2] = low
    opening = np.empty(blocks + 2)
    for block in range(blocks):
        a = lows[block]
        b = lows[block + 1]
        c = lows[block + 2]
        d = lows[block + 3]
        e = lows[block + 4]
        opening[block + 1] = min(max(min(a, b, c), min(b, c, d), min(c, d, e)), 2.0)
    opening[0] = 3 * opening[1] - 2 * opening[min(2, blocks)]
    opening[-1] = 3 * opening[-2] - 2 * opening[max(blocks - 1, 1)]
    ceiling = np.empty(len(y))
    for block in range(blocks):
        # On a slope, a block reaches up to the low of its neighbour. And the opening cuts the top off a broad hump.
        highest = max(opening[block], opening[block + 1], opening[block + 2])
        bend = 2 * opening[block + 1] - opening[max(block - 2, 0)] - opening[min(block + 4, blocks + 1)]
        for t in range(np.uint64(edges[block]), np.uint64(edges[block + 1])):
            ceiling[t] = highest + max(bend, 0.0) / 4
    for t in range(len(y)):
        # This leaves the baseline a little low, from where it misses fewer weak peaks than from above.
        above = max(y[t] - ceiling[t], 0.0) / (2 * floor[t])
        weights[t] /= min(1 + above**6, 1e6)


@kernel
def distrust_ends(bins: Bins, smoothness: Smoothness, baseline: np.ndarray, variance: np.ndarray) -> None:
    """A free baseline runs straight at its ends, and so misses a curved one. Add that to the `variance`."""
    n = len(baseline)
    for end, inwards in ((0, 1), (n - 1, -1)):
        inside = end + inwards * min(2, n - 1)
        length = smoothness.step_variance[inside] ** (-0.5 / smoothness.order) / bins.size[inside]
        lag = int(min(2 * length + 1, (n - 1) / 3))
        near = baseline[end + inwards * lag]
        middle = baseline[end + 2 * inwards * lag]
        far = baseline[end + 3 * inwards * lag]
        miss = (near - 2 * middle + far if smoothness.order == 2 else near - middle) / 3
        for distance in range(int(min(8 * length, n))):
            variance[end + inwards * distance] += miss**2 * bins.per_fwhm[inside] * np.exp(-distance / length)
