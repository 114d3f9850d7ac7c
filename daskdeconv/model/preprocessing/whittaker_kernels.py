"""The Whittaker smoother as an orthogonal factorisation that moves along the signal.

The normal equations lose a digit for each factor of ten in `lam`, and all of them by 1e15. So the least-squares
problem is kept in square-root form, and not in neighbouring values of the smooth but in its state at a sample: the
divided differences that end there, from the order `d - 1` down to the value itself. The penalty then falls on one
unknown at a time, and nothing large is subtracted.

What the samples so far say about the state is `d` rows `upper @ state = rhs`, unit upper triangular, of weights
`strength`. A step rewrites them for the next sample's state, preceded by its penalised difference, and adds the new
rows by Gentleman's rotations. The first row then ties that difference to the state, and is kept for the way back.

`terms` is any tuple of length `d`. Its length is known when a kernel compiles, so that the small loops unroll.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from numba import carray, types
from numba.core.cgutils import alloca_once
from numba.extending import intrinsic

from daskdeconv.model.compiled import kernel

Terms = tuple[int, ...]
KEEP, TAKE, REMOVE = range(3)  # the columns of Factor.rotations
OF_PENALTY, OF_TENSION, OF_SAMPLE, SLOPE_KEPT = range(4)  # the columns of Factor.shares


class Factor(NamedTuple):
    """The part of the solution that does not depend on the signal."""

    spans: np.ndarray  # (n, d): the extent of x under the differences of order d down to 1 that end at a sample
    rotations: np.ndarray  # (n, d, 3): rhs, new = KEEP * rhs + TAKE * new, new - REMOVE * rhs
    shares: np.ndarray  # (n, 4): of penalty, tension and sample in the value's row, and what tension keeps of a slope
    back_rows: np.ndarray  # (n, d + 1): the first row's strength, then its coefficients on the state
    upper: np.ndarray  # (d + 1, d + 1): the rows at the last sample
    strength: np.ndarray  # (d + 1,)


@cast(Any, intrinsic)
def _zeros_on_stack(_: Any, terms: Any) -> Any:
    """Room for a matrix of side `d + 1`. On the stack the compiler can keep it in registers, at twice the speed."""

    def allocate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.get_data_type(types.float64)
        pointer = alloca_once(builder, number, size=(len(terms) + 1) ** 2)
        for i in range((len(terms) + 1) ** 2):
            builder.store(number(0.0), builder.gep(pointer, [context.get_constant(types.intp, i)]))
        return pointer

    return types.CPointer(types.float64)(terms), allocate


@kernel
def _rotation(strength: float, weight: float, lead: float) -> tuple[float, float, float]:
    """(KEEP, TAKE, joint strength) for a row of `weight`, led by `lead`, that meets a row of `strength`."""
    joint = strength + weight * lead * lead
    if joint == 0:
        return 1.0, 0.0, 0.0
    return strength / joint, weight * lead / joint, joint


@kernel
def factorise(terms: Terms, weights: np.ndarray, lam: float, tension: float, factor: Factor) -> None:
    """Fill `factor`, whose spans are given. `tension` is the weight of the first differences."""
    d = len(terms)
    spans = factor.spans
    rotations = factor.rotations
    shares = factor.shares
    back_rows = factor.back_rows
    upper = carray(_zeros_on_stack(terms), (d + 1, d + 1))
    strength = carray(_zeros_on_stack(terms), d + 1)
    row = carray(_zeros_on_stack(terms), d + 1)
    for r in range(d + 1):
        upper[r, r] = 1.0
    for i in range(len(weights)):
        weight = lam
        row[0] = 1.0
        for c in range(1, d + 1):
            row[c] = 0.0
        for r in range(d):
            # An old difference is the new one of its order, less the span times the new one of the next order.
            scale = -1 / spans[i, r]
            keep, take, strength[r] = _rotation(strength[r + 1] * spans[i, r] ** 2, weight, row[r])
            for c in range(r + 1, d + 1):
                moved = scale * (upper[r + 1, c] - (spans[i, c] * upper[r + 1, c + 1] if c < d else 0.0))
                upper[r, c] = keep * moved + take * row[c]
                row[c] -= row[r] * moved
            weight *= keep
            rotations[i, r, KEEP] = keep * scale
            rotations[i, r, TAKE] = take
            rotations[i, r, REMOVE] = row[r] * scale

        slope = upper[d - 1, d]
        keep = 1.0
        tension_left = 0.0
        if tension > 0 and i > 0:
            keep, _, strength[d - 1] = _rotation(strength[d - 1], tension, 1.0)
            upper[d - 1, d] = keep * slope
            tension_left = keep * tension

        # What is left of the penalty's row and the tension's row speaks of the value alone, as the sample does.
        strength[d] = weight * row[d] ** 2 + tension_left * slope**2 + weights[i]
        share = 1 / strength[d] if strength[d] > 0 else 0.0
        shares[i, OF_PENALTY] = share * weight * row[d]
        shares[i, OF_TENSION] = share * tension_left * slope
        shares[i, OF_SAMPLE] = share * weights[i]
        shares[i, SLOPE_KEPT] = keep
        back_rows[i, 0] = strength[0]
        for c in range(1, d + 1):
            back_rows[i, c] = upper[0, c]
    for r in range(d + 1):
        factor.strength[r] = strength[r]
        for c in range(d + 1):
            factor.upper[r, c] = upper[r, c]


@kernel
def solve(terms: Terms, factor: Factor, signals: np.ndarray, smooth: np.ndarray) -> None:
    """Smooth each row of `signals` into `smooth`. Samples of zero weight are not read."""
    d = len(terms)
    spans = factor.spans
    rotations = factor.rotations
    shares = factor.shares
    back_rows = factor.back_rows
    state = carray(_zeros_on_stack(terms), d + 1)
    for k in range(len(signals)):
        y = signals[k]
        z = smooth[k]
        for r in range(d + 1):
            state[r] = 0.0
        for i in range(len(y)):
            new = 0.0
            for r in range(d):
                rhs = state[r + 1]
                state[r] = rotations[i, r, KEEP] * rhs + rotations[i, r, TAKE] * new
                new -= rotations[i, r, REMOVE] * rhs
            sample = shares[i, OF_SAMPLE] * y[i] if shares[i, OF_SAMPLE] > 0 else 0.0
            state[d] = shares[i, OF_PENALTY] * new + (shares[i, OF_TENSION] * state[d - 1] + sample)
            state[d - 1] *= shares[i, SLOPE_KEPT]
            z[i] = state[0]  # parked here for the way back

        for r in range(d - 1, 0, -1):
            for c in range(r + 1, d + 1):
                state[r] -= factor.upper[r, c] * state[c]
        for i in range(len(y) - 1, -1, -1):
            state[0] = z[i]
            z[i] = state[d]
            for c in range(1, d + 1):
                state[0] -= back_rows[i, c] * state[c]
            for back in range(d):
                c = d - back
                state[c] -= spans[i, c - 1] * state[c - 1]


@kernel
def inverse_diagonal(terms: Terms, factor: Factor, covariance: np.ndarray, diagonal: np.ndarray) -> None:
    """The diagonal of the inverse of the normal matrix, by Takahashi's recursion on the state.

    `covariance` is (d + 1, d + 1). All but its first row and column hold the inverse for the last state.
    """
    d = len(terms)
    spans = factor.spans
    back_rows = factor.back_rows
    inverse = carray(_zeros_on_stack(terms), (d + 1, d + 1))
    for r in range(d + 1):
        for c in range(d + 1):
            inverse[r, c] = covariance[r, c]
    for i in range(len(diagonal) - 1, -1, -1):
        diagonal[i] = inverse[d, d]
        own = 1 / back_rows[i, 0]
        for r in range(1, d + 1):
            cross = 0.0
            for c in range(1, d + 1):
                cross -= back_rows[i, c] * inverse[r, c]
            inverse[0, r] = inverse[r, 0] = cross
            own -= back_rows[i, r] * cross
        inverse[0, 0] = own
        for back in range(d):
            for c in range(d + 1):
                inverse[d - back, c] -= spans[i, d - back - 1] * inverse[d - back - 1, c]
        for back in range(d):
            for r in range(1, d + 1):
                inverse[r, d - back] -= spans[i, d - back - 1] * inverse[r, d - back - 1]


@kernel
def squared_residuals(
    signals: np.ndarray, smooth: np.ndarray, weights: np.ndarray, diagonal: np.ndarray
) -> tuple[float, float, float, float]:
    """The weighted sums of squares of the plain and the leave-one-out residuals, and the sum and maximum of the hat."""
    plain = left_out = trace = highest = 0.0
    for i in range(len(weights)):
        if weights[i] > 0:
            hat = weights[i] * diagonal[i]
            squares = 0.0
            for k in range(len(signals)):
                squares += weights[i] * (signals[k, i] - smooth[k, i]) ** 2
            plain += squares
            left_out += squares / (1 - hat) ** 2
            trace += hat
            highest = max(highest, hat)
    return plain, left_out, trace, highest
