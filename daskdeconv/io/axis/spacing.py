"""The spacing of m/z axes, and the gaps that stripped zeros leave in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskdeconv.io.limits import check_channels

RUN_STEPS = 4
KNOTS = 256
CHANCE_REPEATS = 14
POWERS = (0, 0.5, 1, 1.5, 2)  # even, time of flight, constant ppm, Orbitrap and cyclotron
MAX_MULTIPLE = 12.5  # of the step, past which its error would hide whether a distance is a whole number of them


def even_pairs(steps: np.ndarray, tolerance: float = 0.1) -> np.ndarray:
    """Whether each step is about as long as the next."""
    return np.abs(np.diff(steps)) <= tolerance * np.minimum(steps[1:], steps[:-1])


def in_runs(steps: np.ndarray) -> np.ndarray:
    """Whether each step is one of several even steps in a row, as an instrument's sampling makes them."""
    if len(steps) < RUN_STEPS:
        return np.zeros(len(steps), bool)
    even = even_pairs(steps, 0.55)
    if len(steps) < 16 or even.mean() < 0.95:  # otherwise the axis is unbroken, and only rounded or jittered
        even = even_pairs(steps)
    starts = np.logical_and.reduce([even[k : len(steps) - RUN_STEPS + 1 + k] for k in range(RUN_STEPS - 1)])
    inside = np.zeros(len(steps), bool)
    for k in range(RUN_STEPS):
        inside[k : k + len(starts)] |= starts
    return inside


def is_lattice(mz: np.ndarray) -> bool:
    """Whether the short steps of an axis are often even, or mostly whole multiples of the shortest nearby."""
    steps = np.diff(mz)
    if len(steps) < 8 or even_pairs(steps, 0.05).mean() > 0.25:
        return True
    groups = steps[: len(steps) // 16 * 16].reshape(-1, 16) if len(steps) > 32 else steps[np.newaxis]
    multiples = np.sort(groups / groups.min(axis=1, keepdims=True), axis=1)[:, 1:]
    short = multiples[multiples < 20]
    return len(short) > 0 and bool(np.mean(np.abs(short - np.rint(short)) < 0.1) > 0.7)


class Spacing(NamedTuple):
    """The step between neighbouring channels. It is kept in logarithms, as every analyser's is a power of m/z."""

    log_mz: np.ndarray
    log_step: np.ndarray
    power: float  # by which it goes on beyond the knots
    slack: float  # a step this many times too long is a gap
    is_exact: bool = False  # every spectrum has this step, so even a run of longer ones is a run of gaps

    @classmethod
    def of_grid(cls, grid: np.ndarray) -> "Spacing":
        """The spacing of a regular grid from which channels are missing."""
        steps = np.diff(grid)
        single = in_runs(steps)
        if not single.any():
            single = steps < 1.5 * steps.min()
        return cls(*_knots(_midpoints(grid)[single], steps[single]), 1.5)

    @classmethod
    def of_sparse_axes(cls, axes: Sequence[np.ndarray]) -> "Spacing | None":
        """The spacing of axes that lack many channels, if their steps are whole multiples of one analyser's.

        Only the steps within an axis count, so each may have drifted.
        """
        steps = np.concatenate([np.diff(axis) for axis in axes])
        if len(steps) < 8:
            return None
        where = _log(np.concatenate([_midpoints(axis) for axis in axes]))
        scale, power = _best_power_law(steps, where)
        multiples = steps / (scale * np.exp(power * where))
        if np.mean(multiples > 2.5) < 0.05 or not _are_whole(multiples):
            return None
        # Chance never repeats one gap this often. An axis that is coarser, in whole or in part, does.
        repeats = even_pairs(steps) & (multiples[1:] > 1.5)
        if (np.convolve(repeats, np.ones(CHANCE_REPEATS, int)) == CHANCE_REPEATS).any():
            return None
        ends = np.array([where.min(), where.max()])
        return cls(ends, np.log(scale) + power * ends, power, 1.5, is_exact=True)

    @classmethod
    def of_axes(cls, axes: Sequence[np.ndarray]) -> "Spacing":
        """The typical spacing of unrelated axes, of which one at least has two points."""
        if sparse := cls.of_sparse_axes(axes):
            return sparse
        each = [np.diff(axis) for axis in axes]
        steps = np.concatenate(each)
        midpoints = np.concatenate([_midpoints(axis) for axis in axes])
        runs = np.concatenate([in_runs(own) for own in each])
        single = runs if runs.mean() >= 0.2 else np.ones_like(runs)
        # On an uneven axis, a long step is no evidence of a gap.
        unevenness = np.quantile(np.abs(np.diff(np.log(steps))), 0.25) if len(steps) > 1 else 0
        return cls(*_knots(midpoints[single], steps[single]), float(np.clip(40 * unevenness, 1.5, 25)))

    def at(self, mz: np.ndarray) -> np.ndarray:
        where = _log(mz)
        beyond = where - np.clip(where, self.log_mz[0], self.log_mz[-1])
        return np.exp(np.interp(where, self.log_mz, self.log_step) + self.power * beyond)

    def fits(self, mz: np.ndarray) -> bool:
        """Whether all of `mz` lies on one grid of this spacing."""
        multiples = np.diff(mz) / self.at(_midpoints(mz))
        return multiples.min() > 0.5 and _are_whole(multiples)

    def gaps(self, mz: np.ndarray) -> np.ndarray:
        """The steps of `mz` in which channels are missing, by index."""
        steps = np.diff(mz)
        suspects = np.arange(len(steps)) if self.is_exact else np.flatnonzero(~in_runs(steps))
        return suspects[steps[suspects] > self.slack * self.at(mz[suspects] + steps[suspects] / 2)]

    def filled(self, mz: np.ndarray, gaps: np.ndarray | None = None) -> np.ndarray:
        """`mz` with channels at this spacing in some of its `gaps`, or in all."""
        gaps = self.gaps(mz) if gaps is None else gaps
        if not len(gaps):
            return mz
        # Count channels along the axis by integrating 1 / step, then place the new ones evenly in that count.
        fine = np.unique(np.concatenate([np.linspace(mz[0], mz[-1], 2**17), mz[gaps], mz[gaps + 1]]))
        with np.errstate(over="ignore", divide="ignore"):
            count = np.concatenate([[0], np.cumsum(np.diff(fine) / self.at(_midpoints(fine)))])
        check_channels(min(count[-1], 1e18), "The common m/z axis")
        left = np.interp(mz[gaps], fine, count)
        right = np.interp(mz[gaps + 1], fine, count)
        missing = np.maximum(np.rint(right - left).astype(np.int64) - 1, 0)
        gap = np.repeat(np.arange(len(gaps)), missing)
        rank = np.arange(1, len(gap) + 1) - (np.cumsum(missing) - missing)[gap]
        added = np.interp(left[gap] + (right - left)[gap] * rank / (missing[gap] + 1), count, fine)
        return np.union1d(mz, added)


def _best_power_law(steps: np.ndarray, log_mz: np.ndarray) -> tuple[float, float]:
    """The scale and power of m/z by which the shortest steps are most nearly whole multiples of one."""
    fits = []
    for power in POWERS:
        scaled = steps / np.exp(power * log_mz)
        scale = scaled[scaled < 1.4 * scaled.min()].mean()
        multiples = scaled[scaled < MAX_MULTIPLE * scale] / scale
        # Each whole multiple speaks for the law, and each other against it.
        fits.append((np.cos(2 * np.pi * multiples).sum(), float(scale), power))
    return max(fits)[1:]


def _are_whole(multiples: np.ndarray) -> bool:
    short = multiples[multiples < MAX_MULTIPLE]
    return len(short) >= 5 and bool(np.mean(np.abs(short - np.rint(short)) < 0.12) > 0.9)


def _midpoints(mz: np.ndarray) -> np.ndarray:
    return (mz[1:] + mz[:-1]) / 2


def _log(mz: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(mz, 1))  # an axis may count channels from zero


def _knots(mz: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The usual step in each stretch of the axis, and the power of m/z that suits them all."""
    order = np.argsort(mz, kind="stable")
    where = _log(mz[order])
    size = np.log(steps[order])
    edges = [0]
    fewest = np.clip(len(mz) // 8, 1, 16)
    for edge in np.searchsorted(where, np.linspace(where[0], where[-1], KNOTS)[1:-1]).tolist():
        if min(edge - edges[-1], len(mz) - edge) >= fewest:
            edges.append(edge)
    knots = []
    for x, y in zip(np.split(where, edges[1:]), np.split(size, edges[1:]), strict=True):
        usual = np.abs(y - np.sort(y)[(len(y) - 1) // 2]) < np.log(1.55)
        knots.append((x[usual].mean(), y[usual].mean()))  # a mean, unlike a median, cancels the rounding of m/z
    x, y = np.array(knots).T
    power = np.cov(x, y)[0, 1] / x.var(ddof=1) if np.ptp(x) > 0.01 else 0
    return x, y, float(np.clip(power, 0, 2))
