"""Sums and maxima, written so that they use vector instructions."""

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.lanes import LANES, Lanes, numbers, read, repeated

_ALL_BUT_SIGN = 2**63 - 1


@inlined
def total(values: Lanes) -> float:
    a, b, c, d = numbers(values)
    return (a + b) + (c + d)


@inlined
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """`b` may be the longer. Both are contiguous."""
    products = repeated(0.0)
    own = b[: len(a)]
    for t in range(0, len(a), LANES):
        products += read(a, t) * read(own, t)
    return total(products)


@kernel
def largest(values: np.ndarray, by_magnitude: bool) -> float:
    """The largest of `values` and 0. Positive floats rank as their bits do, and only integers' maxima vectorise."""
    bits = values.view(np.int64)
    mask = _ALL_BUT_SIGN if by_magnitude else -1
    top = 0
    for t in range(len(bits)):
        top = max(top, bits[t] & mask)
    return np.int64(top).view(np.float64)
