"""The Whittaker smoother (Eilers, Analytical Chemistry 75:3631, 2003) on rows of signals."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskdeconv.model.preprocessing import whittaker_kernels as kernels

# Beyond these the smooth no longer changes, and the arithmetic would overflow. They count in units of the mean step.
_LEAST_LAM = 1e-100
_MOST_LAM = 1e200


class Penalty(NamedTuple):
    """`lam` times the squared differences of `order`, plus `lam * tension` times the squared first differences."""

    order: int
    tension: float = 0.0
    x: np.ndarray | None = None  # where the samples lie, which makes the differences divided ones
    stride: int = 1  # the channels between samples, when there is no x

    @property
    def step(self) -> float:
        """The mean distance between samples."""
        if self.x is None or len(self.x) < 2:
            return float(self.stride)
        return float(abs(self.x[-1] - self.x[0]) / (len(self.x) - 1))

    @property
    def unit(self) -> float:
        """The `lam` that smooths as much as 1 does on plain differences."""
        divisor = 1 if self.x is None else math.factorial(self.order)
        return (divisor * self.step**self.order) ** 2

    def spans(self, n: int) -> np.ndarray:
        """The extent under each sample's differences, from the highest order down, in mean steps."""
        if self.x is None:
            return np.broadcast_to(1.0, (n, self.order))
        scaled = np.abs(self.x - self.x[0]) / self.step
        padded = np.r_[np.arange(-self.order, 0), scaled]  # imagined samples, on which the data put no demand
        return np.array([scaled - padded[start : start + n] for start in range(self.order)]).T


class Smoother:
    """One factorisation, for any number of signals that share their weights."""

    def __init__(self, penalty: Penalty, weights: np.ndarray) -> None:
        n = len(weights)
        order = penalty.order
        self.penalty = penalty
        self.weights = weights
        self._terms = (0,) * order
        # One allocation, since touching fresh memory costs more than the arithmetic.
        rotations, shares, back_rows = np.split(np.empty(n * (4 * order + 5)), [3 * order * n, (3 * order + 4) * n])
        self._factor = kernels.Factor(
            spans=penalty.spans(n),
            rotations=rotations.reshape(n, order, 3),
            shares=shares.reshape(n, 4),
            back_rows=back_rows.reshape(n, order + 1),
            upper=np.empty((order + 1, order + 1)),
            strength=np.empty(order + 1),
        )

    def factorise(self, lam: float) -> "Smoother":
        order = self.penalty.order
        step = self.penalty.step
        lam = min(max(lam / step ** (2 * order), _LEAST_LAM), _MOST_LAM)
        tension = min(lam * self.penalty.tension * step ** (2 * order - 2), 1e50 * _MOST_LAM)
        kernels.factorise(self._terms, self.weights, lam, tension, self._factor)
        return self

    def solve(self, signals: np.ndarray) -> np.ndarray:
        smooth = np.empty(signals.shape)
        kernels.solve(self._terms, self._factor, signals, smooth)
        return smooth

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of the hat matrix, over the weights."""
        root = np.linalg.inv(self._factor.upper[1:, 1:])
        covariance = np.zeros_like(self._factor.upper)
        diagonal = np.empty(len(self.weights))
        covariance[1:, 1:] = root / self._factor.strength[1:] @ root.T
        kernels.inverse_diagonal(self._terms, self._factor, covariance, diagonal)
        return diagonal


def sharing_weights(
    signals: np.ndarray, weights: np.ndarray | None, least: int
) -> Iterator[tuple[list[int] | slice, np.ndarray]]:
    """Groups of rows, with the weights that they share once NaN counts as missing.

    Rows with an infinite value, or fewer than `least` values, are in no group. `weights` has one row or one per signal.
    """
    weights = np.ones(signals.shape[1]) if weights is None else weights
    if weights.ndim == 1 and np.isfinite(signals).all():
        if np.count_nonzero(weights) >= least:
            yield slice(None), weights
        return
    groups: dict[bytes, list[int]] = {}
    for row, (signal, given) in enumerate(zip(signals, np.broadcast_to(weights, signals.shape), strict=True)):
        own = np.where(np.isnan(signal), 0.0, given)
        if np.count_nonzero(own) >= least and not own[np.isinf(signal)].any():
            groups.setdefault(own.tobytes(), []).append(row)
    for key, rows in groups.items():
        yield rows, np.frombuffer(key).copy()


def smooth_rows(signals: np.ndarray, lam: float, penalty: Penalty, weights: np.ndarray | None = None) -> np.ndarray:
    """The smooth of each row, or NaN for a row that does not determine one."""
    signals = np.ascontiguousarray(signals, np.float64)
    smooth = np.full(signals.shape, np.nan)
    for rows, shared in sharing_weights(signals, weights, least=penalty.order):
        solved = Smoother(penalty, shared).factorise(lam).solve(signals[rows])
        if isinstance(rows, slice):
            return solved
        smooth[rows] = solved
    return smooth
