"""Peak shapes and widths. A shape has height 1 at offset 0, and offsets are in units of the FWHM."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array

from daskdeconv.numerics.point_lists import ranges
from daskdeconv.settings import Settings, Shape

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
NODES_PER_FWHM = 128
GAUSSIAN_REACH = 5 / FWHM_PER_SIGMA
LORENTZIAN_REACH = 12.0
_MOST_EXTRA_TAIL = 1.5
_DECAY_REACH = 9.0  # in lengths of the decay, which leave a ten-thousandth


class ShapeTable(NamedTuple):
    """A shape as cubic pieces, one per 1 / NODES_PER_FWHM. The first and the last piece are zero."""

    pieces: np.ndarray  # (pieces, 4): coefficients in rising powers of the position within the piece
    apex: float  # the number of the piece that starts at offset 0


def _core_reach(shape: Shape) -> tuple[float, float]:
    symmetric = max(GAUSSIAN_REACH, LORENTZIAN_REACH * shape.lorentzian**0.5)
    return 2 * symmetric / (1 + shape.tail), 2 * symmetric * shape.tail / (1 + shape.tail)


def _core(shape: Shape, offset: np.ndarray) -> np.ndarray:
    """The asymmetric pseudo-Voigt."""
    left, right = _core_reach(shape)
    outwards = np.minimum(np.where(offset > 0, offset / right, -offset / left), 1)
    squared = (offset * (1 + shape.tail) / np.where(offset > 0, shape.tail, 1)) ** 2  # in half-widths of its side
    # A Lorentzian is not negligible at the cut, and a step there would pass for a peak. So it fades out.
    fade = np.cos(np.pi * np.maximum(outwards - 0.5, 0)) ** 2
    values = (1 - shape.lorentzian) * np.exp2(-squared) + shape.lorentzian * fade / (1 + squared)
    return np.where(outwards < 1, values, 0)


@lru_cache(16)
def _decaying(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and heights of a core of which a share is delayed by an exponential."""
    left, right = _core_reach(shape)
    offsets = np.arange(-left, right + _DECAY_REACH * shape.decay, 1 / NODES_PER_FWHM)
    core = _core(shape, offsets)
    size = 2 ** int(np.log2(len(core)) + 2)
    response = 1 / (1 + 2j * np.pi * shape.decay * np.fft.rfftfreq(size, 1 / NODES_PER_FWHM))
    delayed = np.fft.irfft(np.fft.rfft(core, size) * response)[: len(core)]
    heights = np.maximum((1 - shape.decay_share) * core + shape.decay_share * delayed, 0)

    top = heights.argmax()
    before, highest, after = heights[top - 1 : top + 2]
    apex = offsets[top] + (after - before) / (2 * (2 * highest - before - after)) / NODES_PER_FWHM
    heights /= highest
    rising = np.interp(0.5, heights[:top], offsets[:top])
    falling = np.interp(0.5, heights[:top:-1], offsets[:top:-1])
    return (offsets - apex) / (falling - rising), heights


def _samples(shape: Shape) -> tuple[np.ndarray, np.ndarray] | None:
    """The offsets and heights of a shape that has no closed form."""
    if shape.profile is not None:
        offsets, heights = np.transpose(shape.profile)
        return offsets, heights / heights.max()
    return _decaying(shape) if shape.decay else None


def reach(shape: Shape) -> tuple[float, float]:
    """How far the shape extends to the left and to the right of its apex."""
    samples = _samples(shape)
    return _core_reach(shape) if samples is None else (-samples[0][0], samples[0][-1])


def shape_values(shape: Shape, offset: np.ndarray) -> np.ndarray:
    """The shape as it is fitted."""
    samples = _samples(shape)
    return _core(shape, offset) if samples is None else np.interp(offset, *samples, left=0, right=0)


def tail_values(shape: Shape, offset: np.ndarray) -> np.ndarray:
    """The part of a decaying shape that may be larger in one peak than in another.

    It is what the right flank has more than the left, faded in beyond half height so that the FWHM stays.
    """
    if not shape.decay:
        return np.zeros_like(offset)
    offsets, heights = _decaying(shape)
    half = offsets[heights >= 0.5][-1]
    fade = np.sin(np.pi / 2 * np.clip(offset - half, 0, 0.5) / 0.5) ** 2
    return fade * np.maximum(shape_values(shape, offset) - shape_values(shape, -offset), 0)


def most_extra_tail(shape: Shape) -> float:
    """The share of `tail_values` that a peak may add. Twice that would give it a second top, and hide a neighbour."""
    offsets = np.arange(0, 2, 1 / 16)
    fall = -np.diff(shape_values(shape, offsets))
    rise = np.diff(tail_values(shape, offsets))
    return float(np.min(fall[rise > 0] / rise[rise > 0] / 2, initial=_MOST_EXTRA_TAIL))


def unit_areas(shape: Shape) -> tuple[float, float]:
    """The area of the shape, with the wings that the fit cuts off, and that of its `tail_values`."""
    samples = _samples(shape)
    if samples is None:
        return (1 - shape.lorentzian) * np.sqrt(2 * np.pi) / FWHM_PER_SIGMA + shape.lorentzian * np.pi / 2, 0.0
    offsets, heights = samples
    return float(np.trapezoid(heights, offsets)), float(np.trapezoid(tail_values(shape, offsets), offsets))


def shape_table(shape: Shape) -> ShapeTable:
    """Hermite pieces, which give the value and the slope anywhere at the cost of one look-up."""
    left, right = (int(np.ceil(side * NODES_PER_FWHM)) + 2 for side in reach(shape))
    nodes = np.arange(-left, right + 1) / NODES_PER_FWHM
    value = shape_values(shape, nodes)
    step = 1e-4 if _samples(shape) is None else 1  # samples leave corners, which a wide step rounds off
    ahead, behind = (shape_values(shape, nodes + sign * step / NODES_PER_FWHM) for sign in (1, -1))
    slope = np.where(value * ahead * behind != 0, (ahead - behind) / (2 * step), 0)
    rise, before, after = np.diff(value), slope[:-1], slope[1:]
    pieces = np.column_stack([value[:-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise])
    return ShapeTable(pieces, float(left))


def _shape_of(settings: Settings) -> Shape:
    return settings.shape or Shape()


def fwhm_at(settings: Settings, mz: ArrayLike) -> np.ndarray:
    """The width of a peak at each `mz`, by resolved settings. It stays level beyond the outer knots."""
    knots = np.asarray(settings.fwhm, dtype=float)
    return np.interp(np.asarray(mz, dtype=float), knots[:, 0], knots[:, 1])


def peak_areas(settings: Settings, peak_mz: ArrayLike, heights: ArrayLike) -> np.ndarray:
    """The area in intensity times m/z under peaks that have the instrument's width and tail."""
    return unit_areas(_shape_of(settings))[0] * np.asarray(heights) * fwhm_at(settings, peak_mz)


def peak_matrix(
    settings: Settings, mz: ArrayLike, peak_mz: ArrayLike, fwhm: ArrayLike | None = None, tails: ArrayLike | None = None
) -> csc_array:
    """A column for each peak of height 1 on a rising axis, with its own width and tail or else the instrument's."""
    shape = _shape_of(settings)
    axis = np.asarray(mz, dtype=float)
    apexes = np.asarray(peak_mz, dtype=float)
    widths = fwhm_at(settings, apexes) if fwhm is None else np.asarray(fwhm, dtype=float)
    left, right = reach(shape)
    start = np.searchsorted(axis, apexes - left * widths)
    stop = np.searchsorted(axis, apexes + right * widths)
    peak = np.repeat(np.arange(len(apexes)), stop - start)
    channel = ranges(start, stop)
    offset = (axis[channel] - apexes[peak]) / widths[peak]
    values = shape_values(shape, offset)
    if tails is not None:
        values += (np.asarray(tails)[peak] - 1) * tail_values(shape, offset)
    return csc_array((values, channel, np.r_[0, np.cumsum(stop - start)]), (len(axis), len(apexes)))


def render_peaks(
    settings: Settings,
    mz: ArrayLike,
    peak_mz: ArrayLike,
    heights: ArrayLike,
    fwhm: ArrayLike | None = None,
    tails: ArrayLike | None = None,
) -> np.ndarray:
    """The sum of the peaks of `peak_matrix`."""
    return peak_matrix(settings, mz, peak_mz, fwhm, tails) @ np.asarray(heights, dtype=float)
