"""The errors of the model itself, as noise. They rule where a spectrum is so clean that the true noise is less."""

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.problem import Problem

_RIPPLE = 2e-3  # of a peak's height: how much a slightly wrong shape stirs the baseline around it
_RIPPLE_LENGTH = 2.0  # over which that fades, in baseline lengths
_BEND = 0.7  # of the baseline's miss at an end
_END_MARGIN = 7.0  # in sigma


@kernel
def _baseline_length(problem: Problem) -> float:
    """In channels: the baseline follows what is broader than this."""
    return max(problem.filter.mu ** (0.5 / problem.filter.order), 1.0)


@kernel
def ripple(problem: Problem, residual: np.ndarray) -> np.ndarray:
    """The least noise near tall peaks. `residual` is `A y`."""
    n = len(residual)
    fade = np.exp(-1 / (_RIPPLE_LENGTH * _baseline_length(problem)))
    envelope, from_left, from_right = np.zeros(n), 0.0, 0.0
    for t in range(n):
        back = n - 1 - t
        from_left, from_right = max(residual[t], fade * from_left), max(residual[back], fade * from_right)
        envelope[t], envelope[back] = max(envelope[t], from_left), max(envelope[back], from_right)
    for t in range(n):
        envelope[t] *= _RIPPLE * problem.norms[t]
    return envelope


@kernel
def with_bend(least: np.ndarray, problem: Problem, residual: np.ndarray) -> np.ndarray:
    """A free end of the baseline runs straight, so it misses one that bends. Raise `least` there to match."""
    noise = least.copy()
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
    return noise


@kernel
def distrust_ends(noise: np.ndarray, problem: Problem) -> None:
    """Raise the noise near the ends, where the baseline is seen from one side only and its bend can pass for a peak."""
    norms, n = problem.norms, len(noise)
    for end, inwards in ((0, 1), (n - 1, -1)):
        inner = end + inwards * min(int(_END_MARGIN * problem.sigma[end]), n // 2)
        for t in range(end, inner, inwards):
            noise[t] *= min(max(norms[inner] / norms[t], 1.0), 2.0)
