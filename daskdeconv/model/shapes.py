"""Peak shapes and widths. A shape has height 1 at offset 0, and offsets are in units of the FWHM."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from daskdeconv.settings import Settings, Shape

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
NODES_PER_FWHM = 128
GAUSSIAN_REACH = 5 / FWHM_PER_SIGMA
LORENTZIAN_REACH = 12.0


class ShapeTable(NamedTuple):
    """A shape as cubic pieces, one per 1 / NODES_PER_FWHM. The first and the last piece are zero."""

    pieces: np.ndarray  # (pieces, 4): coefficients in rising powers of the position within the piece
    apex: float  # the number of the piece that starts at offset 0


def pseudo_voigt(offset: np.ndarray, lorentzian: float | np.ndarray, tail: float | np.ndarray) -> np.ndarray:
    """The asymmetric pseudo-Voigt, with no cut."""
    squared = (offset * (1 + tail) / np.where(offset > 0, tail, 1)) ** 2  # in half-widths of its own side
    return (1 - lorentzian) * np.exp2(-squared) + lorentzian / (1 + squared)


def reach(shape: Shape) -> tuple[float, float]:
    """How far the shape extends to the left and to the right of its apex."""
    if shape.profile is not None:
        return -shape.profile[0][0], shape.profile[-1][0]
    symmetric = max(GAUSSIAN_REACH, LORENTZIAN_REACH * shape.lorentzian**0.5)
    return 2 * symmetric / (1 + shape.tail), 2 * symmetric * shape.tail / (1 + shape.tail)


def shape_values(shape: Shape, offset: np.ndarray) -> np.ndarray:
    """The shape as it is fitted."""
    if shape.profile is not None:
        offsets, heights = np.transpose(shape.profile)
        return np.interp(offset, offsets, heights / heights.max(), left=0, right=0)
    left, right = reach(shape)
    outwards = np.minimum(np.where(offset > 0, offset / right, -offset / left), 1)
    # A Lorentzian is not negligible at the cut, and a step there would pass for a peak. So it fades out.
    fade = np.cos(np.pi * np.maximum(outwards - 0.5, 0)) ** 2
    gauss, lorentz = pseudo_voigt(offset, 0, shape.tail), pseudo_voigt(offset, 1, shape.tail)
    return np.where(outwards < 1, (1 - shape.lorentzian) * gauss + shape.lorentzian * lorentz * fade, 0)


def shape_table(shape: Shape) -> ShapeTable:
    """Hermite pieces, which give the value and the slope anywhere at the cost of one look-up."""
    left, right = (int(np.ceil(side * NODES_PER_FWHM)) + 2 for side in reach(shape))
    nodes = np.arange(-left, right + 1) / NODES_PER_FWHM
    value = shape_values(shape, nodes)
    step = 1 if shape.profile else 1e-4  # a profile has corners, which a wide step rounds off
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
    """The area under each peak in intensity times m/z, with the tails that the fit cuts off."""
    shape = _shape_of(settings)
    if shape.profile is not None:
        offsets, profile = np.transpose(shape.profile)
        unit_area = np.trapezoid(profile, offsets) / profile.max()
    else:
        unit_area = (1 - shape.lorentzian) * np.sqrt(2 * np.pi) / FWHM_PER_SIGMA + shape.lorentzian * np.pi / 2
    return unit_area * np.asarray(heights) * fwhm_at(settings, peak_mz)


def render_peaks(
    settings: Settings,
    mz: ArrayLike,
    peak_mz: ArrayLike,
    heights: ArrayLike,
    fwhm: ArrayLike | None = None,
    tails: ArrayLike | None = None,
) -> np.ndarray:
    """The sum of the peaks on a rising axis, with their own widths and tails or else with the instrument's."""
    shape, axis, apexes = _shape_of(settings), np.asarray(mz, dtype=float), np.asarray(peak_mz, dtype=float)
    left, right = reach(shape)
    signal = np.zeros(len(axis))
    widths = fwhm_at(settings, apexes) if fwhm is None else np.asarray(fwhm)
    for apex, height, width in zip(apexes, np.asarray(heights), widths, strict=True):
        window = slice(*np.searchsorted(axis, [apex - left * width, apex + right * width]))
        signal[window] += height * shape_values(shape, (axis[window] - apex) / width)
    return signal
