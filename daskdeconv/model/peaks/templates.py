"""A peak with its own width and tail, and its values on bins."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, inner, kernel
from daskdeconv.model.lanes import LANES, Lanes, clipped, columns_at, multiply_add, read, truncated, write
from daskdeconv.model.operators.columns import Columns
from daskdeconv.model.shapes import NODES_PER_FWHM, most_extra_tail, reach, shape_values, tail_values, unit_areas
from daskdeconv.settings import Shape

PEAK = np.dtype(
    [
        ("bin", np.int64),  # near the apex
        ("mz", float),
        ("height", float),
        ("fwhm", float),
        ("stretch", float),  # the log of its width over the instrument's
        ("extra_tail", float),  # the share by which its tail exceeds the instrument's
        ("floor", float),  # of the noise in its bin
        ("mz_variance", float),
        ("height_variance", float),
        ("stretch_variance", float),
        ("tail_variance", float),
        ("log_area_variance", float),
        ("snr", float),
        ("has_failed", np.int64),
    ]
)
Peak = np.void

_BLURS = 48
_MAX_BLUR = 0.024  # in FWHM squared: that of a bin on a peak that is 30% narrower than the others
_HALVINGS = 20
_NEGLIGIBLE = 0.05  # of the noise: where a peak is cut off


class Templates(NamedTuple):
    table: np.ndarray  # (blurs, nodes, 4): the shape, its slope, its tail and the tail's slope. The ends are zero.
    apex: float  # the node at offset 0
    extents: np.ndarray  # row j: how far to the left and to the right the shape exceeds 2**-j
    area: float
    tail_area: float
    most_extra_tail: float


@lru_cache(4)
def make_templates(shape: Shape) -> Templates:
    left, right = (int((side + 0.5) * NODES_PER_FWHM) for side in reach(shape))
    offsets = np.arange(-left, right + 1) / NODES_PER_FWHM
    # Gauss's three-point rule for the mean over a bin of each variance.
    aside = np.sqrt(9 / 5 * np.linspace(0, _MAX_BLUR, _BLURS))[:, np.newaxis]
    sharp = shape_values(shape, offsets)
    layers = []
    for part in (sharp, tail_values(shape, offsets)):
        sides = np.interp(offsets - aside, offsets, part) + np.interp(offsets + aside, offsets, part)
        blurred = (8 * part + 5 * sides) / 18
        layers += [blurred, np.gradient(blurred, axis=1) * NODES_PER_FWHM]
    above = [offsets[np.abs(sharp) >= 0.99 * 2.0**-j] for j in range(_HALVINGS)]
    extents = np.array([(-within[0], within[-1]) for within in above])
    table = np.stack(layers, axis=-1).astype(np.float32)
    return Templates(table, float(left), extents, *unit_areas(shape), most_extra_tail(shape))


@inlined
def look_up(templates: Templates, offset: Lanes, blur: Lanes, extra_tail: float) -> tuple[Lanes, Lanes, Lanes]:
    """The value of a peak of height 1, its slope, and its tail. `offset` and `blur` count in its own FWHM."""
    nodes = float(templates.table.shape[1])
    at = clipped(multiply_add(offset, float(NODES_PER_FWHM), templates.apex), 0.0, nodes - 1)
    node = truncated(at + 0.5)
    layer = truncated(clipped(multiply_add(blur, (_BLURS - 1) / _MAX_BLUR, 0.5), 0.0, _BLURS - 1.0))
    shape, shape_slope, tail, tail_slope = columns_at(templates.table, multiply_add(layer, nodes, node))
    slope = multiply_add(extra_tail, tail_slope, shape_slope)
    return multiply_add(slope, (at - node) * (1 / NODES_PER_FWHM), multiply_add(extra_tail, tail, shape)), slope, tail


@inlined
def _first_above(mz: np.ndarray, guess: float, value: float) -> int:
    t = int(min(guess, len(mz))) if guess > 0 else 0
    while t > 0 and mz[np.uint64(t - 1)] > value:
        t -= 1
    while t < len(mz) and mz[np.uint64(t)] <= value:
        t += 1
    return t


@inlined
def support(templates: Templates, mz: np.ndarray, peak: Peak, halvings: int, margin: float) -> tuple[int, int]:
    """The bins in which a peak exceeds 2**-halvings of its height, and `margin` FWHM more on each side."""
    row = min(halvings, _HALVINGS - 1)
    low = peak["mz"] - (templates.extents[row, 0] + margin) * peak["fwhm"]
    high = peak["mz"] + (templates.extents[row, 1] + margin) * peak["fwhm"]
    t = peak["bin"]
    per_mz = 1 / (mz[min(t + 1, len(mz) - 1)] - mz[min(t, len(mz) - 2)])
    start = _first_above(mz, t + 1 + (low - mz[t]) * per_mz, low)
    stop = _first_above(mz, t + 1 + (high - mz[t]) * per_mz, high)
    return min(start, t), max(stop, t + 1)


@inlined
def nearest_bin(mz: np.ndarray, guess: int, apex: float) -> int:
    while guess > 0 and apex - mz[guess - 1] < mz[guess] - apex:
        guess -= 1
    while guess + 1 < len(mz) and mz[guess + 1] - apex < apex - mz[guess]:
        guess += 1
    return guess


@inner
def _lay_out(templates: Templates, mz: np.ndarray, peaks: np.ndarray, start: np.ndarray, offset: np.ndarray) -> None:
    offset[0] = 0
    for j in range(len(peaks)):
        halvings = math.frexp(peaks[j]["height"] / (_NEGLIGIBLE * peaks[j]["floor"]))[1]
        start[j], stop = support(templates, mz, peaks[j], max(halvings, 0), 0.0)
        offset[j + 1] = offset[j] + stop - start[j]


@kernel
def peak_columns(templates: Templates, mz: np.ndarray, blur: np.ndarray, peaks: np.ndarray) -> Columns:
    """Each peak's shape, as far as it matters beside the noise."""
    start = np.empty(len(peaks), np.int64)
    offset = np.empty(len(peaks) + 1, np.int64)
    _lay_out(templates, mz, peaks, start, offset)
    values = np.empty(offset[-1] + LANES)  # each column spills into the next, which is written after it
    for j in range(len(peaks)):
        apex = peaks[j]["mz"]
        extra_tail = peaks[j]["extra_tail"]
        narrowness = 1 / peaks[j]["fwhm"]
        first = start[j]
        own = offset[j]
        for t in range(0, offset[j + 1] - own, LANES):
            distance = (read(mz, first + t) - apex) * narrowness
            write(values, own + t, look_up(templates, distance, read(blur, first + t) * narrowness**2, extra_tail)[0])
    return Columns(start, offset, values[: offset[-1]])
