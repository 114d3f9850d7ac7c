"""Indexing for kernels."""

import numpy as np

from daskdeconv.model.compiled import kernel


@kernel
def take(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """As `values[chosen]`, which is slow to compile."""
    taken = np.empty(len(chosen))
    for j, t in enumerate(chosen):
        taken[j] = values[t]
    return taken
