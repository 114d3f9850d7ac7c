"""A robust standard deviation that follows the axis."""

import numpy as np

from daskdeconv.model.compiled import kernel

_TRIM = 2.5  # in standard deviations
_TRIMMED_MEAN = 0.7724  # of |x| below _TRIM, for a standard normal x


@kernel
def trimmed_spread(magnitudes: np.ndarray) -> float:
    """The standard deviation of the normal core of some values, from their magnitudes. It needs no sorting."""
    limit, spread, kept_before = np.inf, 0.0, len(magnitudes) * 2
    for _ in range(16):
        total, kept = 0.0, 0
        for t in range(len(magnitudes)):
            inside = magnitudes[t] <= limit
            total, kept = total + magnitudes[t] * inside, kept + inside
        spread = total / max(kept, 1) / _TRIMMED_MEAN
        if kept >= 0.995 * kept_before:
            break
        limit, kept_before = _TRIM * spread, kept
    return spread


@kernel
def local_spread(channels: np.ndarray, magnitudes: np.ndarray, window: int, n: int) -> np.ndarray:
    """The spread at each of `n` channels, from half-overlapping windows of the samples taken at `channels`."""
    count = len(channels)
    halves = max(2, round(2 * count / window))
    spread, at, before = np.empty(n), 0, 0.0
    for half in range(halves - 1):
        begin, end = half * count // halves, (half + 2) * count // halves
        value = trimmed_spread(magnitudes[begin:end])
        stretch = spread[at : channels[(begin + end) // 2] if count else 0]
        rise = (value - before) / max(len(stretch), 1) if half else 0.0
        for t in range(len(stretch)):
            stretch[t] = value - rise * (len(stretch) - t)
        at, before = at + len(stretch), value
    spread[at:].fill(before)
    return spread
