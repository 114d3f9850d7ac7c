"""A stiff curve through the widths of single peaks."""

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model.instrument.peak_survey import Survey, weighted_median

_KNOTS = 17
_MIN_FWHM = 1.15  # in channels: any narrower peak is one point, whose width the data cannot tell
_MAX_ERROR = 0.08  # of all the widths together: chance makes a few faint peaks in any noise
_NATURAL_SCATTER = 0.03
_MAX_BEND = 0.02  # the expected second difference from knot to knot, relative to the width
_MAX_SLOPE = 0.1  # and the first
_MAX_EXTRAPOLATION = 1.3
_WIDER_THAN_MOST = 1.65  # in units of their scatter: too narrow a model splits peaks, which is the worse error


def _running_median(values: np.ndarray, weights: np.ndarray, at: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """A first curve that outliers cannot pull."""
    nearest = np.argsort(np.abs(at - knots[:, np.newaxis]), axis=1, kind="stable")[:, : max(5, len(at) // 8)]
    return np.array([weighted_median(values[near], weights[near]) for near in nearest])


def _own_scatter(survey: Survey, expected: np.ndarray) -> float:
    """How much real peaks differ in width, beyond what noise explains. It takes many to tell."""
    precise = survey.error <= np.median(survey.error)
    if precise.sum() < 10:
        return 0.0
    scatter = np.median(np.abs(np.log(survey.fwhm / expected)[precise])) / 0.6745
    explained = (2 * np.median(survey.error[precise])) ** 2 + _NATURAL_SCATTER**2
    return float(min(np.sqrt(max(scatter**2 - explained, 0)), 0.2))


def width_knots(survey: Survey, mz: np.ndarray) -> list[tuple[float, float]]:
    """The (m/z, fwhm) knots that the surveyed peaks agree on."""
    if np.sum(survey.error**-2) < _MAX_ERROR**-2:
        raise InputError(
            "The peak width cannot be estimated: the sampled spectra have no clear, isolated peak that is wider "
            "than a channel, or were not measured. Give fwhm, the peak width in m/z units."
        )
    variance = survey.error**2 + _NATURAL_SCATTER**2
    if weighted_median(survey.fwhm, 1 / variance) < _MIN_FWHM:
        raise InputError(
            "The peak width cannot be estimated: the peaks are narrower than a channel, as in centroided data. "
            "Use the profile spectra if you have them, or else give fwhm, the peak width in m/z units."
        )
    knots = np.unique(np.linspace(0, len(mz) - 1, _KNOTS).round().astype(int))
    identity = np.eye(len(knots))
    basis = np.column_stack([np.interp(survey.channel, knots, unit) for unit in identity])
    curve = _running_median(survey.fwhm, 1 / (variance + 0.1**2), survey.channel, knots)
    for _ in range(10):
        expected = basis @ curve
        deviation = np.log(survey.fwhm / expected) / np.sqrt(variance)
        scatter = max(np.median(np.abs(deviation)) / 0.6745, 1.0)
        # An unresolved pair only ever looks too wide, so that side is cut closer.
        outlying = np.minimum(np.abs(deviation) / (scatter * np.where(deviation > 0, 3.0, 4.0)), 1)
        weights = ((1 - outlying**2) ** 2 + 1e-9) / (variance * (scatter * expected) ** 2)
        bend = np.diff(identity, 2, axis=0) / (_MAX_BEND * curve[1:-1, np.newaxis])
        slope = np.diff(identity, axis=0) / (_MAX_SLOPE * curve[1:, np.newaxis])
        normal = (basis.T * weights) @ basis + bend.T @ bend + slope.T @ slope
        curve = np.maximum(np.linalg.solve(normal, basis.T @ (weights * survey.fwhm)), survey.fwhm.min() / 2)

    curve *= 1 + _own_scatter(survey, basis @ curve) * _WIDER_THAN_MOST
    measured = np.interp(np.clip(knots, survey.channel.min(), survey.channel.max()), knots, curve)
    curve = np.clip(curve, measured / _MAX_EXTRAPOLATION, measured * _MAX_EXTRAPOLATION)
    steps = np.diff(mz)
    spacing = [np.median(steps[max(knot - 10, 0) : knot + 10]) for knot in knots]
    return [
        (float(f"{mz[knot]:.8g}"), float(f"{width:.4g}")) for knot, width in zip(knots, curve * spacing, strict=True)
    ]
