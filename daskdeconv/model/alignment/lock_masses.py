"""Which peaks are the lock masses, and the mass error that they show. Offsets are in peak widths."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskdeconv.numerics.point_lists import PointLists, ranges

SAME_ION = 0.5  # the offset within which two peaks are one ion
_STEP = 0.1  # between the lines that are tried
_RISES = np.linspace(-1, 1, 41)
_USUAL_MISS = 0.15  # of a lock mass from the line through all
_USUAL_ERROR = 0.5  # larger ones are ever less likely, so a neighbour must be far taller to be taken for the lock mass
_RIVAL = 1.5  # the log of the odds within which another choice is as good
_ROUGHNESS = 0.02  # the error of one offset
_COMMON = 0.1  # the share of the pixels from which a low peak is an ion, and not noise
_FAINTEST = 0.25  # of the lock mass's lowest tenth of heights: a lower peak is noise


class Candidates(NamedTuple):
    """Peaks within reach of a lock mass, in the order of the lock masses."""

    lock: np.ndarray
    offset: np.ndarray
    height: np.ndarray

    def only(self, chosen: np.ndarray) -> "Candidates":
        return Candidates(*(column[chosen] for column in self))


class Calibration(NamedTuple):
    """The lock masses as the average pixel has them."""

    errors: np.ndarray  # at the knots, in m/z
    found: np.ndarray  # the m/z of each lock mass, or NaN
    least_heights: np.ndarray
    neighbours: np.ndarray  # the m/z of the other ions within reach
    rivals: np.ndarray  # those among them that might as well be a lock mass


def _log_odds(distance: np.ndarray, usual: float) -> np.ndarray:
    return -2 * np.log1p((distance / usual) ** 2)


@dataclass(frozen=True, eq=False)
class LockMasses:
    mz: np.ndarray  # rising
    knots: np.ndarray  # over the whole axis
    fwhm: np.ndarray  # at the knots
    max_shift: float

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.interp(self.mz, self.knots, self.fwhm)

    @cached_property
    def _lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets that each straight line along the axis gives the lock masses, and its rise."""
        steps = np.ceil((self.max_shift + SAME_ION) / _STEP)
        grid = np.meshgrid(_STEP * np.arange(-steps, steps + 1), 2 * self.max_shift * _RISES * np.abs(_RISES))
        levels, rises = (values.reshape(-1, 1) for values in grid)
        return levels + rises * (self.mz - self.mz.mean()) / np.ptp(self.knots), rises[:, 0]

    def _near(self, mz: np.ndarray, heights: np.ndarray) -> tuple[Candidates, np.ndarray]:
        """Among peaks at rising `mz`. Also which peak each is."""
        reach = (self.max_shift + SAME_ION) * self._widths
        first, stop = np.searchsorted(mz, [self.mz - reach, self.mz + reach])
        peak = ranges(first, stop)
        lock = np.repeat(np.arange(len(self.mz)), stop - first)
        return Candidates(lock, (mz[peak] - self.mz[lock]) / self._widths[lock], heights[peak].astype(float)), peak

    def _positions(self, peaks: Candidates) -> np.ndarray:
        return self.mz[peaks.lock] + peaks.offset * self._widths[peaks.lock]

    def _choose(self, peaks: Candidates, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which peaks are lock masses: tall ones that lie on one line, near the `expected`. Also their rivals."""
        if not len(peaks.lock):
            return np.zeros(0, bool), np.zeros(0, bool)
        lines, rises = self._lines
        _, starts, group = np.unique(peaks.lock, return_index=True, return_inverse=True)
        misses = peaks.offset - lines[:, peaks.lock]
        scores = np.log(peaks.height) + _log_odds(misses, _USUAL_MISS)
        best = np.maximum.reduceat(scores, starts, axis=1)
        levels = (lines - expected)[:, peaks.lock[starts]].mean(axis=1)
        totals = best.sum(axis=1) + _log_odds(levels, _USUAL_ERROR) + _log_odds(rises, _USUAL_ERROR)
        line = totals.argmax()
        is_chosen = (scores[line] == best[line, group]) & (np.abs(misses[line]) <= SAME_ION)
        if_chosen = (totals[:, np.newaxis] - best[:, group] + scores).max(axis=0)
        is_second = scores[line] < best[line, group]
        return is_chosen, is_second & (if_chosen > totals[line] - _RIVAL)

    def _curve(self, lock: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """At the knots, in m/z. It is a gain, with as much of a delay and of an offset as the lock masses ask for."""
        relative = np.r_[self.mz[lock], self.knots] / np.abs(self.mz[lock]).max()
        terms = np.array([100 * relative, np.sign(relative) * np.sqrt(np.abs(relative)), np.ones_like(relative)])
        seen, along = np.split(terms, [len(lock)], axis=1)
        errors = offsets * self._widths[lock]
        size = np.mean(errors**2)
        noise = np.diag((_ROUGHNESS * self._widths[lock]) ** 2)
        return size * along.T @ seen @ np.linalg.solve(size * seen.T @ seen + noise, errors)

    def _ions(self, sample: PointLists, is_aligned: np.ndarray) -> tuple[Candidates, np.ndarray, np.ndarray]:
        """Those within reach, with their mean heights. Also their least heights, and which the aligned pixels have."""
        order = np.argsort(sample.position, kind="stable")
        peaks, peak = self._near(sample.position[order], sample.value[order])
        is_sure = is_aligned[sample.row[order[peak]]]
        typical = np.median(sample.value) if len(peak) else 0
        ions = []
        left = np.arange(len(peak))
        while len(left):
            own = left[peaks.lock[left] == peaks.lock[left[0]]]
            together = np.abs(peaks.offset[own, np.newaxis] - peaks.offset[own]) <= SAME_ION / 2
            centre = peaks.offset[own[(together @ peaks.height[own]).argmax()]]
            members = own[np.abs(peaks.offset[own] - centre) <= SAME_ION]
            left = np.setdiff1d(left, members)
            heights = peaks.height[members]
            if len(members) >= _COMMON * len(sample) or (len(members) > 1 and np.median(heights) >= typical):
                sure = members[is_sure[members]]
                offset = np.median(peaks.offset[sure if len(sure) else members])
                ions.append((peaks.lock[own[0]], offset, heights.sum(), np.quantile(heights, 0.1), len(sure)))
        lock, offset, total, low, sure_pixels = np.reshape(ions, (-1, 5)).T
        return Candidates(lock.astype(int), offset, total / len(sample)), _FAINTEST * low, sure_pixels > 0

    def calibrate(self, sample: PointLists, is_aligned: np.ndarray) -> Calibration:
        """From the peaks of a sample, out of which the drift has been taken where it `is_aligned`."""
        ions, least, is_sure = self._ions(sample, is_aligned)
        is_chosen, is_rival = self._choose(ions, np.zeros(len(self.mz)))
        chosen = ions.only(is_chosen)
        positions = self._positions(ions)
        found = np.full(len(self.mz), np.nan)
        found[chosen.lock] = positions[is_chosen]
        least_heights = np.full(len(self.mz), np.inf)
        least_heights[chosen.lock] = least[is_chosen]
        errors = self._curve(chosen.lock, chosen.offset) if is_chosen.any() else np.zeros(len(self.knots))
        # In pixels that are not aligned, what looks like another ion may be the lock mass itself, adrift.
        is_other = is_sure & ~np.isin(positions, found)
        return Calibration(errors, found, least_heights, positions[is_other], positions[is_rival & is_other])

    def errors_of(self, mz: np.ndarray, heights: np.ndarray, calibration: Calibration) -> np.ndarray | None:
        """At the knots, by the peaks of one pixel alone. None if it has no lock mass."""
        peaks, peak = self._near(mz, heights)
        to_neighbour = np.abs(mz[peak, np.newaxis] - calibration.neighbours).min(axis=1, initial=np.inf)
        is_nearer = np.abs(mz[peak] - calibration.found[peaks.lock]) < to_neighbour
        peaks = peaks.only(is_nearer & (peaks.height >= calibration.least_heights[peaks.lock]))
        expected = np.interp(self.mz, self.knots, calibration.errors) / self._widths
        chosen = peaks.only(self._choose(peaks, expected)[0])
        if not len(chosen.lock):
            return None
        return calibration.errors + self._curve(chosen.lock, chosen.offset - expected[chosen.lock])
