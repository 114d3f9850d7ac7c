"""Sums and maxima, written so that they use vector instructions."""

import numpy as np

from daskdeconv.model.compiled import inlined, kernel

_ALL_BUT_SIGN = 2**63 - 1


@inlined
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@kernel
def largest(values: np.ndarray, by_magnitude: bool) -> float:
    """The largest of `values` and 0. Positive floats rank as their bits do, and only integers' maxima vectorise."""
    bits = values.view(np.int64)
    mask = _ALL_BUT_SIGN if by_magnitude else -1
    top = 0
    for t in range(len(bits)):
        top = max(top, bits[t] & mask)
    return np.int64(top).view(np.float64)
