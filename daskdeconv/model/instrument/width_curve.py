"""A stiff curve through the widths of single peaks. It may rise and fall."""

import numpy as np

from daskdeconv.model.instrument.robust import MAD, repeats, rounded, weighted_median
from daskdeconv.model.limits import MAX_FWHM

_KNOTS = 17
_BEND = 0.03  # the expected second difference from knot to knot, in the log of the width in channels
_SLOPE = 0.15  # and the first
_PRECISE = 0.03  # of a log width. Peaks that are measured better still count alike, since real ones differ as much.


def precision_weights(variances: np.ndarray) -> np.ndarray:
    return 1 / (variances + _PRECISE**2)


def _running_median(
    values: np.ndarray, weights: np.ndarray, copies: np.ndarray, at: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    """A first curve that outliers cannot pull. Its window holds several ions, however many `copies` each has."""
    nearest = np.argsort(np.abs(at - knots[:, np.newaxis]), axis=1, kind="stable")
    ions = np.cumsum(1 / copies[nearest], axis=1)
    in_window = (np.arange(len(at)) < max(12, len(at) // 6)) | (ions <= 5)
    return weighted_median(values[nearest], weights[nearest] * in_window)


def width_knots(
    mz: np.ndarray, peak_mz: np.ndarray, fwhm: np.ndarray, variances: np.ndarray
) -> list[tuple[float, float]]:
    """The (m/z, fwhm) knots that some peaks agree on, given the variance of the log of each one's width."""
    channels = np.unique(np.linspace(0, len(mz) - 1, _KNOTS).round().astype(int))
    knots = mz[channels]
    around = len(mz) // (8 * _KNOTS) + 1
    # A low quantile, since an axis may leave out its empty channels.
    spacing = np.array([np.quantile(np.diff(mz[max(at - around, 0) : at + around + 1]), 0.1) for at in channels])
    widths = np.log(fwhm / np.interp(peak_mz, knots, spacing))
    identity = np.eye(len(knots))
    basis = np.column_stack([np.interp(peak_mz, knots, unit) for unit in identity])
    bend = np.diff(identity, 2, axis=0) / _BEND
    slope = np.diff(identity, axis=0) / _SLOPE
    prior = bend.T @ bend + slope.T @ slope

    # An ion that differs from the others does so in every spectrum, so its repeats add little.
    copies = repeats(peak_mz, fwhm)
    precision = precision_weights(variances + (copies - 1) * _PRECISE**2)
    curve = _running_median(widths, precision, copies, peak_mz, knots)
    for _ in range(10):
        deviation = (widths - basis @ curve) * np.sqrt(precision)
        scatter = max(float(weighted_median(np.abs(deviation), precision)) / MAD, 1.0)
        # Tukey's weights. An unresolved pair only ever looks too wide, so that side is cut closer.
        outlying = np.minimum(np.abs(deviation) / (scatter * np.where(deviation > 0, 3.5, 4.5)), 1)
        weights = ((1 - outlying**2) ** 2 + 1e-6) * precision / scatter**2
        curve = np.linalg.solve((basis.T * weights) @ basis + prior, basis.T @ (weights * widths))
    curve = np.minimum(curve, np.log(0.8 * MAX_FWHM))
    return [(float(f"{knot:.8g}"), rounded(width)) for knot, width in zip(knots, np.exp(curve) * spacing, strict=True)]
