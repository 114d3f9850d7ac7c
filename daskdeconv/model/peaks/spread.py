"""A robust standard deviation that follows the axis."""

import numpy as np

from daskdeconv.model.compiled import kernel

_TRIM = 2.5  # in standard deviations
_TRIMMED_MEAN = 0.7724  # of |x| below _TRIM, for a standard normal x
_STEP = 2.5  # a larger ratio between windows is a step in the noise, which a window that straddles it misses


@kernel
def trimmed_spread(magnitudes: np.ndarray) -> float:
    """The standard deviation of the normal core of some values, from their magnitudes. It needs no sorting."""
    limit = np.inf
    spread = 0.0
    kept_before = len(magnitudes) * 2
    for _ in range(16):
        total = 0.0
        kept = 0
        for t in range(len(magnitudes)):
            inside = magnitudes[t] <= limit
            total = total + magnitudes[t] * inside
            kept = kept + inside
        spread = total / max(kept, 1) / _TRIMMED_MEAN
        if kept >= 0.995 * kept_before:
            break
        limit = _TRIM * spread
        kept_before = kept
    return spread


@kernel
def local_spread(channels: np.ndarray, magnitudes: np.ndarray, window: int, n: int) -> np.ndarray:
    """The spread at each of `n` channels, from half-overlapping windows of the samples taken at `channels`."""
    count = len(channels)
    halves = max(2, round(2 * count / window))
    nodes = np.empty(halves + 1, np.int64)
    measured = np.empty(halves + 1)
    for node in range(1, halves):
        begin = (node - 1) * count // halves
        end = (node + 1) * count // halves
        nodes[node] = channels[(begin + end) // 2] if count else 0
        measured[node] = trimmed_spread(magnitudes[begin:end])
    for end, beside, beyond in ((0, 1, min(2, halves - 1)), (halves, halves - 1, max(halves - 2, 1))):
        nodes[end] = n if end else 0  # a rise towards an end is taken to go on
        measured[end] = measured[beside] + min(max(measured[beside] - measured[beyond], 0.0), measured[beside] / 2)

    spread = np.empty(n)
    before = 0.0
    for node in range(halves + 1):
        nearby = measured[max(node - 2, 0) : node + 3]
        beside_step = nearby.max() > _STEP * measured[node] or measured[node] > _STEP**2 * nearby.min()
        value = nearby.max() if beside_step else measured[node]
        stretch = spread[nodes[max(node - 1, 0)] : nodes[node]]
        for t in range(len(stretch)):
            stretch[t] = before + t * ((value - before) / len(stretch))
        before = value
    return spread
