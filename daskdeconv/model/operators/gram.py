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
    first = np.empty(k, np.int64)
    diagonal = np.empty(k, np.int64)
    stop_epoch = np.empty(k, np.int64)
    start_epoch = np.empty(k, np.int64)
    i = 0
    size = 0
    for j in range(k):
        while start[i] + offset[i + 1] - offset[i] <= start[j] and i < j:
            i += 1
        size += j - i + 1
        first[j] = i
        diagonal[j] = size - 1
        start_epoch[j] = filter.epoch[start[j]]
        stop_epoch[j] = filter.epoch[start[j] + offset[j + 1] - offset[j]]
    u = np.empty((k, 2))
    v = np.empty((k, 2))
    return Gram(first, diagonal, np.empty(size), u, v, stop_epoch, start_epoch, filter.hops)


@kernel
def make_gram(filter: Filter, columns: Columns) -> Gram:
    """Run each column through the filter, over its own channels only.

    Each stage is a loop of its own, so that the processor can overlap the recursions of neighbouring columns.
    """
    start, offset, values = columns
    gram = _empty_gram(filter, columns)
    gains = filter.gains
    basis = filter.basis
    k = len(start)
    states = np.empty((len(values), 2))
    residuals = np.empty(len(values))
    adjoints = np.empty((k, 2))
    for j in range(k):
        first = np.uint64(offset[j])
        begin = np.uint64(start[j])
        end = start[j] + offset[j + 1] - offset[j]
        level = 0.0
        slope = 0.0
        for t in range(np.uint64(end - start[j])):  # unsigned indices need no check for negative values
            states[first + t, 0] = level
            states[first + t, 1] = slope
            residuals[first + t], level, slope = step_forward(gains, begin + t, values[first + t], level, slope)
        adjoints[j, 0], adjoints[j, 1] = adjoint_of(filter.tail, end, level, slope)
        inverse = 1 / (basis[end, 0] * basis[end, 3] - basis[end, 1] * basis[end, 2])
        gram.u[j, 0] = (basis[end, 3] * level - basis[end, 1] * slope) * inverse
        gram.u[j, 1] = (basis[end, 0] * slope - basis[end, 2] * level) * inverse
    for j in range(k):
        begin = start[j]
        width = offset[j + 1] - offset[j]
        p = adjoints[j, 0]
        q = adjoints[j, 1]
        for t in range(width - 1, -1, -1):
            at = np.uint64(offset[j] + t)
            residuals[at], p, q = step_back(gains, np.uint64(begin + t), residuals[at], p, q)
        if begin + width == len(gains):
            residuals[offset[j + 1] - 1] += filter.last_weight * values[offset[j + 1] - 1]
        adjoints[j, 0] = p
        adjoints[j, 1] = q
        gram.v[j, 0] = basis[begin, 0] * p + basis[begin, 2] * q
        gram.v[j, 1] = basis[begin, 1] * p + basis[begin, 3] * q
    for j in range(k):
        for i in range(gram.first[j], j + 1):
            at = np.uint64(offset[i] + start[j] - start[i])
            own = np.uint64(offset[j])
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
    """Cholesky's `Q = C C'` row by row, with the forward substitution of `rhs`.

    Call a column l far from row j if they do not overlap, so that `Q[j, l] = v[j] . u[l]`. The usual recurrence is

        C[j, l] = (Q[j, l] - sum of C[j, m] C[l, m] over m < l) / C[l, l].

    Every m before a far l is far too. So by induction `C[j, l] = v[j] . w[l]` for all far l, where

        w[l] = (u[l] - sum of C[l, m] w[m] over m < l) / C[l, l].

    The far columns then enter each sum only through totals of two or four numbers, which grow as the band moves on:

        sum of C[j, l] C[i, l]   = v[j] . coupling[i],   with coupling[i] = sum of C[i, l] w[l]
        sum of C[j, l] C[j, l]   = v[j] . P v[j],        with P = sum of w[l] w[l]'
        sum of C[j, l] solved[l] = v[j] . s,             with s = sum of solved[l] w[l]

    A row thus costs the square of its band, however many columns came before. The totals are states of the filter,
    and are carried into the basis of each new epoch.
    """
    count = len(rows)
    hops = gram.hops
    stop_epoch = gram.stop_epoch
    first = np.empty(count, np.int64)
    diagonal = np.empty(count, np.int64)
    near = np.empty(len(gram.near))
    w = np.empty((count, 2))
    solved = np.empty(count)
    coupling = np.empty((count, 2))
    s0 = s1 = p00 = p01 = p11 = 0.0
    band_start = now = size = 0
    for j, row in enumerate(rows):
        epoch = gram.start_epoch[row]
        if epoch != now:
            s0, s1 = carry(hops, now, epoch, s0, s1)
            a, c = carry(hops, now, epoch, p00, p01)
            b, d = carry(hops, now, epoch, p01, p11)
            p00, p01 = carry(hops, now, epoch, a, b)
            _, p11 = carry(hops, now, epoch, c, d)
            for i in range(band_start, j):
                coupling[i, 0], coupling[i, 1] = carry(hops, now, epoch, coupling[i, 0], coupling[i, 1])
            now = epoch

        while rows[band_start] < gram.first[row]:  # this column has become far
            w0, w1 = carry(hops, stop_epoch[rows[band_start]], now, w[band_start, 0], w[band_start, 1])
            s0 += solved[band_start] * w0
            s1 += solved[band_start] * w1
            p00 += w0 * w0
            p01 += w0 * w1
            p11 += w1 * w1
            for i in range(band_start + 1, j):
                factor = near[diagonal[i] - i + band_start]
                coupling[i, 0] += factor * w0
                coupling[i, 1] += factor * w1
            band_start += 1

        size += j - band_start + 1
        first[j] = band_start
        diagonal[j] = size - 1
        here = size - 1 - j  # C[j, i] is near[here + i]
        source = gram.diagonal[row] - row
        v0 = gram.v[row, 0]
        v1 = gram.v[row, 1]
        coupling[j, 0] = p00 * v0 + p01 * v1
        coupling[j, 1] = p01 * v0 + p11 * v1
        own = gram.near[source + row] + ridge[row]
        pivot = own - v0 * coupling[j, 0] - v1 * coupling[j, 1]
        rest = rhs[row] - v0 * s0 - v1 * s1
        known0, known1 = carry(hops, now, stop_epoch[row], coupling[j, 0], coupling[j, 1])
        for i in range(band_start, j):
            there = diagonal[i] - i
            factor = gram.near[source + rows[i]] - v0 * coupling[i, 0] - v1 * coupling[i, 1]
            for earlier in range(band_start, i):
                factor -= near[here + earlier] * near[there + earlier]
            factor *= near[there + i]
            near[here + i] = factor
            pivot -= factor * factor
            rest -= factor * solved[i]
            w0, w1 = carry(hops, stop_epoch[rows[i]], stop_epoch[row], w[i, 0], w[i, 1])
            known0 += factor * w0
            known1 += factor * w1
        # A dependent column gets a tiny pivot, hence a long step that the caller's ratio test cuts short.
        # A column that no observed channel sees gets no height.
        inverse = 1 / np.sqrt(max(pivot, _PIVOT_FLOOR * own)) if own > _PIVOT_FLOOR**2 else 0.0
        near[here + j] = inverse
        solved[j] = rest * inverse
        w[j, 0] = (gram.u[row, 0] - known0) * inverse
        w[j, 1] = (gram.u[row, 1] - known1) * inverse
    return _Factor(first, diagonal, near, w, solved)


@kernel
def solve(gram: Gram, rows: np.ndarray, ridge: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Solve `(Q + diag(ridge)) z = rhs` on `rows`, which rise. The result has a value for each of them."""
    first, diagonal, near, w, z = _factorise(gram, rows, ridge, rhs)
    far0 = 0.0
    far1 = 0.0
    last = len(rows) - 1
    now = 0
    for i in range(len(rows) - 1, -1, -1):
        epoch = gram.stop_epoch[rows[i]]
        far0, far1 = carry_back(gram.hops, now, epoch, far0, far1)
        now = epoch
        while first[last] > i:
            row = rows[last]
            v0, v1 = carry_back(gram.hops, gram.start_epoch[row], now, gram.v[row, 0], gram.v[row, 1])
            far0 = far0 + z[last] * v0
            far1 = far1 + z[last] * v1
            last = last - 1
        rest = z[i] - far0 * w[i, 0] - far1 * w[i, 1]
        for j in range(i + 1, last + 1):
            rest -= near[diagonal[j] - j + i] * z[j]
        z[i] = rest * near[diagonal[i]]
    return z
