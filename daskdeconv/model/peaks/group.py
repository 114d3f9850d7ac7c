"""The weighted least-squares fit of a few neighbouring peaks, by damped Gauss-Newton steps.

Each peak has four parameters: its height, its apex, the log of its width, and the size of its tail. The last two have
Student's t as their prior, so most peaks keep near the instrument's form and the odd one is free to differ. In a row,
where one peak's width trades against the heights beside it, neighbours' widths are alike too. A common offset
stands for how far the baseline would give way.
"""

import numpy as np

from daskdeconv.model.compiled import inlined, inner
from daskdeconv.model.lanes import LANES, load, numbers, repeated, store, totals
from daskdeconv.model.peaks.normal_equations import OFFSET, RESIDUAL, Workspace, multiply_rows, solve
from daskdeconv.model.peaks.rules import MINOR, Rules
from daskdeconv.model.peaks.templates import Templates, look_up
from daskdeconv.model.peaks.window import BLUR, MZ, ROOT_WEIGHT, TARGET, Window

_FREEDOM = 3.0  # of Student's t
_STRETCHES = (-0.7, 2.3)  # from half as wide, below which it is a spike, to ten times, above which it is baseline
_WIDE = 0.3  # the stretch from which a peak may be no wider than
_GAPS_PER_FWHM = 1.5  # so many times the distance to a neighbour,
_OVERREACH_PRECISION = 0.05**-2  # give or take 5%
_SCATTER_IN_A_ROW = 0.02  # of the log width, from one peak to the next
_LONGEST_STEP = 0.4  # in FWHM for an apex, and in the log of a width
_SETTLED = 1.0  # a step that would gain less in the sum of squares is within a standard error
_MAX_STEPS = 15
_UNIT_ROWS = np.eye(5, 4)  # and a row of zeros


@inlined
def _prior_precision(value: float, scatter: float) -> float:
    return (_FREEDOM + 1) / (_FREEDOM * scatter**2 + value**2)


@inlined
def _overreach(peaks: np.ndarray, j: int) -> float:
    """By how much, in the log of its width, a wide peak covers a neighbour. It would take the area of a whole row."""
    widened = peaks[j]["stretch"] - _WIDE
    if widened <= 0:
        return 0.0
    gap = np.inf
    for other in range(len(peaks)):
        if other != j and peaks[other]["height"] > MINOR * peaks[j]["height"]:
            gap = min(gap, abs(peaks[other]["mz"] - peaks[j]["mz"]))
    return min(widened, np.log(max(peaks[j]["fwhm"] / (_GAPS_PER_FWHM * gap), 1.0)))


@inlined
def _prior_cost(window: Window, peaks: np.ndarray, rules: Rules) -> float:
    """Minus twice the log of the priors."""
    product = 1.0
    squares = 0.0
    for j in range(len(peaks)):
        squares += _overreach(peaks, j) ** 2
        product *= 1 + (peaks[j]["stretch"] / rules.width_scatter) ** 2 / _FREEDOM
        product *= 1 + (peaks[j]["extra_tail"] / rules.tail_scatter) ** 2 / _FREEDOM
    for j in range(1, len(peaks) * window.is_row):
        product *= 1 + ((peaks[j]["stretch"] - peaks[j - 1]["stretch"]) / _SCATTER_IN_A_ROW) ** 2 / _FREEDOM
    return (_FREEDOM + 1) * np.log(product) + _OVERREACH_PRECISION * squares


@inlined
def _linearise(templates: Templates, window: Window, peaks: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """Fill `rows`. Returns the sum of squares at the best offset, and the product of the residual with the offset."""
    bins = window.bins
    for t in range(0, len(window.mz), LANES):
        store(rows, OFFSET, t, load(bins, ROOT_WEIGHT, t))
        store(rows, RESIDUAL, t, load(bins, ROOT_WEIGHT, t) * load(bins, TARGET, t))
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
            store(rows, RESIDUAL, t, load(rows, RESIDUAL, t) - root_weight * height * value)
    squares = products = repeated(0.0)
    for t in range(0, len(window.mz), LANES):
        residual = load(rows, RESIDUAL, t)
        squares += residual * residual
        products += residual * load(rows, OFFSET, t)
    sum_of_squares, pull, _, _ = numbers(totals(squares, products, squares, products))
    return sum_of_squares - pull**2 / window.offset_precision, pull


@inlined
def _normal_equations(window: Window, peaks: np.ndarray, rules: Rules, work: Workspace) -> None:
    normal = work.normal
    multiply_rows(work, 4 * len(peaks), len(window.mz))
    for j in range(len(peaks)):
        apex = np.uint64(4 * j + 1)
        normal[apex, apex] += 1.0  # an apex that the data do not place is still within a width
        for i, value, scatter in (
            (np.uint64(4 * j + 2), peaks[j]["stretch"], rules.width_scatter),
            (np.uint64(4 * j + 3), peaks[j]["extra_tail"], rules.tail_scatter),
        ):
            normal[i, i] += _prior_precision(value, scatter)
            normal[RESIDUAL, i] -= _prior_precision(value, scatter) * value
        overreach = _overreach(peaks, j)
        stretch = np.uint64(4 * j + 2)
        normal[stretch, stretch] += _OVERREACH_PRECISION * (overreach > 0)
        normal[RESIDUAL, stretch] -= _OVERREACH_PRECISION * overreach
    for j in range(1, len(peaks) * window.is_row):
        widening = peaks[j]["stretch"] - peaks[j - 1]["stretch"]
        precision = _prior_precision(widening, _SCATTER_IN_A_ROW)
        normal[4 * j - 2, 4 * j + 2] -= precision
        for own, sign in ((4 * j - 2, 1), (4 * j + 2, -1)):
            normal[own, own] += precision
            normal[RESIDUAL, own] += sign * precision * widening


@inlined
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inlined
def _advance(templates: Templates, window: Window, peaks: np.ndarray, step: np.ndarray) -> None:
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
        peak["extra_tail"] = _clip(peak["extra_tail"] + share * step[4 * j + 3], -1.0, templates.most_extra_tail)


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
        cost = squares + _prior_cost(window, peaks, rules)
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
        gain = solve(work, 4 * len(peaks), window.offset_precision, pull, damping)
        copy_peaks(peaks, previous)
        if gain >= _SETTLED and best - 4 * gain > to_beat:
            break
        _advance(templates, window, peaks, work.step)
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
