"""A stiff curve through the widths of single peaks. It may rise and fall."""

import numpy as np

from daskdeconv.model.limits import MAX_FWHM

_KNOTS = 17
_BEND = 0.035  # the expected second difference from knot to knot, in the log of the width in channels
_SLOPE = 0.15  # and the first


class WidthCurve:
    """A curve that is given."""

    def __init__(self, at_peaks: np.ndarray) -> None:
        self.at_peaks = at_peaks  # the log of the width

    def fit(self, log_widths: np.ndarray, weights: np.ndarray) -> None:
        """Move to the penalised least squares."""


class FreeCurve(WidthCurve):
    """Straight between its knots, in the log of the width in channels."""

    def __init__(self, mz: np.ndarray, peak_mz: np.ndarray, at_peaks: np.ndarray) -> None:
        super().__init__(at_peaks)
        channels = np.unique(np.linspace(0, len(mz) - 1, _KNOTS).round().astype(int))
        around = len(mz) // (8 * _KNOTS) + 1
        self._mz = mz[channels]
        # A low quantile, since an axis may leave out its empty channels.
        self._spacing = [np.quantile(np.diff(mz[max(at - around, 0) : at + around + 1]), 0.1) for at in channels]
        self._unit = np.log(np.interp(peak_mz, self._mz, self._spacing))
        identity = np.eye(len(channels))
        self._basis = np.column_stack([np.interp(peak_mz, self._mz, row) for row in identity])
        roughness = np.vstack([np.diff(identity, 2, axis=0) / _BEND, np.diff(identity, axis=0) / _SLOPE])
        self._penalty = roughness.T @ roughness
        self._values = np.zeros(len(channels))

    def fit(self, log_widths: np.ndarray, weights: np.ndarray) -> None:
        weighted = self._basis.T * weights
        self._values = np.linalg.solve(weighted @ self._basis + self._penalty, weighted @ (log_widths - self._unit))
        self.at_peaks = self._basis @ self._values + self._unit

    def knots(self) -> list[tuple[float, float]]:
        """Rounded, which keeps settings readable."""
        widths = np.minimum(np.exp(self._values), 0.8 * MAX_FWHM) * self._spacing
        return [(float(f"{mz:.8g}"), float(f"{fwhm:.4g}")) for mz, fwhm in zip(self._mz, widths, strict=True)]
