"""The matrix `Q = L' A L` of some columns, and its Cholesky solve, both in time linear in their number.

Columns that overlap have an explicit entry. Any others meet only through the baseline: the earlier one leaves the
filter in a state u, the later one answers a state with its adjoint v, and their entry is `v . u`.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.operators.baseline import Filter, adjoint_of, carry, carry_back, step_back, step_forward
from daskdeconv.model.operators.columns import Columns

_PIVOT_FLOOR = 1e-14


class Gram(NamedTuple):
    first: np.ndarray  # per column: the first one that overlaps it
    diagonal: np.ndarray  # per column j: Q[j, i] is near[diagonal[j] - (j - i)], for i from first[j] to j
    near: np.ndarray
    u: np.ndarray  # (columns, 2), in the basis of the epoch in which the column stops
    v: np.ndarray  # (columns, 2), in the basis of the epoch in which it starts
    stop_epoch: np.ndarray
    start_epoch: np.ndarray
    hops: np.ndarray


@kernel
def _empty_gram(filter: Filter, columns: Columns) -> Gram:
    start, offset, _ = columns
    k = len(start)
    first, diagonal = np.empty(k, np.int64), np.empty(k, np.int64)
    stop_epoch, start_epoch = np.empty(k, np.int64), np.empty(k, np.int64)
    i, size = 0, 0
    for j in range(k):
        while start[i] + offset[i + 1] - offset[i] <= start[j] and i < j:
            i += 1
        size += j - i + 1
        first[j], diagonal[j] = i, size - 1
        start_epoch[j], stop_epoch[j] = filter.epoch[start[j]], filter.epoch[start[j] + offset[j + 1] - offset[j]]
    u, v = np.empty((k, 2)), np.empty((k, 2))
    return Gram(first, diagonal, np.empty(size), u, v, stop_epoch, start_epoch, filter.hops)


@kernel
def make_gram(filter: Filter, columns: Columns) -> Gram:
    """Run each column through the filter, over its own channels only.

    Each stage is a loop of its own, so that the processor can overlap the recursions of neighbouring columns.
    """
    start, offset, values = columns
    gram, gains, basis, k = _empty_gram(filter, columns), filter.gains, filter.basis, len(start)
    states, residuals, adjoints = np.empty((len(values), 2)), np.empty(len(values)), np.empty((k, 2))
    for j in range(k):
        first, begin, end = np.uint64(offset[j]), np.uint64(start[j]), start[j] + offset[j + 1] - offset[j]
        level, slope = 0.0, 0.0
        for t in range(np.uint64(end - start[j])):  # unsigned indices need no check for negative values
            states[first + t, 0], states[first + t, 1] = level, slope
            residuals[first + t], level, slope = step_forward(gains, begin + t, values[first + t], level, slope)
        adjoints[j, 0], adjoints[j, 1] = adjoint_of(filter.tail, end, level, slope)
        inverse = 1 / (basis[end, 0] * basis[end, 3] - basis[end, 1] * basis[end, 2])
        gram.u[j, 0] = (basis[end, 3] * level - basis[end, 1] * slope) * inverse
        gram.u[j, 1] = (basis[end, 0] * slope - basis[end, 2] * level) * inverse
    for j in range(k):
        begin, width, p, q = start[j], offset[j + 1] - offset[j], adjoints[j, 0], adjoints[j, 1]
        for t in range(width - 1, -1, -1):
            at = np.uint64(offset[j] + t)
            residuals[at], p, q = step_back(gains, np.uint64(begin + t), residuals[at], p, q)
        if begin + width == len(gains):
            residuals[offset[j + 1] - 1] += filter.last_weight * values[offset[j + 1] - 1]
        adjoints[j, 0], adjoints[j, 1] = p, q
        gram.v[j, 0], gram.v[j, 1] = (
            basis[begin, 0] * p + basis[begin, 2] * q,
            basis[begin, 1] * p + basis[begin, 3] * q,
        )
    for j in range(k):
        for i in range(gram.first[j], j + 1):
            at, own = np.uint64(offset[i] + start[j] - start[i]), np.uint64(offset[j])
            # What column i holds before this one starts acts through its state.
            total = adjoints[j, 0] * states[at, 0] + adjoints[j, 1] * states[at, 1]
            for t in range(np.uint64(offset[i + 1]) - at):
                total += values[at + t] * residuals[own + t]
            gram.near[gram.diagonal[j] - j + i] = total
    return gram


@inlined
def entry(gram: Gram, j: int, i: int) -> float:
    """`Q[j, i]`."""
    i, j = min(i, j), max(i, j)
    if i >= gram.first[j]:
        return gram.near[gram.diagonal[j] - j + i]
    x, y = carry(gram.hops, gram.stop_epoch[i], gram.start_epoch[j], gram.u[i, 0], gram.u[i, 1])
    return gram.v[j, 0] * x + gram.v[j, 1] * y


class _Factor(NamedTuple):
    """The Cholesky factor C, over the rows that were chosen. Beyond its band, `C[j, i] = v[j] . w[i]`."""

    first: np.ndarray
    diagonal: np.ndarray
    near: np.ndarray  # laid out as in Gram, with the inverse of each diagonal entry
    w: np.ndarray
    solved: np.ndarray  # the right-hand side after forward substitution


@kernel
def _factorise(gram: Gram, rows: np.ndarray, ridge: np.ndarray, rhs: np.ndarray) -> _Factor:
    m, hops, stop_epoch = len(rows), gram.hops, gram.stop_epoch
    first, diagonal, near = np.empty(m, np.int64), np.empty(m, np.int64), np.empty(len(gram.near))
    w, solved = np.empty((m, 2)), np.empty(m)
    # Sums over the rows l that have left the band: s = solved[l] w[l], p = w[l] w[l]', t[i] = C[i, l] w[l].
    s0, s1, p00, p01, p11, t = 0.0, 0.0, 0.0, 0.0, 0.0, np.empty((m, 2))
    f, now, size = 0, 0, 0
    for j, row in enumerate(rows):
        epoch = gram.start_epoch[row]
        if epoch != now:
            s0, s1 = carry(hops, now, epoch, s0, s1)
            (a, c), (b, d) = carry(hops, now, epoch, p00, p01), carry(hops, now, epoch, p01, p11)
            (p00, p01), (_, p11) = carry(hops, now, epoch, a, b), carry(hops, now, epoch, c, d)
            for i in range(f, j):
                t[i, 0], t[i, 1] = carry(hops, now, epoch, t[i, 0], t[i, 1])
            now = epoch
        while rows[f] < gram.first[row]:
            w0, w1 = carry(hops, stop_epoch[rows[f]], now, w[f, 0], w[f, 1])
            s0, s1 = s0 + solved[f] * w0, s1 + solved[f] * w1
            p00, p01, p11 = p00 + w0 * w0, p01 + w0 * w1, p11 + w1 * w1
            for i in range(f + 1, j):
                factor = near[diagonal[i] - i + f]
                t[i, 0], t[i, 1] = t[i, 0] + factor * w0, t[i, 1] + factor * w1
            f += 1

        size += j - f + 1
        first[j], diagonal[j] = f, size - 1
        v0, v1, here, source = gram.v[row, 0], gram.v[row, 1], size - 1 - j, gram.diagonal[row] - row
        t[j, 0], t[j, 1] = p00 * v0 + p01 * v1, p01 * v0 + p11 * v1
        own = gram.near[source + row] + ridge[row]
        pivot, rest = own - v0 * t[j, 0] - v1 * t[j, 1], rhs[row] - v0 * s0 - v1 * s1
        known0, known1 = carry(hops, now, stop_epoch[row], t[j, 0], t[j, 1])
        for i in range(f, j):
            factor, there = gram.near[source + rows[i]] - v0 * t[i, 0] - v1 * t[i, 1], diagonal[i] - i
            for earlier in range(f, i):
                factor -= near[here + earlier] * near[there + earlier]
            near[here + i] = factor = factor * near[there + i]
            w0, w1 = carry(hops, stop_epoch[rows[i]], stop_epoch[row], w[i, 0], w[i, 1])
            pivot, rest = pivot - factor * factor, rest - factor * solved[i]
            known0, known1 = known0 + factor * w0, known1 + factor * w1
        # A dependent column gets a tiny pivot, hence a long step that the caller's ratio test cuts short.
        # A column that no observed channel sees gets no height.
        near[here + j] = inverse = 1 / np.sqrt(max(pivot, _PIVOT_FLOOR * own)) if own > _PIVOT_FLOOR**2 else 0.0
        solved[j] = rest * inverse
        w[j, 0], w[j, 1] = (gram.u[row, 0] - known0) * inverse, (gram.u[row, 1] - known1) * inverse
    return _Factor(first, diagonal, near, w, solved)


@kernel
def solve(gram: Gram, rows: np.ndarray, ridge: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve `(Q + diag(ridge)) z = rhs` on `rows`, which rise. The result has a value for each of them."""
    first, diagonal, near, w, z = _factorise(gram, rows, ridge, rhs)
    far0, far1, last, now = 0.0, 0.0, len(rows) - 1, 0
    for i in range(len(rows) - 1, -1, -1):
        epoch = gram.stop_epoch[rows[i]]
        far0, far1 = carry_back(gram.hops, now, epoch, far0, far1)
        now = epoch
        while first[last] > i:
            row = rows[last]
            v0, v1 = carry_back(gram.hops, gram.start_epoch[row], now, gram.v[row, 0], gram.v[row, 1])
            far0, far1, last = far0 + z[last] * v0, far1 + z[last] * v1, last - 1
        rest = z[i] - far0 * w[i, 0] - far1 * w[i, 1]
        for j in range(i + 1, last + 1):
            rest -= near[diagonal[j] - j + i] * z[j]
        z[i] = rest * near[diagonal[i]]
    return z
