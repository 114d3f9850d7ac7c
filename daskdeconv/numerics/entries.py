"""Rows that hold few values, as a list of those."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike


@dataclass(frozen=True)
class Entries:
    """An array over (pixels, `length`) in which each row has one value, its `background`, but for some entries."""

    row: np.ndarray
    column: np.ndarray
    values: np.ndarray
    background: np.ndarray
    length: int

    def dense(self, dtype: DTypeLike) -> np.ndarray:
        array = np.zeros((len(self.background), self.length), dtype)  # whose untouched pages cost nothing
        filled = self.background != 0
        array[filled] = self.background[filled, np.newaxis]
        array[self.row, self.column] = self.values
        return array
