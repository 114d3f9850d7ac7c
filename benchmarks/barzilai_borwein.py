"""The solver of Picaud et al., projected Barzilai-Borwein, on the same compiled operators as ours."""

import numba
import numpy as np

from daskdeconv.model.operators.active_set import residual_of
from daskdeconv.model.operators.columns import Columns, correlate
from daskdeconv.model.operators.problem import Problem

MAX_STEPS = 100_000


@numba.njit(fastmath=True)
def barzilai_borwein(
    problem: Problem, columns: Columns, y: np.ndarray, penalty: np.ndarray, tolerance: float
) -> tuple[np.ndarray, int]:
    """Stage one, until no KKT condition is violated by more than `tolerance`. `columns` has every channel's."""
    x, length = np.zeros(len(y)), 1 / (2 * np.pi * np.median(problem.sigma) ** 2)
    descent = correlate(problem.grid, problem.tiles, residual_of(problem.filter, y, columns, x)) - penalty
    for count in range(MAX_STEPS):
        moved = np.maximum(x + length * descent, 0.0)
        new = correlate(problem.grid, problem.tiles, residual_of(problem.filter, y, columns, moved))
        steps, cross, changes, violation = 0.0, 0.0, 0.0, 0.0
        for t in range(len(y)):
            new[t] -= penalty[t]
            step, change = moved[t] - x[t], descent[t] - new[t]
            steps, cross, changes = steps + step**2, cross + step * change, changes + change**2 * (moved[t] > 0)
            violation = max(violation, abs(new[t]) if moved[t] > 0 else new[t])
        x, descent = moved, new
        if violation <= tolerance:
            return x, count + 1
        length = steps / cross if count % 2 else cross / changes
    return x, MAX_STEPS
