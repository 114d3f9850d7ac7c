"""What each window has of its own: a cubic as its baseline, and each peak's height, apex, width and tail."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.instrument.shape_fit import ShapeFit
from daskdeconv.model.instrument.steps import Damping
from daskdeconv.model.instrument.windows import CELLS_PER_FWHM, Windows
from daskdeconv.model.peaks.noise import error_of_shape

_HEIGHT, _APEX, _WIDTH, _TAIL = range(4)
# The standard deviations of their priors. A neighbour has the curve's width and the shape's tail, or nearly.
_OWN = (10.0, 0.5, 1.0, np.nan)
_NEIGHBOUR = (1.0, 0.25, 0.1, 0.01)
_BASELINE = (10.0, 0.05, 0.0005, 0.0001)  # by powers of the offset
_LONGEST_STEP = 0.3


class Linearised(NamedTuple):
    """The first four are (windows, cells). The slopes are (windows, parameters, cells)."""

    signal: np.ndarray
    residual: np.ndarray
    error: np.ndarray  # the variance that the error of the shape adds
    unit_error: np.ndarray  # and that an error of 1 would
    by_own: np.ndarray
    by_shape: np.ndarray


class WindowFit:
    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        self._exists = np.isfinite(windows.peak_offset)
        self._first = np.zeros((*self._exists.shape, 4))
        self._first[..., _HEIGHT] = windows.peak_height * self._exists
        self._first[..., _APEX] = np.nan_to_num(windows.peak_offset)
        self._peaks = self._first.copy()
        self._baseline = np.zeros((len(windows.y), len(_BASELINE)))
        self._powers = np.stack([windows.offset**power for power in range(len(_BASELINE))], axis=1)
        self._damped = Damping(_LONGEST_STEP)
        self.residual = windows.y
        self.freedom = 1.0 * (windows.channels > 0)  # what the parameters leave of each cell's degree of freedom
        self.width_variance = self.tail_variance = np.full(len(windows.y), 0.04)

    @property
    def log_fwhm(self) -> np.ndarray:
        return np.log(self._windows.fwhm) + self._peaks[:, 0, _WIDTH]

    @property
    def extra_tail(self) -> np.ndarray:
        return self._peaks[:, 0, _TAIL]

    def in_own_units(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The offset, the residual and the weight of every cell, for a peak of width 1 and height 1."""
        height, apex, log_width, _ = self._peaks[:, 0].T[..., np.newaxis]
        offset = (self._windows.offset - apex) * np.exp(-log_width)
        return offset.ravel(), (self.residual / np.maximum(height, 1e-9)).ravel(), (weights * height**2).ravel()

    def linearised(self, shape: ShapeFit, shape_error: float) -> Linearised:
        windows = self._windows
        window = np.nonzero(self._exists)[0]
        height, apex, log_width, extra_tail = self._peaks[self._exists].T[..., np.newaxis]
        narrowness = np.exp(-log_width)
        offset = (windows.offset[window] - apex) * narrowness
        core, tail, slope, tail_slope = shape.values(offset, windows.blur[window] * narrowness)
        value = core + extra_tail * tail
        by_offset = height * (slope + extra_tail * tail_slope)
        by_peaks = np.zeros((*self._peaks.shape, offset.shape[1]))
        by_peaks[self._exists] = np.stack([value, -by_offset * narrowness, -by_offset * offset, height * tail], axis=1)
        by_own = np.hstack([by_peaks.reshape(len(windows.y), -1, offset.shape[1]), self._powers])

        # The error is smooth, so it does not average out over the cells of a peak. It is learned from their cores.
        unit_error = CELLS_PER_FWHM * (height / (1 + offset**2) ** 2) ** 2
        error = unit_error * error_of_shape(shape_error, height * windows.height[window, np.newaxis]) ** 2
        of_peaks = np.stack([height * value, error, unit_error, *height * shape.slopes(offset)], axis=1)
        sums = np.add.reduceat(of_peaks, np.searchsorted(window, np.arange(len(windows.y))))
        residual = windows.y - sums[:, 0] - (self._baseline[:, np.newaxis] @ self._powers)[:, 0]
        return Linearised(sums[:, 0], residual, sums[:, 1], sums[:, 2], by_own, sums[:, 3:])

    def _priors(self, curve: np.ndarray, tail_scatter: float) -> tuple[np.ndarray, np.ndarray]:
        """How far each parameter is below the mean of its prior, and the precision of that."""
        means = self._first.copy()
        means[:, 1:, _WIDTH] = (curve - np.log(self._windows.fwhm))[:, np.newaxis]
        deviations = np.tile(_NEIGHBOUR, (*self._exists.shape, 1))
        deviations[:, 0] = _OWN
        deviations[:, 0, _TAIL] = max(tail_scatter, 1e-6)
        deviations[..., _HEIGHT] *= np.maximum(self._first[..., _HEIGHT], 0.1)
        below = np.hstack([(means - self._peaks).reshape(len(means), -1), -self._baseline])
        return below, np.hstack([deviations.reshape(len(means), -1), np.tile(_BASELINE, (len(means), 1))]) ** -2

    def step(
        self,
        at: Linearised,
        weights: np.ndarray,
        worth: np.ndarray,
        shape: ShapeFit,
        curve: np.ndarray,
        tail_scatter: float,
    ) -> None:
        """One Gauss-Newton step, jointly with the `shape`, for which the windows' own parameters are eliminated."""
        below, precision = self._priors(curve, tail_scatter)
        weighted = at.by_own * weights[:, np.newaxis]
        covariance = np.linalg.inv(weighted @ at.by_own.mT + precision[..., np.newaxis] * np.eye(below.shape[1]))
        gain = covariance @ weighted
        step = gain @ at.residual[..., np.newaxis] + covariance @ (precision * below)[..., np.newaxis]
        left = at.residual[..., np.newaxis] - at.by_own.mT @ step
        follows = gain @ at.by_shape.mT
        counted = at.by_shape * (weights * worth[:, np.newaxis])[:, np.newaxis]
        normal = (counted @ (at.by_shape.mT - at.by_own.mT @ follows)).sum(axis=0)
        moved = shape.step(normal, (counted @ left).sum(axis=(0, 2)))

        step = self._damped(step[..., 0] - follows @ moved)
        self._peaks += step[:, : -len(_BASELINE)].reshape(self._peaks.shape)
        self._peaks[..., _HEIGHT] = np.maximum(self._peaks[..., _HEIGHT], 0)
        self._baseline += step[:, -len(_BASELINE) :]
        self.residual = left[..., 0]
        self.freedom = (self._windows.channels > 0) * (1 - (at.by_own * gain).sum(axis=1)).clip(1e-3, 1)
        self.width_variance = covariance[:, _WIDTH, _WIDTH]
        self.tail_variance = covariance[:, _TAIL, _TAIL]
