"""Finding m/z values among others."""

import numpy as np

from daskdeconv.numerics.point_lists import ranges

_SLOTS_PER_EDGE = 4
_FEWEST_SLOTS = 2**17
_AT_ONCE = 2**16  # values, which stay in the processor's cache


class Edges:
    """Rising values, with a table from the leading bits of a float to its place among them.

    It is several times as fast as a binary search. The bits of a positive float rise with its logarithm, so the slots
    are spaced about as an analyser's channels are.
    """

    def __init__(self, edges: np.ndarray) -> None:
        self._edges = np.append(edges, np.inf)
        positive = _bits(edges[edges > 0])
        self._first = int(positive[0]) if len(positive) else 0
        slots = max(_FEWEST_SLOTS, _SLOTS_PER_EDGE * len(edges))
        self._shift = ((int(positive.max(initial=self._first)) - self._first) // slots).bit_length()
        counts = np.bincount(self._slots(edges).clip(0), minlength=1)
        self._before = np.append(0, counts.cumsum()).astype(np.int32)

    def _slots(self, values: np.ndarray) -> np.ndarray:
        slots = np.maximum(_bits(values), 0)
        slots -= self._first
        slots >>= self._shift
        return slots

    def below(self, values: np.ndarray) -> np.ndarray:
        """How many edges lie below each finite value, as `np.searchsorted` gives it."""
        parts = np.split(values, np.arange(_AT_ONCE, len(values), _AT_ONCE))
        return np.concatenate([self._below(part) for part in parts])

    def _below(self, values: np.ndarray) -> np.ndarray:
        counts = self._before.take(self._slots(values), mode="clip").astype(np.intp)
        counts += self._edges.take(counts) < values
        crowded = np.flatnonzero(self._edges.take(counts) < values)
        counts[crowded] = np.searchsorted(self._edges, values[crowded])
        return counts

    def find(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`below`, for values of which nearly all are edges themselves. Also the indices of those that are not."""
        counts = self._before.take(self._slots(values), mode="clip")
        missed = np.flatnonzero(self._edges.take(counts) != values)
        if len(missed):
            counts[missed] = np.searchsorted(self._edges, values[missed])
            missed = missed[self._edges.take(counts[missed]) != values[missed]]
        return counts, missed


def pairs_within(mz: np.ndarray, reach: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each m/z and each of the `others` within its reach."""
    order = np.argsort(others)
    first = np.searchsorted(others[order], mz - reach, "left")
    stop = np.searchsorted(others[order], mz + reach, "right")
    return np.repeat(np.arange(len(mz)), stop - first), order[ranges(first, stop)]


def _bits(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float64, copy=False).view(np.int64)
