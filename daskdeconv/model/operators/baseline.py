"""The baseline, eliminated from the fit by a Kalman filter.

The penalised baseline of `y` is `b = (W + mu D'D)^-1 W y`, and all that the peaks see of it is the residual
`A y = W (y - b)`. The same `b` is the smoothed state of a model whose slope (order 2) or level (order 1) is a
random walk. So `A` is one forward pass over the state (level, slope) and one backward pass over its adjoint.
Unlike a Cholesky factor of `W + mu D'D`, this loses no precision as `mu` grows, and a missing channel is just a
step with no gain.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel

Pair = tuple[float, float]
Index = int | np.uint64

_MAX_CONDITION = 100.0
_MIN_DETERMINANT = 1e-60
_FORGOTTEN = 1e-19


class Walk(NamedTuple):
    """The random walk that the baseline is taken for, at some points of the axis: channels, or bins of them."""

    steps: np.ndarray  # from each point to the next, in channels. The last is 1.
    step_variance: np.ndarray  # the variance that each step adds: its length over mu
    order: int
    pinned: bool  # whether it is zero at both ends


class Filter(NamedTuple):
    """The filter for one axis. Arrays with a row more than there are channels describe the state before each.

    Where the input is zero, the state moves by a product of 2 x 2 matrices. The axis is cut into epochs, within
    which that product stays well conditioned. A state expressed in its epoch's basis is constant until the next hop.
    """

    gains: np.ndarray  # (channels, 4): the gain of the level and of the slope, the innovation's precision, the step
    tail: np.ndarray  # (channels + 1, 3): the symmetric map from a state to its adjoint, if only zeros follow
    basis: np.ndarray  # (channels + 1, 4): the product since the epoch began
    epoch: np.ndarray  # (channels + 1,)
    hops: np.ndarray  # (epochs - 1, 4): the product over each whole epoch
    final_covariance: tuple[float, float, float]
    last_weight: float  # a pinned last channel bypasses the filter, with this weight


def even_walk(channels: int, mu: float, order: int, pinned: bool) -> Walk:
    return Walk(np.ones(channels), np.full(channels, 1 / mu), order, pinned)


@inlined
def _usual_step(
    gains: np.ndarray, t: int, step: float, variance: float, step_variance: float, p00: float, p01: float, p11: float
) -> tuple[float, float, float]:
    """A step of `_gains` of order 2, arranged so that little has to wait for its division."""
    precision = 1 / (variance + p00)
    ahead = p00 + step * p01
    kept = p01 * (variance - step * p01)
    gains[t, 0], gains[t, 1], gains[t, 2], gains[t, 3] = ahead * precision, p01 * precision, precision, step
    level_variance = (variance * ahead + step * kept) * precision + step * step * p11
    return level_variance, kept * precision + step * p11, p11 + step_variance - p01 * p01 * precision


@kernel
def _gains(walk: Walk, weights: np.ndarray) -> tuple[np.ndarray, tuple[float, float, float]]:
    """The Riccati recursion, and the covariance after its last step. The first `order` values define the state."""
    steps, step_variance, order, pinned = walk
    n = len(weights)
    gains = np.zeros((n, 4))
    p00 = p01 = p11 = 0.0
    seen = int(pinned)
    span = 0.0  # since the first value
    if pinned:
        gains[0, 2] = weights[0]
    for t in range(n):
        step = steps[t]
        if seen >= order == 2 and weights[t] > 0 and t < n - 2:
            p00, p01, p11 = _usual_step(gains, t, step, 1 / weights[t], step_variance[t], p00, p01, p11)
            continue
        if weights[t] > 0 and not (pinned and (t == 0 or t == n - 1)):
            variance = 1 / weights[t]
            if seen == 0:
                level_gain = 1.0
                slope_gain = p11 = span = 0.0
            elif seen < order:
                level_gain = 1.0
                slope_gain = 1 / span
                p11 += (variance + p00) / span**2 - 2 * p01 / span
            else:
                gains[t, 2] = precision = 1 / (variance + p00)
                level_gain = p00 * precision
                slope_gain = p01 * precision
                p11 -= p01 * slope_gain
            p00 = level_gain * variance
            p01 = slope_gain * variance
            gains[t, 0] = level_gain + step * slope_gain
            gains[t, 1] = slope_gain
            seen += 1
        gains[t, 3] = step
        span += step
        if order == 1:
            p00 += step_variance[t]
        else:
            p00 += step * (2 * p01 + step * p11)
            p01 += step * p11
            p11 += step_variance[t]
        if pinned and t == n - 2:
            gains[n - 1, 2] = 1 / p00
    return gains, (p00, p01, p11)


@inlined
def _transition(gains: np.ndarray, t: int, order: int) -> tuple[float, float, float, float]:
    keep = 1 - gains[t, 0]
    return (keep, 0.0, 0.0, keep) if order == 1 else (keep, gains[t, 3], -gains[t, 1], 1.0)


@kernel
def _tail(gains: np.ndarray, order: int, pin_precision: float) -> np.ndarray:
    n = len(gains)
    tail = np.empty((n + 1, 3))
    # A pin holds the last level at zero. One step on, that level is the level minus the slope.
    t00 = pin_precision
    t01 = -pin_precision * (order - 1)
    t11 = pin_precision * (order - 1)
    tail[n, 0], tail[n, 1], tail[n, 2] = t00, t01, t11
    for t in range(n - 1, -1, -1):
        a, b, c, d = _transition(gains, t, order)
        r00 = t00 * a + t01 * c
        r01 = t00 * b + t01 * d
        r10 = t01 * a + t11 * c
        r11 = t01 * b + t11 * d
        t00 = gains[t, 2] + a * r00 + c * r10
        t01 = a * r01 + c * r11
        t11 = b * r01 + d * r11
        tail[t, 0], tail[t, 1], tail[t, 2] = t00, t01, t11
    return tail


@kernel
def _epochs(gains: np.ndarray, mu: float, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(gains)
    basis = np.empty((n + 1, 4))
    hops = np.empty((n, 4))
    epoch = np.zeros(n + 1, np.int64)
    # Over this length, a slope changes the level as much as the level itself does.
    length = max(1.0, min(mu**0.25, gains[:, 3].sum()))
    m00, m01, m10, m11 = 1.0, 0.0, 0.0, 1.0
    count = 0
    for t in range(n + 1):
        determinant = abs(m00 * m11 - m01 * m10)
        size = m00**2 + (m01 / length) ** 2 + (m10 * length) ** 2 + m11**2
        if determinant < _MIN_DETERMINANT or size > _MAX_CONDITION * determinant:
            hops[count, 0], hops[count, 1], hops[count, 2], hops[count, 3] = m00, m01, m10, m11
            m00, m01, m10, m11 = 1.0, 0.0, 0.0, 1.0
            count += 1
        basis[t, 0], basis[t, 1], basis[t, 2], basis[t, 3], epoch[t] = m00, m01, m10, m11, count
        a, b, c, d = _transition(gains, min(t, n - 1), order)
        m00, m01, m10, m11 = a * m00 + b * m10, a * m01 + b * m11, c * m00 + d * m10, c * m01 + d * m11
    return basis, epoch, hops[:count].copy()


@kernel
def make_filter(walk: Walk, weights: np.ndarray) -> Filter:
    """The filter for the diagonal `weights` of W. With a walk of order 0 there is no baseline, and `A` is W."""
    if walk.order == 0:
        gains = np.zeros((len(weights), 4))
        for t in range(len(weights)):
            gains[t, 2] = weights[t]
        covariance = (0.0, 0.0, 0.0)
    else:
        gains, covariance = _gains(walk, weights)
    pin_precision = last_weight = 0.0
    if walk.pinned:
        pin_precision = gains[-1, 2]
        last_weight = weights[-1]
        gains[-1, 2] = 0.0
    middle = len(weights) // 2
    basis, epoch, hops = _epochs(gains, walk.steps[middle] / walk.step_variance[middle], walk.order)
    return Filter(gains, _tail(gains, walk.order, pin_precision), basis, epoch, hops, covariance, last_weight)


@inlined
def step_forward(gains: np.ndarray, t: Index, value: float, level: float, slope: float) -> tuple[float, float, float]:
    """The weighted innovation at channel `t`, and the next state."""
    innovation = value - level
    expected = level + gains[t, 3] * slope
    return gains[t, 2] * innovation, expected + gains[t, 0] * innovation, slope + gains[t, 1] * innovation


@inlined
def step_back(gains: np.ndarray, t: Index, innovation: float, p: float, q: float) -> tuple[float, float, float]:
    """The residual at channel `t`, and the adjoint of the state before it."""
    residual = (innovation + gains[t, 1] * q) + gains[t, 0] * p
    return residual, p - residual, q + gains[t, 3] * p


@inlined
def adjoint_of(tail: np.ndarray, t: int, level: float, slope: float) -> Pair:
    return tail[t, 0] * level + tail[t, 1] * slope, tail[t, 1] * level + tail[t, 2] * slope


@inlined
def carry(hops: np.ndarray, since: int, until: int, x: float, y: float) -> Pair:
    """A state, in the basis of a later epoch."""
    for e in range(since, until):
        x, y = hops[e, 0] * x + hops[e, 1] * y, hops[e, 2] * x + hops[e, 3] * y
    return x, y


@inlined
def carry_back(hops: np.ndarray, since: int, until: int, x: float, y: float) -> Pair:
    """An adjoint, in the basis of an earlier epoch."""
    for e in range(since - 1, until - 1, -1):
        x, y = hops[e, 0] * x + hops[e, 2] * y, hops[e, 1] * x + hops[e, 3] * y
    return x, y


@kernel
def subtract_baseline(filter: Filter, y: np.ndarray) -> None:
    """Replace `y` by `A y`, which is zero where a channel is missing. `y` is of the order of 1.

    Each step waits for the one before, so the two halves of the axis run side by side. The half that starts with no
    state then gets the response to the state that it should have had, for as long as that lasts.
    """
    n = len(y)
    half = len(y) // 2
    last = y[-1]
    gains = filter.gains
    later_gains = filter.gains[half:]
    later = y[half:]
    level, slope, later_level, later_slope = 0.0, 0.0, 0.0, 0.0
    for t in range(half):
        y[t], level, slope = step_forward(gains, t, y[t], level, slope)
        later[t], later_level, later_slope = step_forward(later_gains, t, later[t], later_level, later_slope)
    if n % 2:
        y[-1], later_level, later_slope = step_forward(gains, n - 1, y[-1], later_level, later_slope)
    for t in range(n - half):
        response, level, slope = step_forward(later_gains, t, 0.0, level, slope)
        later[t] += response
        if abs(level) + abs(slope) < _FORGOTTEN:
            break

    p, q = adjoint_of(filter.tail, n, later_level + level, later_slope + slope)
    if n % 2:
        y[-1], p, q = step_back(gains, n - 1, y[-1], p, q)
    earlier_p = 0.0
    earlier_q = 0.0
    for t in range(half - 1, -1, -1):
        later[t], p, q = step_back(later_gains, t, later[t], p, q)
        y[t], earlier_p, earlier_q = step_back(gains, t, y[t], earlier_p, earlier_q)
    for t in range(half - 1, -1, -1):
        response, p, q = step_back(gains, t, 0.0, p, q)
        y[t] += response
        if abs(p) + abs(q) < _FORGOTTEN:
            break
    y[-1] += filter.last_weight * last


@kernel
def smooth(walk: Walk, weights: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The baseline of `y` at every point. In a gap it follows from the random walk's most likely steps."""
    n = len(y)
    gains, (p00, p01, p11) = _gains(walk, weights)
    pin_precision = 0.0
    if walk.pinned:
        pin_precision = gains[-1, 2]
        gains[-1, 2] = 0.0
    baseline = np.empty(n)
    level = slope = 0.0
    for t in range(n):
        baseline[t], level, slope = step_forward(gains, t, y[t], level, slope)
    p = pin_precision * (level - slope)
    q = -p * (walk.order - 1)
    level -= p00 * p + p01 * q
    slope -= p01 * p + p11 * q
    anchored = False
    for t in range(n - 1, -1, -1):
        step = walk.steps[t]
        slope = slope + q * walk.step_variance[t] if walk.order == 2 else -p * walk.step_variance[t] / step
        residual, p, q = step_back(gains, t, baseline[t], p, q)
        at_pin = walk.pinned and (t == 0 or t == n - 1)
        known = at_pin or weights[t] > 0
        if at_pin:
            baseline[t] = 0.0
        elif known:
            baseline[t] = y[t] - residual / weights[t]
        else:
            baseline[t] = level - step * slope
        if known and anchored:  # so that rounding errors do not add up along the axis
            slope = (level - baseline[t]) / step
        level = baseline[t]
        anchored = known
    return baseline
