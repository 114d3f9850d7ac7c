"""The objective that an instrument is learned by: minus the log of a posterior over the windows of its clear peaks.

    sum of  -worth * log(p(single) p(width | single) p(cells | single) + the same for a blend)  -  log(priors)

- Each cell has Student's t around the peaks and a parabola. Its variance is a floor, shot noise and the shape's error.
- The log of a single peak's width scatters around the width curve. That of a blend is broad, and mostly wider.
- What each window has of its own is integrated out, as by Laplace.

An iteration weighs each window as a single peak and as a blend, and takes one Newton step in each kind of parameter.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.instrument.shape_fit import ShapeFit
from daskdeconv.model.instrument.steps import Damping, bounded_step
from daskdeconv.model.instrument.width_curve import WidthCurve
from daskdeconv.model.instrument.window_fit import WindowFit
from daskdeconv.model.instrument.windows import Windows

TOLERANCE = 1e-3  # of a step in the shape and in the log of the width. The log of a scale may take 20 times that.
_FREEDOM = 4.0  # of Student's t
_OUTLYING = 64.0  # the z² at which a cell's cost levels off, so that a minor neighbour does not pass for noise
_CONSISTENCY = 0.744  # the mean of its weight times z², for a normal z. With it, scales are standard deviations.


class Scales(NamedTuple):
    """The parameters that are positive. The floor is that of the cells, over the level of the noise."""

    floor: float
    shot_noise: float
    shape_error: float
    width_scatter: float
    tail_scatter: float


USUAL = Scales(1.0, 0.02, 0.003, 0.04, 0.2)  # the medians of their log-normal priors
_SPREAD = Scales(1.0, 3.0, 1.5, 0.7, 0.7)  # and the standard deviations, in the log
_FIRST = Scales(1.0, 0.1, 0.04, 0.08, 0.3)  # so wide that few single peaks start as blends
_LEAST = Scales(1e-3, 1e-4, 0.0007, 0.015, 0.05)  # what bins, tables and the curve leave of an exact instrument
_MOST = Scales(1e3, 1e4, 0.3, 0.3, 0.3)  # more comes from neighbours, which so free a peak would swallow
_POWERS = np.array(Scales(2, 1, 2, 2, 2))  # in a variance

# A single peak, and a blend.
_SHARES = np.array([[0.9], [0.1]])  # before the data are seen
_EXTRA_ERROR = np.array([0.0, 0.08])  # of its shape
_WIDTH_MEAN = np.array([[0.0], [0.3]])  # of the log of its width over the curve, which has Student's t
_WIDTH_FREEDOM = np.array([[20.0], [3.0]])
_BLEND_SCATTER = 0.4


def _weights(squares: np.ndarray) -> np.ndarray:
    """Of cells with these z²."""
    levelled = 1 + squares / _OUTLYING
    return (_FREEDOM + 1) / (_FREEDOM + squares / levelled) / levelled**2 / _CONSISTENCY


def _mixture(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From minus the log-likelihoods as (single, blend): the weights of both, and minus the log of their mixture."""
    logs = np.log(_SHARES) - costs
    total = np.logaddexp(*logs)
    return np.exp(logs - total), -total


class _Widths:
    """Some log widths, as (single, blend): how far each is from what is expected, and the variance of that."""

    def __init__(self, measured: np.ndarray, variance: np.ndarray, curve: WidthCurve, scatter: float) -> None:
        self.deviation = measured - curve.at_peaks - _WIDTH_MEAN
        self.variance = variance + np.array([[scatter], [_BLEND_SCATTER]]) ** 2
        self.precision = (_WIDTH_FREEDOM + 1) / (_WIDTH_FREEDOM * self.variance + self.deviation**2)
        misses = (_WIDTH_FREEDOM + 1) * np.log1p(self.deviation**2 / (_WIDTH_FREEDOM * self.variance))
        self.costs = (misses + np.log(self.variance)) / 2

    def move(self, curve: WidthCurve, weights: np.ndarray) -> None:
        total = (weights * self.precision).sum(axis=0)
        curve.fit(curve.at_peaks + (weights * self.precision * self.deviation).sum(axis=0) / total, total)


def fit_first_curve(curve: WidthCurve, fwhm: np.ndarray, variance: np.ndarray, worth: np.ndarray) -> None:
    """The widths' part of the objective alone, for first guesses at them."""
    curve.fit(np.log(fwhm), worth / (variance + _BLEND_SCATTER**2))
    for _ in range(10):
        widths = _Widths(np.log(fwhm), variance, curve, _FIRST.width_scatter)
        widths.move(curve, _mixture(widths.costs)[0] * worth)


class Objective:
    """The state of the minimisation. The scales that are `given`, and not NaN, stay as they are."""

    def __init__(self, windows: Windows, worth: np.ndarray, shape: ShapeFit, curve: WidthCurve, given: Scales) -> None:
        self.shape = shape
        self.scales = Scales(*np.where(np.isnan(given), _FIRST, given).tolist())
        self.value = np.inf  # without the priors
        self.iterations = 0
        self.most = _MOST
        self._windows = windows
        self._worth = worth
        self._curve = curve
        self._is_free = np.isnan(given)
        self._own = WindowFit(windows)
        self._cell_weights = np.zeros_like(windows.y)
        self._kinds = np.tile([[1.0], [0.0]], len(worth))  # the weights as (single, blend)
        self._damped_kinds = Damping(1.0)
        self._damped = Damping(1.0)

    def minimise(self, most: int) -> bool:
        """Whether the tolerance is reached within the `most` iterations."""
        for _ in range(most):
            before = self._state()
            self._iterate()
            self.iterations += 1
            if np.abs(self._state() - before).max() < TOLERANCE:
                return True
        return False

    def misfit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The offsets, residuals and weights of all cells, as if of one peak."""
        return self._own.in_own_units(self._cell_weights * self._worth[:, np.newaxis])

    def _state(self) -> np.ndarray:
        return np.r_[self._curve.at_peaks, self.shape.table[0], np.log(np.maximum(self.scales, 1e-300)) / 20]

    def _widths(self) -> _Widths:
        return _Widths(self._own.log_fwhm, self._own.width_variance, self._curve, self.scales.width_scatter)

    def _iterate(self) -> None:
        windows = self._windows
        at = self._own.linearised(self.shape, self.scales.shape_error)
        channels = np.maximum(windows.channels, 1)
        floor = (self.scales.floor * windows.level[:, np.newaxis]) ** 2 / channels
        shot = self.scales.shot_noise * windows.mean_level[:, np.newaxis] * np.abs(at.signal) / channels
        variance = floor + shot + at.error + np.multiply.outer(_EXTRA_ERROR**2, at.unit_error)
        squares = (windows.channels > 0) * at.residual**2 / variance
        misses = (_FREEDOM + 1) * np.log1p(squares / (1 + squares / _OUTLYING) / _FREEDOM)
        cells = (misses + _CONSISTENCY * self._own.freedom * np.log(variance)).sum(axis=2) / 2
        kinds, costs = _mixture(cells + self._widths().costs)
        self._kinds += self._damped_kinds((kinds - self._kinds).T).T
        kinds = self._kinds
        self.value = float(costs @ self._worth)

        self._cell_weights = (windows.channels > 0) * (kinds[..., np.newaxis] * _weights(squares) / variance).sum(
            axis=0
        )
        self._own.step(at, self._cell_weights, self._worth, self.shape, self._curve.at_peaks, self.scales.tail_scatter)
        widths = self._widths()
        widths.move(self._curve, kinds * self._worth)
        self._step_scales(np.array([floor, shot, at.error]), widths, kinds[0] * self._worth)

    def _step_scales(self, parts: np.ndarray, widths: _Widths, single: np.ndarray) -> None:
        """Fisher's scoring in their logs, given the `parts` of the cells' variance and the weights of single peaks."""
        own = self._own
        shares = parts / parts.sum(axis=0)
        squares = (own.freedom > 0) * own.residual**2 / parts.sum(axis=0)
        excess = _weights(squares / np.maximum(own.freedom, 1e-3)) * squares - own.freedom
        tail_scatter = max(self.scales.tail_scatter, 1e-6)
        tail_squares = (own.extra_tail / tail_scatter) ** 2
        tail_share = 1 - own.tail_variance / tail_scatter**2
        width_share = self.scales.width_scatter**2 / widths.variance[0]

        gradient = np.r_[
            np.einsum("kwc,wc,w->k", shares, excess, single),
            single @ (width_share * (widths.deviation[0] ** 2 * widths.precision[0] - 1)),
            single @ (_weights(tail_squares) * tail_squares - tail_share),
        ]
        information = np.diag([0, 0, 0, single @ width_share**2, single @ tail_share**2])
        information[:3, :3] = np.einsum("kwc,lwc,wc->kl", shares, shares, own.freedom * single[:, np.newaxis])

        logs = np.log(np.maximum(self.scales, 1e-300))
        precision = np.array(_SPREAD) ** -2
        step = bounded_step(
            information * np.outer(_POWERS, _POWERS) / 2 + np.diag(precision),
            gradient * _POWERS / 2 - precision * (logs - np.log(USUAL)),
            np.maximum(np.log(_LEAST) - logs, -1) * self._is_free,
            np.clip(np.log(self.most) - logs, -1, 1) * self._is_free,
        )
        self.scales = Scales(*(np.exp(self._damped(step[:, np.newaxis])[:, 0]) * self.scales).tolist())
