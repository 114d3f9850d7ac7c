"""The weighted least-squares fit of a few neighbouring peaks, by damped Gauss-Newton steps.

Each peak has four parameters: its height, its apex, the log of its width, and the size of its tail. The last two have
Student's t as their prior, so most peaks keep near the instrument's form and the odd one is free to differ. A common
offset stands for how far the baseline would give way.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from daskdeconv.model.compiled import inlined, inner, kernel
from daskdeconv.model.peaks.rules import Rules
from daskdeconv.model.peaks.templates import PEAK, Templates, look_up

Values = TypeVar("Values", float, np.ndarray)

MAX_PEAKS = 8
MAX_BINS = 256
_FREEDOM = 3.0  # of Student's t
_STRETCHES = (-0.7, 2.3)  # from half as wide, below which it is a spike, to ten times, above which it is baseline
_EXTRA_TAILS = (-1.0, 3.0)
_LONGEST_STEP = 0.4  # in FWHM for an apex, and in the log of a width
_SETTLED = 1.0  # a step that would gain less in the sum of squares is within a standard error
_MAX_STEPS = 15


class Window(NamedTuple):
    """The bins that some peaks are fitted on."""

    mz: np.ndarray
    blur: np.ndarray
    target: np.ndarray  # what the baseline and all other peaks leave
    root_weight: np.ndarray
    offset_precision: float


class Workspace(NamedTuple):
    rows: np.ndarray  # the weighted derivative by each parameter, then by the offset, and then the weighted residual
    normal: np.ndarray  # their products, and after `_solve` the factors L and D
    step: np.ndarray
    previous: np.ndarray  # the peaks before the step


@kernel
def make_workspace() -> Workspace:
    size = 4 * MAX_PEAKS + 4
    return Workspace(np.zeros((size, MAX_BINS)), np.zeros((size, size)), np.zeros(size), np.zeros(MAX_PEAKS, PEAK))


@inlined
def prior_precision(value: Values, scatter: float) -> Values:
    return (_FREEDOM + 1) / (_FREEDOM * scatter**2 + value**2)


@inlined
def prior_cost(peaks: np.ndarray, rules: Rules) -> float:
    """Minus twice the log of the priors."""
    product = 1.0
    for j in range(len(peaks)):
        product *= 1 + (peaks[j]["stretch"] / rules.width_scatter) ** 2 / _FREEDOM
        product *= 1 + (peaks[j]["extra_tail"] / rules.tail_scatter) ** 2 / _FREEDOM
    return (_FREEDOM + 1) * np.log(product)


@inner
def _linearise(templates: Templates, window: Window, peaks: np.ndarray, rows: np.ndarray) -> float:
    """Fill `rows`, and return the sum of squares at the best offset."""
    mz, blur, target, root_weight, offset_precision = window
    offset_row = rows[4 * len(peaks)]
    residual = rows[4 * len(peaks) + 1]
    for t in range(len(mz)):
        offset_row[t] = root_weight[t]
        residual[t] = root_weight[t] * target[t]
    for j in range(len(peaks)):
        height = peaks[j]["height"]
        apex = peaks[j]["mz"]
        extra_tail = peaks[j]["extra_tail"]
        narrowness = 1 / peaks[j]["fwhm"]
        by = rows[4 * j : 4 * j + 4]
        for t in range(len(mz)):
            offset = (mz[t] - apex) * narrowness
            value, slope, tail = look_up(templates, offset, blur[t] * narrowness**2, extra_tail)
            weighted_height = root_weight[t] * height
            by[0, t] = root_weight[t] * value
            by[1, t] = -weighted_height * slope
            by[2, t] = -weighted_height * slope * offset
            by[3, t] = weighted_height * tail
            residual[t] -= weighted_height * value
    squares = total = 0.0
    for t in range(len(mz)):
        squares += residual[t] ** 2
        total += residual[t] * root_weight[t]
        offset_precision += root_weight[t] ** 2
    return squares - total**2 / offset_precision


@inner
def _normal_equations(window: Window, peaks: np.ndarray, rules: Rules, work: Workspace) -> None:
    """The lower triangle of the normal matrix, with the right-hand side as its last row."""
    rows = work.rows
    normal = work.normal
    last = 4 * len(peaks) + 1
    for i in range(last + 1):
        for j in range(0, min(i + 1, last - 1), 4):
            a = b = c = d = 0.0
            for t in range(len(window.mz)):
                a += rows[i, t] * rows[j, t]
                b += rows[i, t] * rows[j + 1, t]
                c += rows[i, t] * rows[j + 2, t]
                d += rows[i, t] * rows[j + 3, t]
            normal[i, j], normal[i, j + 1], normal[i, j + 2], normal[i, j + 3] = a, b, c, d
    precision = window.offset_precision
    total = 0.0
    for t in range(len(window.mz)):
        precision += rows[last - 1, t] ** 2
        total += rows[last - 1, t] * rows[last, t]
    normal[last - 1, last - 1] = precision
    normal[last, last - 1] = total
    for j in range(len(peaks)):
        normal[4 * j + 1, 4 * j + 1] += 1.0  # an apex that the data do not place is still within a width
        for i, value, scatter in (
            (4 * j + 2, peaks[j]["stretch"], rules.width_scatter),
            (4 * j + 3, peaks[j]["extra_tail"], rules.tail_scatter),
        ):
            normal[i, i] += prior_precision(value, scatter)
            normal[last, i] -= prior_precision(value, scatter) * value


@inner
def _solve(work: Workspace, size: int, damping: float) -> float:
    """Find the step by an LDL' factorisation, and return the fall in the cost that it promises."""
    normal = work.normal
    step = work.step
    idle_gain = normal[size, size - 1] ** 2 / normal[size - 1, size - 1]  # the cost has the best offset already
    gain = 0.0
    for i in range(size):
        least = 1e-12 * normal[i, i] + 1e-300
        pivot = normal[i, i] * (1 + damping)
        for m in range(i):
            step[m] = normal[i, m] * normal[m, m]
            pivot -= normal[i, m] * step[m]
        normal[i, i] = pivot = max(pivot, least)
        inverse = 1 / pivot
        for below in range(i + 1, size + 1):
            entry = normal[below, i]
            for m in range(i):
                entry -= normal[below, m] * step[m]
            normal[below, i] = entry * inverse
        gain += normal[size, i] ** 2 * pivot
    for i in range(size - 1, -1, -1):
        entry = normal[size, i]
        for below in range(i + 1, size):
            entry -= normal[below, i] * step[below]
        step[i] = entry
    return gain - idle_gain


@inlined
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inner
def _advance(window: Window, peaks: np.ndarray, step: np.ndarray) -> None:
    longest = _LONGEST_STEP
    for j in range(len(peaks)):
        longest = max(longest, abs(step[4 * j + 1]), abs(step[4 * j + 2]))
    share = _LONGEST_STEP / longest
    for j in range(len(peaks)):
        peak = peaks[j]
        peak["height"] = max(peak["height"] + share * step[4 * j], peak["height"] / 10)
        peak["mz"] = _clip(peak["mz"] + share * step[4 * j + 1] * peak["fwhm"], window.mz[0], window.mz[-1])
        stretch = _clip(peak["stretch"] + share * step[4 * j + 2], *_STRETCHES)
        peak["fwhm"] *= np.exp(stretch - peak["stretch"])
        peak["stretch"] = stretch
        peak["extra_tail"] = _clip(peak["extra_tail"] + share * step[4 * j + 3], *_EXTRA_TAILS)


@inlined
def copy_peaks(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@inner
def fit_group(
    templates: Templates, window: Window, peaks: np.ndarray, rules: Rules, work: Workspace, to_beat: float
) -> float:
    """Move `peaks` to their optimum, and return the cost there. Give up once it cannot get below `to_beat`."""
    size = 4 * len(peaks) + 1
    previous = work.previous[: len(peaks)]
    best = np.inf
    damping = 0.0
    for _ in range(_MAX_STEPS):
        cost = _linearise(templates, window, peaks, work.rows) + prior_cost(peaks, rules)
        if not len(peaks):
            return cost
        if cost > best:
            copy_peaks(previous, peaks)
            _linearise(templates, window, peaks, work.rows)
            damping = max(10 * damping, 0.1)
        else:
            best = cost
            damping /= 10
        _normal_equations(window, peaks, rules, work)
        gain = _solve(work, size, damping)
        copy_peaks(peaks, previous)
        if gain < _SETTLED:
            _advance(window, peaks, work.step)
            return best - gain
        if best - 4 * gain > to_beat:
            break
        _advance(window, peaks, work.step)
    copy_peaks(previous, peaks)
    return best


@inner
def record_errors(templates: Templates, peaks: np.ndarray, work: Workspace) -> None:
    """Give the peaks that were fitted last their variances, from the inverse of the normal matrix."""
    normal = work.normal
    column = work.rows
    size = 4 * len(peaks) + 1
    for j in range(len(peaks)):
        peak = peaks[j]
        first = 4 * j
        by_height = 1 / peak["height"]
        by_tail = templates.tail_area / (templates.area + peak["extra_tail"] * templates.tail_area)
        height = apex = stretch = tail = area = 0.0
        for i in range(first, size):  # the peak's four columns of the inverse of L
            a = 1.0 * (i == first)
            b = 1.0 * (i == first + 1)
            c = 1.0 * (i == first + 2)
            d = 1.0 * (i == first + 3)
            for m in range(first, i):
                a -= normal[i, m] * column[0, m]
                b -= normal[i, m] * column[1, m]
                c -= normal[i, m] * column[2, m]
                d -= normal[i, m] * column[3, m]
            column[0, i], column[1, i], column[2, i], column[3, i] = a, b, c, d
            variance = 1 / normal[i, i]
            height += a**2 * variance
            apex += b**2 * variance
            stretch += c**2 * variance
            tail += d**2 * variance
            area += (a * by_height + c + d * by_tail) ** 2 * variance
        peak["height_variance"] = height
        peak["mz_variance"] = apex * peak["fwhm"] ** 2
        peak["stretch_variance"] = stretch
        peak["tail_variance"] = tail
        peak["log_area_variance"] = area


@inlined
def first_crowded(peaks: np.ndarray, closest: float) -> int:
    """The lower of the first two peaks that are too close, or -1."""
    for j in range(1, len(peaks)):
        if peaks[j]["mz"] - peaks[j - 1]["mz"] < closest:
            return j - (peaks[j - 1]["height"] < peaks[j]["height"])
    return -1
