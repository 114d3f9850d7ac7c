"""What is added up over the pixels of an image."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

Sums = Mapping[str, Any]  # numbers, numpy arrays or sparse arrays, by name


def add_sums(*terms: Sums) -> Sums:
    """Name by name, in the order given. A name that a term lacks counts as zero."""
    total: dict[str, Any] = {}
    for term in terms:
        for name, value in term.items():
            total[name] = total[name] + value if name in total else value
    return total


def sparse_row(values: np.ndarray) -> csr_array:
    """A term that is as long as an axis, at the cost of its values that are not zero."""
    used = np.flatnonzero(values != 0).astype(np.int32)
    return csr_array((values[used], used, np.array([0, len(used)], np.int32)), (1, len(values)), np.float64)
