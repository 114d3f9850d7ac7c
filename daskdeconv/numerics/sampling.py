"""Deterministic samples that are spread evenly."""

import numpy as np

# Steps of the golden ratio fill an interval evenly, and never fall into step with the rows of an image.
GOLDEN_RATIO = (5**0.5 - 1) / 2


def golden_steps(first: int, stop: int, origin: float = 0.0) -> np.ndarray:
    """The terms from `first` to before `stop` of a sequence of fractions, any stretch of which is spread evenly."""
    return (origin + GOLDEN_RATIO * np.arange(first, stop)) % 1


def sample_rows(count: int, wanted: int) -> np.ndarray:
    """Up to `wanted` of `count` rows, in order."""
    if count <= wanted:
        return np.arange(count)
    return np.unique((golden_steps(1, wanted + 1) * count).astype(np.int64))
