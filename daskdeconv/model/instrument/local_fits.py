"""One peak on a straight line, fitted to each of many short windows at once. Lengths are in channels."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.shapes import pseudo_voigt, shape_values
from daskdeconv.settings import Shape

_POINTS = 48
_HALF_SPAN = 2.0  # in FWHM
_MIN_HALF_SPAN = 5.0
_STEPS = 6
_NUDGE = 1e-4
_PAIR_EVIDENCE = 9.0  # the fall in the sum of squares, in variances of the noise


class Windows(NamedTuple):
    """Arrays of (windows, points). A wide window holds means of neighbouring channels."""

    channel: np.ndarray
    y: np.ndarray
    used: np.ndarray


class LocalFits(NamedTuple):
    centre: np.ndarray
    fwhm: np.ndarray
    valid: np.ndarray
    snr: np.ndarray
    error: np.ndarray  # relative, of the fwhm
    misfit: np.ndarray  # the residual beyond the noise, relative to the height


def cut_windows(spectra: np.ndarray, rows: np.ndarray, centre: np.ndarray, fwhm: np.ndarray) -> Windows:
    half = np.maximum(_HALF_SPAN * fwhm, _MIN_HALF_SPAN)[:, np.newaxis]
    size = np.ceil(2 * half / _POINTS).astype(int)
    begin = np.round(centre).astype(int)[:, np.newaxis] + size * (np.arange(_POINTS) - _POINTS // 2)
    channel, n = begin + (size - 1) / 2, spectra.shape[1]
    used = (begin >= 0) & (begin + size <= n) & (np.abs(channel - centre[:, np.newaxis]) <= half)
    totals, row = np.pad(np.cumsum(spectra, axis=1), ((0, 0), (1, 0))), rows[:, np.newaxis]
    y = (totals[row, np.clip(begin + size, 0, n)] - totals[row, np.clip(begin, 0, n)]) / size
    return Windows(channel, y * used, used)


def _profile(shape: Shape, offset: np.ndarray) -> np.ndarray:
    return shape_values(shape, offset) if shape.profile else pseudo_voigt(offset, shape.lorentzian, shape.tail)


def _design(
    windows: Windows, shape: Shape, centre: np.ndarray, fwhm: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The offsets, and the model linearised in the height, the centre, the log of the width, and the line."""
    offset = (windows.channel - centre[:, np.newaxis]) / fwhm[:, np.newaxis]
    peak = _profile(shape, offset)
    slope = (peak - _profile(shape, offset + _NUDGE)) / _NUDGE
    return offset, [peak, slope, slope * offset, np.ones_like(offset), offset]


def _regress(windows: Windows, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, their standard errors and the residuals."""
    design = np.stack(columns, axis=1) * windows.used[:, np.newaxis]
    normal = design @ design.transpose(0, 2, 1)
    ridge = 1e-9 * (1 + np.trace(normal, axis1=1, axis2=2))[:, np.newaxis, np.newaxis] * np.eye(len(columns))
    inverse = np.linalg.inv(normal + ridge)
    coefficients = (inverse @ (design @ windows.y[..., np.newaxis]))[..., 0]
    residual = windows.y - (coefficients[:, np.newaxis] @ design)[:, 0]
    variance = (residual**2).sum(axis=1) / np.maximum(windows.used.sum(axis=1) - len(columns), 1)
    errors = np.sqrt(np.abs(np.diagonal(inverse, axis1=1, axis2=2)) * variance[:, np.newaxis])
    return coefficients, errors + 1e-12, residual


def fit_windows(windows: Windows, shape: Shape, centre: np.ndarray, fwhm: np.ndarray) -> LocalFits:
    """Gauss-Newton steps from the given centres and widths."""
    first_centre, first_fwhm = centre, fwhm
    for _ in range(_STEPS):
        coefficients, errors, residual = _regress(windows, _design(windows, shape, centre, fwhm)[1])
        height = np.maximum(coefficients[:, 0], 1e-12)
        shift, stretch = np.clip(coefficients[:, 1:3].T / height, -0.3, 0.3)
        centre, fwhm = centre + shift * fwhm, fwhm * np.exp(stretch)
    settled = np.maximum(np.abs(shift), np.abs(stretch)) < 0.02
    stayed = (np.abs(centre - first_centre) < first_fwhm) & (np.abs(np.log(fwhm / first_fwhm)) < 1)
    count = np.maximum(windows.used.sum(axis=1), 1)
    # White noise has no correlation between neighbours, and a misfit has nearly full correlation.
    misfit = np.sqrt(np.maximum((residual[:, 1:] * residual[:, :-1]).sum(axis=1), 0) / count) / height
    valid = settled & stayed & (count > 7)
    return LocalFits(centre, fwhm, valid, height / errors[:, 0], errors[:, 2] / height, misfit)


def shape_votes(windows: Windows, shape: Shape, fits: LocalFits) -> tuple[np.ndarray, np.ndarray]:
    """The change in the Lorentzian fraction and in the log of the tail that each peak asks for, and its error."""
    offset, columns = _design(windows, shape, fits.centre, fits.fwhm)
    wider = pseudo_voigt(offset, 1, shape.tail) - pseudo_voigt(offset, 0, shape.tail)
    longer = (pseudo_voigt(offset, shape.lorentzian, shape.tail * np.exp(_NUDGE)) - columns[0]) / _NUDGE
    coefficients, errors, _ = _regress(windows, [*columns, wider, longer])
    height = np.maximum(_regress(windows, columns)[0][:, :1], 1e-12)
    return coefficients[:, -2:] / height, errors[:, -2:] / height


def fit_as_pairs(windows: Windows, shape: Shape, fits: LocalFits) -> tuple[np.ndarray, np.ndarray]:
    """The common width of two peaks in each window, and whether they fit clearly better than one lopsided peak."""
    centres, fwhm = fits.centre + np.array([[-0.28], [0.28]]) * fits.fwhm, 0.56 * fits.fwhm
    heights = np.ones_like(centres)
    for _ in range(2 * _STEPS):
        left, right = (_design(windows, shape, centre, fwhm)[1] for centre in centres)
        widen = heights[0, :, np.newaxis] * left[2] + heights[1, :, np.newaxis] * right[2]
        coefficients, _, residual = _regress(windows, [left[0], right[0], left[1], right[1], widen, *left[3:]])
        found = np.maximum(coefficients[:, :2].T, 1e-12)
        total = found.sum(axis=0)
        centres = centres + np.clip(coefficients[:, 2:4].T / found, -0.1, 0.1) * fwhm
        fwhm, heights = fwhm * np.exp(np.clip(coefficients[:, 4] / total, -0.1, 0.1)), found / total

    offset, single = _design(windows, shape, fits.centre, fits.fwhm)
    lopsided = (_regress(windows, [*single, single[1] * np.abs(offset)])[2] ** 2).sum(axis=1)
    squares = (residual**2).sum(axis=1) + 1e-300
    correlation = np.clip((residual[:, 1:] * residual[:, :-1]).sum(axis=1) / squares, 0, 0.9)
    noise = squares / np.maximum(windows.used.sum(axis=1) - 7, 1) * (1 + correlation) / (1 - correlation)
    distinct = (centres[1] - centres[0] > 0.7 * fwhm) & (heights.min(axis=0) > 0.2)
    return fwhm, distinct & (lopsided - squares > _PAIR_EVIDENCE * noise)
