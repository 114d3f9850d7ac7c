"""The errors of the model itself, as noise. They rule where a spectrum is so clean that the true noise is less."""

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.operators.problem import Problem, Signal

_RIPPLE = 0.15  # of a misfit
_LEAST_RIPPLE = 1e-3  # of a peak, since extra peaks can hide a misfit
_RIPPLE_GAP = 3.0  # in sigma
_RIPPLE_LENGTH = 2.0  # over which that fades, in baseline lengths
_BEND = 0.7  # of the baseline's miss at an end
_END_MARGIN = 7.0  # in sigma


@kernel
def _baseline_length(problem: Problem) -> float:
    """In channels: the baseline follows what is broader than this."""
    return max(problem.filter.mu ** (0.5 / problem.filter.order), 1.0)


@kernel
def ripple(problem: Problem, signal: Signal, unexplained: np.ndarray) -> np.ndarray:
    """The least noise beside tall peaks and misfits. `unexplained` is the residual's correlation with the shape.

    Where the model is too high, the baseline dips to make up for it, and the data on both sides pass for peaks.
    The misfit itself is left clear, as it may be a pair that is yet to be resolved.
    """
    n, norms = len(unexplained), problem.norms
    gap = min(int(_RIPPLE_GAP * n / len(problem.samples)) + 1, n)
    depth, least = np.empty(n), np.zeros(n)
    for t in range(n):
        depth[t] = max(-_RIPPLE * unexplained[t] / norms[t], _LEAST_RIPPLE * signal.residual[t] * norms[t])
    fade, from_left, from_right = np.exp(-1 / (_RIPPLE_LENGTH * _baseline_length(problem))), 0.0, 0.0
    later_depth, later = depth[gap:], least[gap:]
    for t in range(n - gap):
        back = np.uint64(n - gap - 1 - t)
        from_left, from_right = max(depth[t], fade * from_left), max(later_depth[back], fade * from_right)
        later[t] = max(later[t], from_left)
        least[back] = max(least[back], from_right)
    return least


@kernel
def allow_for_bend(noise: np.ndarray, problem: Problem, residual: np.ndarray) -> None:
    """A free end of the baseline runs straight, so it misses one that bends. Raise the noise there to match."""
    n, length, order = len(noise), _baseline_length(problem), problem.filter.order
    fade = np.exp(-1 / (_RIPPLE_LENGTH * length))
    for end, inwards in ((0, 1), (n - 1, -1)):
        once, twice, bend = 0.0, 0.0, 0.0  # summing the residual from an end gives mu times the penalised difference
        for distance in range(min(int(4 * length), n)):
            once += residual[end + inwards * distance]
            twice += once
            bend = max(bend, abs(twice if order == 2 else once))
        miss = 0.0 if problem.filter.pinned else bend / length**order
        for distance in range(min(int(20 * length), n)):
            t = end + inwards * distance
            noise[t], miss = max(noise[t], _BEND * miss * problem.norms[t]), miss * fade


@kernel
def distrust_ends(noise: np.ndarray, problem: Problem) -> None:
    """Raise the noise near the ends, where the baseline is seen from one side only and its bend can pass for a peak."""
    norms, n = problem.norms, len(noise)
    for end, inwards in ((0, 1), (n - 1, -1)):
        inner = end + inwards * min(int(_END_MARGIN * problem.sigma[end]), n // 2)
        for t in range(end, inner, inwards):
            noise[t] *= min(max(norms[inner] / norms[t], 1.0), 2.0)
