"""Islands that are one clean peak, as most are on an Orbitrap. They need no search.

If one peak leaves less than the price of a peak, no second one could gain that price. And if it gains the price
itself, it exists. Whatever this does not settle is left to the search.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, inner, kernel
from daskdeconv.model.fit.binned import BinnedAxis
from daskdeconv.model.fit.solver import STRONG
from daskdeconv.model.lanes import LANES, prefetch
from daskdeconv.model.operators.reductions import largest
from daskdeconv.model.peaks.group import fit_group, record_errors
from daskdeconv.model.peaks.noise import error_of_shape
from daskdeconv.model.peaks.normal_equations import Workspace, make_workspace
from daskdeconv.model.peaks.rules import Rules, rescaled
from daskdeconv.model.peaks.spread import PRECISION
from daskdeconv.model.peaks.templates import PEAK, Templates, nearest_bin
from daskdeconv.model.peaks.window import MAX_BINS, MZ, ROOT_WEIGHT, TARGET, Window, add_to_target

_MOST_CHANNELS = 64  # of a window. A wider peak is quicker on bins.
_MARGIN = 0.8  # in FWHM: the zeros that are fitted beside an island
_APART = 2.5  # in FWHM: the least distance from a lone apex to another island, as in the groups of the search
_TALLEST = 0.99  # of the highest value. The search takes such islands, since they may be clipped.

_ISLAND = np.dtype(
    [
        ("first", np.int64),
        ("stop", np.int64),
        ("top", np.int64),
        ("fwhm", float),
        ("bin_size", float),
        ("is_lone", np.bool_),
    ],
    align=True,
)


class Lone(NamedTuple):
    peaks: np.ndarray  # whose `bin` is the nearest channel
    squares: float  # of what they leave
    unexplained: float  # these two are as in `Solution`
    strong: float
    channels: np.ndarray  # of the other points
    values: np.ndarray


@kernel
def _islands(channels: np.ndarray, values: np.ndarray, least: float) -> np.ndarray:
    """The runs of points in neighbouring channels that reach a `least` value."""
    islands = np.empty(len(values), _ISLAND)
    count = first = top = 0
    for point in range(len(values)):
        top = point if values[point] > values[top] else top
        if point + 1 == len(values) or channels[point + 1] > channels[point] + 1:
            islands[count]["first"] = first
            islands[count]["stop"] = point + 1
            islands[count]["top"] = top
            count += values[top] >= least
            first = top = point + 1
    return islands[:count]


@inlined
def _reach(templates: Templates, rules: Rules, height: float, floor: float) -> float:
    """In FWHM: how far a peak, or the error of its shape, matters beside the noise."""
    halvings = min(int(np.log2(max(4 * height / floor, 1.0))), len(templates.extents) - 1)
    of_error = np.sqrt(8 * error_of_shape(rules.shape_error, height) * height / floor)
    return max(templates.extents[halvings, 0], templates.extents[halvings, 1], of_error, _APART)


@inner
def _mark_lone(
    axis: BinnedAxis,
    rules: Rules,
    floor: float,
    channels: np.ndarray,
    values: np.ndarray,
    islands: np.ndarray,
) -> None:
    """Those that reach no other point, and that no other island reaches."""
    mz = axis.mz
    for island in islands:  # in a loop of their own, the reads from all over the axis overlap
        for near in (-8, 0, 8):
            prefetch(mz, channels[island["top"]] + near)
        t = axis.bins.of_channel[channels[island["top"]]]
        island["fwhm"] = axis.bins.fwhm[t]
        island["bin_size"] = axis.bins.size[t]
    reached = -np.inf
    for j, island in enumerate(islands):
        apex = mz[channels[island["top"]]]
        height = values[island["top"]]
        reach = island["fwhm"] * _reach(axis.templates, rules, height, floor)
        before = mz[channels[island["first"] - 1]] if island["first"] else -np.inf
        after = mz[channels[island["stop"]]] if island["stop"] < len(channels) else np.inf
        is_clear = before < apex - reach and apex + reach < after and reached < mz[channels[island["first"]]]
        island["is_lone"] = is_clear and height < _TALLEST
        reached = max(reached, apex + reach)
        for earlier in range(j - 1, -1, -1):
            if mz[channels[islands[earlier]["stop"] - 1]] < apex - reach:
                break
            islands[earlier]["is_lone"] = False


@inlined
def _start(mz: np.ndarray, y: np.ndarray, top: int, fwhm: float, peak: np.void) -> None:
    """A Gaussian of the instrument's width, through the top of `y` and between its neighbours."""
    step = (mz[top + 1] - mz[top - 1]) / 2
    lean = np.log(max(y[top + 1], y[top] / 20) / max(y[top - 1], y[top] / 20))
    shift = min(max(lean * fwhm**2 / (16 * np.log(2) * step), -step), step)
    peak["mz"] = mz[top] + shift
    peak["height"] = y[top] * (1 + 4 * np.log(2) * min(shift / fwhm, 0.5) ** 2)
    peak["fwhm"] = fwhm
    peak["stretch"] = peak["extra_tail"] = 0.0


@inlined
def _fit(
    templates: Templates,
    rules: Rules,
    floor: float,
    shot: float,
    window: Window,
    y: np.ndarray,
    peak: np.ndarray,
    work: Workspace,
) -> bool:
    """Fit one `peak` from its start, and say whether that settles it. The target is left as minus the peak."""
    room = window.bins
    for t in range(len(y) + LANES):
        room[MZ, t] = window.mz[min(t, len(y) - 1)]
        room[TARGET, t] = room[ROOT_WEIGHT, t] = 0.0
    first = peak[0]
    per_fwhm = first["fwhm"] / (window.mz[1] - window.mz[0])
    error = (error_of_shape(rules.shape_error, first["height"]) * first["height"]) ** 2 * per_fwhm
    add_to_target(templates, window, peak, 1.0)
    narrowness = 1 / first["fwhm"]
    without = 0.0
    for t in range(len(y)):
        dilution = (1 + ((window.mz[t] - first["mz"]) * narrowness) ** 2) ** 2  # of the shape's error
        weight = dilution / (dilution * (floor**2 + shot * abs(room[TARGET, t])) + error)
        room[ROOT_WEIGHT, t] = np.sqrt(weight)
        room[TARGET, t] = y[t]
        without += weight * y[t] ** 2
    price = rules.snr**2
    cost = fit_group(templates, window, peak, rules, work, price)
    if not (cost < price < without - cost and first["height"] >= rules.min_height):
        return False
    record_errors(templates, peak, work)
    for t in range(len(y)):
        room[TARGET, t] = 0.0
    add_to_target(templates, window, peak, -1.0)
    return True


@inlined
def _cut_out(
    mz: np.ndarray, channels: np.ndarray, values: np.ndarray, island: np.void, y: np.ndarray
) -> tuple[int, int]:
    """Write an island and some zeros beside it to `y`. Returns their channels, or none if there is no room."""
    top = channels[island["top"]]
    if not 0 < top < len(mz) - 1:
        return 0, 0
    margin = int(_MARGIN * island["fwhm"] / (mz[top + 1] - mz[top])) + 1
    start = max(channels[island["first"]] - margin, 0)
    stop = min(channels[island["stop"] - 1] + margin + 1, len(mz))
    if stop - start > len(y):
        return 0, 0
    y[:] = 0.0
    for point in range(island["first"], island["stop"]):
        y[channels[point] - start] = values[point]
    return start, stop


@inlined
def _add_up(y: np.ndarray, room: np.ndarray, floor: float, shot: float, bin_size: float, sums: np.ndarray) -> float:
    """Add a fitted peak to the three `sums` of `Lone`, which count bins as the search does. Returns its snr."""
    information = 0.0
    for t in range(len(y)):
        signal = -room[TARGET, t]
        variance = floor**2 + shot * abs(signal)
        information += signal**2 / variance
        sums[0] += (y[t] - signal) ** 2
        if signal**2 * bin_size > (STRONG * floor) ** 2:
            sums[1] += ((y[t] - signal) ** 2 - variance) / bin_size
            sums[2] += signal**2 / bin_size
    return np.sqrt(information)


@inner
def _fit_all(
    axis: BinnedAxis,
    rules: Rules,
    floor: float,
    shot: float,
    channels: np.ndarray,
    values: np.ndarray,
    islands: np.ndarray,
    peaks: np.ndarray,
    sums: np.ndarray,
    room: np.ndarray,
    y: np.ndarray,
    work: Workspace,
) -> int:
    """Write the `peaks` and their `sums`, and count them. Islands that one peak does not settle are no longer lone."""
    mz = axis.mz
    count = 0
    for island in islands:
        start, stop = _cut_out(mz, channels, values, island, y) if island["is_lone"] else (0, 0)
        island["is_lone"] = False
        if start == stop:
            continue
        top = channels[island["top"]]
        window = Window(mz[start:stop], room, np.inf, False)
        peak = peaks[count]
        _start(window.mz, y, top - start, island["fwhm"], peak)
        if _fit(axis.templates, rules, floor, shot, window, y[: stop - start], peaks[count : count + 1], work):
            peak["snr"] = _add_up(y[: stop - start], room, floor, shot, island["bin_size"], sums)
            peak["bin"] = nearest_bin(mz, top, peak["mz"])
            island["is_lone"] = True
            count += 1
    return count


@kernel
def _other_points(channels: np.ndarray, values: np.ndarray, islands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    other_channels = np.empty(len(values), np.int64)
    other_values = np.empty(len(values))
    is_other = np.ones(len(values), np.bool_)
    for island in islands:
        for point in range(island["first"], island["stop"]):
            is_other[point] = not island["is_lone"]
    count = 0
    for point in range(len(values)):
        other_channels[count] = channels[point]
        other_values[count] = values[point]
        count += is_other[point]
    return other_channels[:count], other_values[:count]


@kernel
def fit_lone_peaks(axis: BinnedAxis, rules: Rules, level: float, channels: np.ndarray, values: np.ndarray) -> Lone:
    """Of the points of one spectrum, whose noise has the `level`."""
    scale = largest(values, True)  # NaN if a point is missing, and then no island is lone
    scaled = np.empty(len(values))
    for point in range(len(values)):
        scaled[point] = values[point] * (1 / scale)
    rules = rescaled(rules, 1.0, scale)
    floor = rules.noise_colour * max(level / scale, PRECISION)
    shot = rules.shot_noise * level / scale
    least = rules.snr / 2 * (floor + rules.snr / 2 * shot)  # half the threshold, in either kind of noise
    islands = _islands(channels, scaled, least if rules.lambda1 < 0 else np.inf)
    _mark_lone(axis, rules, floor, channels, scaled, islands)

    peaks = np.zeros(len(islands), PEAK)
    room = np.zeros((4, MAX_BINS))
    y = np.empty(_MOST_CHANNELS)
    work = make_workspace()
    sums = np.zeros(3)
    count = _fit_all(axis, rules, floor, shot, channels, scaled, islands, peaks, sums, room, y, work)
    for peak in peaks[:count]:
        peak["height"] *= scale
        peak["height_variance"] *= scale**2
    unit = scale**2 if count else 0.0
    return Lone(
        peaks[:count], sums[0] * unit, sums[1] * unit, sums[2] * unit, *_other_points(channels, values, islands)
    )
