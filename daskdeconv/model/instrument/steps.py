"""Safeguards for Newton's steps."""

import numpy as np


class Damping:
    """Shortens the steps of each row of parameters while they turn back and forth."""

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self._last = np.zeros((1, 1))
        self._share = np.ones((1, 1))

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        has_turned = np.sum(steps * self._last, axis=1, keepdims=True) < 0
        self._share = np.where(has_turned, self._share / 2, np.minimum(self._share * 1.1, 1))
        self._last = steps
        return steps * self._share / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / self._longest, 1)


def bounded_step(normal: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The minimum of `x' normal x / 2 - gradient' x` in a small box: the best on any face, edge or corner."""
    sides = np.indices((3,) * len(low)).reshape(len(low), -1).T
    matrices = np.where(sides[..., np.newaxis] == 0, normal, np.eye(len(low)))
    right_sides = np.choose(sides, [gradient, low, high])
    trials = np.linalg.solve(matrices, right_sides[..., np.newaxis])[..., 0].clip(low, high)
    return trials[np.sum((trials @ normal / 2 - gradient) * trials, axis=1).argmin()]
