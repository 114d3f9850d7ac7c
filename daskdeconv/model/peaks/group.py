"""The weighted least-squares fit of a few neighbouring peaks, by damped Gauss-Newton steps.

Each peak has four parameters: its height, its apex, the log of its width, and the size of its tail. The last two have
Student's t as their prior, so most peaks keep near the instrument's form and the odd one is free to differ. A common
offset stands for how far the baseline would give way.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from daskdeconv.model.compiled import inlined, inner, kernel
from daskdeconv.model.lanes import LANES, load, numbers, repeated, store, totals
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
MZ, BLUR, TARGET, ROOT_WEIGHT = range(4)  # the rows of `Window.bins`
_OFFSET = 4 * MAX_PEAKS  # the rows of a workspace that follow those of the parameters
_RESIDUAL = _OFFSET + 1
_UNIT_ROWS = np.eye(5, 4)


class Window(NamedTuple):
    """The bins that some peaks are fitted on."""

    mz: np.ndarray
    bins: np.ndarray  # The target is what the baseline and all other peaks leave. Any padding has no weight.
    offset_precision: float  # with what these bins say of it


class Workspace(NamedTuple):
    rows: np.ndarray  # the weighted derivative by each parameter, then by the offset, and then the weighted residual
    normal: np.ndarray  # their products with the former. After `_solve` the upper triangle is D L'.
    step: np.ndarray
    inverse_pivots: np.ndarray
    previous: np.ndarray  # the peaks before the step


@kernel
def make_workspace() -> Workspace:
    rows = np.zeros((_RESIDUAL + 1, MAX_BINS))
    normal = np.zeros((_RESIDUAL + 1, _OFFSET))
    return Workspace(rows, normal, np.zeros(_OFFSET), np.zeros(_OFFSET), np.zeros(MAX_PEAKS, PEAK))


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


@inlined
def _linearise(templates: Templates, window: Window, peaks: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """Fill `rows`. Returns the sum of squares at the best offset, and the product of the residual with the offset."""
    bins = window.bins
    for t in range(0, len(window.mz), LANES):
        store(rows, _OFFSET, t, load(bins, ROOT_WEIGHT, t))
        store(rows, _RESIDUAL, t, load(bins, ROOT_WEIGHT, t) * load(bins, TARGET, t))
    for j in range(len(peaks)):
        height = peaks[j]["height"]
        apex = peaks[j]["mz"]
        extra_tail = peaks[j]["extra_tail"]
        narrowness = 1 / peaks[j]["fwhm"]
        for t in range(0, len(window.mz), LANES):
            offset = (load(bins, MZ, t) - apex) * narrowness
            value, slope, tail = look_up(templates, offset, load(bins, BLUR, t) * narrowness**2, extra_tail)
            root_weight = load(bins, ROOT_WEIGHT, t)
            by_apex = root_weight * -height * slope
            store(rows, 4 * j, t, root_weight * value)
            store(rows, 4 * j + 1, t, by_apex)
            store(rows, 4 * j + 2, t, by_apex * offset)
            store(rows, 4 * j + 3, t, root_weight * height * tail)
            store(rows, _RESIDUAL, t, load(rows, _RESIDUAL, t) - root_weight * height * value)
    squares = products = repeated(0.0)
    for t in range(0, len(window.mz), LANES):
        residual = load(rows, _RESIDUAL, t)
        squares += residual * residual
        products += residual * load(rows, _OFFSET, t)
    sum_of_squares, pull, _, _ = numbers(totals(squares, products, squares, products))
    return sum_of_squares - pull**2 / window.offset_precision, pull


@inlined
def _multiply_rows(work: Workspace, row: int, size: int, bins: int) -> None:
    """Two rows of the normal matrix, from their diagonal on."""
    rows = work.rows
    for j in range(row & ~3 if row < size else 0, size, 4):
        a = b = c = d = e = f = g = h = repeated(0.0)
        for t in range(0, bins, LANES):
            upper = load(rows, row, t)
            lower = load(rows, row + 1, t)
            a, e = a + upper * load(rows, j, t), e + lower * load(rows, j, t)
            b, f = b + upper * load(rows, j + 1, t), f + lower * load(rows, j + 1, t)
            c, g = c + upper * load(rows, j + 2, t), g + lower * load(rows, j + 2, t)
            d, h = d + upper * load(rows, j + 3, t), h + lower * load(rows, j + 3, t)
        store(work.normal, row, j, totals(a, b, c, d))
        store(work.normal, row + 1, j, totals(e, f, g, h))


@inlined
def _normal_equations(window: Window, peaks: np.ndarray, rules: Rules, work: Workspace) -> None:
    normal = work.normal
    size = 4 * len(peaks)
    for row in range(0, size + 2, 2):
        _multiply_rows(work, row if row < size else _OFFSET, size, len(window.mz))
    for j in range(len(peaks)):
        apex = np.uint64(4 * j + 1)
        normal[apex, apex] += 1.0  # an apex that the data do not place is still within a width
        for i, value, scatter in (
            (np.uint64(4 * j + 2), peaks[j]["stretch"], rules.width_scatter),
            (np.uint64(4 * j + 3), peaks[j]["extra_tail"], rules.tail_scatter),
        ):
            normal[i, i] += prior_precision(value, scatter)
            normal[_RESIDUAL, i] -= prior_precision(value, scatter) * value


@inlined
def _eliminate(normal: np.ndarray, pivot: int, inverse: float, first: int, size: int, right_side: float) -> None:
    """Take the row `pivot` out of the rows from `first` on, and out of the right-hand side."""
    for j in range(first & ~3, size, 4):
        scaled = load(normal, pivot, j) * inverse
        for row in range(first, j + 4):
            store(normal, row, j, load(normal, row, j) - normal[np.uint64(pivot), np.uint64(row)] * scaled)
        store(normal, _RESIDUAL, j, load(normal, _RESIDUAL, j) - right_side * scaled)


@inlined
def _solve(work: Workspace, size: int, offset_precision: float, pull: float, damping: float) -> float:
    """Find the step by an LDL' factorisation, and return the fall in the cost that it promises."""
    normal = work.normal
    step = work.step
    inverses = work.inverse_pivots
    for pivot in range(size):
        i = np.uint64(pivot)
        inverses[i] = normal[i, i]
    _eliminate(normal, _OFFSET, 1 / (offset_precision * (1 + damping)), 0, size, pull)
    gain = pull**2 / offset_precision * (1 / (1 + damping) - 1)  # the cost has the best offset already
    for pivot in range(size):
        i = np.uint64(pivot)
        diagonal = inverses[i]
        inverse = 1 / max(normal[i, i] + damping * diagonal, 1e-12 * diagonal + 1e-300)
        right_side = normal[_RESIDUAL, i]
        inverses[i] = inverse
        step[i] = right_side
        gain += right_side**2 * inverse
        _eliminate(normal, pivot, inverse, pivot + 1, size, right_side)
    for pivot in range(size - 1, -1, -1):
        i = np.uint64(pivot)
        step[i] *= inverses[i]
        for row in range(i):
            step[row] -= normal[row, i] * step[i]
    return gain


@inlined
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inlined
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
    previous = work.previous[: len(peaks)]
    best = np.inf
    damping = 0.0
    steps = 0
    has_stepped_back = False
    while steps < _MAX_STEPS:
        squares, pull = _linearise(templates, window, peaks, work.rows)
        cost = squares + prior_cost(peaks, rules)
        if not len(peaks):
            return cost
        if has_stepped_back:
            has_stepped_back = False
            damping = max(10 * damping, 0.1)
        elif cost > best:
            copy_peaks(previous, peaks)
            has_stepped_back = True
            continue
        else:
            best = cost
            damping /= 10
        _normal_equations(window, peaks, rules, work)
        gain = _solve(work, 4 * len(peaks), window.offset_precision, pull, damping)
        copy_peaks(peaks, previous)
        if gain >= _SETTLED and best - 4 * gain > to_beat:
            break
        _advance(window, peaks, work.step)
        if gain < _SETTLED:
            return best - gain
        steps += 1
    copy_peaks(previous, peaks)
    return best


@inner
def record_errors(templates: Templates, peaks: np.ndarray, work: Workspace) -> None:
    """Give the peaks that were fitted last their variances, from the inverse of the normal matrix."""
    normal = work.normal
    column = work.rows
    for j in range(len(peaks)):
        peak = peaks[j]
        first = np.uint64(4 * j)
        by_height = 1 / peak["height"]
        by_tail = templates.tail_area / (templates.area + peak["extra_tail"] * templates.tail_area)
        variances = repeated(0.0)
        area = 0.0
        for i in range(first, np.uint64(4 * len(peaks))):  # the peak's four columns of the inverse of L
            own = load(_UNIT_ROWS, min(np.int64(i - first), 4), 0)
            for m in range(first, i):
                own -= normal[m, i] * load(column, 0, 4 * np.int64(m))
            weighted = own * work.inverse_pivots[i]
            store(column, 0, 4 * np.int64(i), weighted)
            height, _, stretch, tail = numbers(own)
            variances += own * weighted
            area += (height * by_height + stretch + tail * by_tail) ** 2 * work.inverse_pivots[i]
        height, apex, stretch, tail = numbers(variances)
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
