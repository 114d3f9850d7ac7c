"""The mean amounts of groups of pixels, added up part by part."""

import numpy as np


class Means:
    """NaN counts as no value, so an ion that a section's range does not cover has the mean NaN."""

    def __init__(self, groups: int, features: int) -> None:
        self.pixels = np.zeros(groups, int)
        self._sums = np.zeros((groups, features))
        self._counts = np.zeros((groups, features), np.int32)

    def add(self, amounts: np.ndarray, group: int = 0) -> None:
        """Add a row for each pixel."""
        is_known = np.isfinite(amounts)
        self.pixels[group] += len(amounts)
        self._sums[group] += amounts.sum(axis=0, where=is_known, dtype=float)
        self._counts[group] += is_known.sum(axis=0)

    @property
    def values(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return (self._sums / self._counts).astype(np.float32)
