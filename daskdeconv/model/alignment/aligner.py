"""The pixels are aligned to each other, and then the image to the lock masses.

So a pixel needs no lock mass of its own, and which peak is the lock mass is decided once, on all pixels of a sample.
Only a pixel that shares too few ions with the rest has to find it by itself.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskdeconv.model.alignment.gauges import Gauge
from daskdeconv.model.alignment.lock_masses import SAME_ION, Calibration, LockMasses
from daskdeconv.numerics.point_lists import PointLists, Rows, are_measured
from daskdeconv.numerics.shifts import Shifts

_KNOTS = 33


def knots_along(mz: np.ndarray) -> np.ndarray:
    """Evenly spaced in flight time."""
    origin = min(mz[0], 0)
    return origin + np.linspace(np.sqrt(mz[0] - origin), np.sqrt(mz[-1] - origin), _KNOTS) ** 2


@dataclass(frozen=True, eq=False)
class Aligner:
    gauge: Gauge
    locks: LockMasses  # there may be none
    calibration: Calibration

    @classmethod
    def learn(cls, sample: Rows, gauge: Gauge, locks: LockMasses) -> Self:
        drift = _drift(sample, gauge, locks)
        is_shown = ~np.isnan(drift[:, 0])
        peaks = gauge.peaks(sample if len(locks.mz) or not is_shown.any() else sample[:0])
        if not len(locks.mz) and not is_shown.any():
            locks = replace(locks, mz=_tallest_ion(peaks, locks))
        moved = peaks.position - Shifts(locks.knots, np.nan_to_num(drift)).at(peaks.row, peaks.position)
        return cls(gauge, locks, locks.calibrate(replace(peaks, position=moved), is_shown))

    def measure(self, spectra: Rows) -> tuple[Shifts, np.ndarray]:
        """Also which measured pixels show nothing of their own error. They get that of the image."""
        errors = _drift(spectra, self.gauge, self.locks) + self.calibration.errors
        alone = np.flatnonzero(np.isnan(errors[:, 0]) & are_measured(spectra))
        if len(self.locks.mz) and len(alone):
            for row, peaks in zip(alone, self.gauge.peaks(spectra[alone]).lists(), strict=True):
                if (own := self.locks.errors_of(*peaks, self.calibration)) is not None:
                    errors[row] = own
        is_unknown = np.isnan(errors[:, 0])
        errors[is_unknown] = self.calibration.errors
        return Shifts(self.locks.knots, errors), is_unknown & are_measured(spectra)


def _drift(spectra: Rows, gauge: Gauge, locks: LockMasses) -> np.ndarray:
    """NaN where it is not shown, or is more than was looked for."""
    drift = gauge.drift(spectra, locks.knots)
    if len(gauge.anchors):
        at_anchors = np.searchsorted(locks.knots, gauge.anchors).clip(max=_KNOTS - 1)
        drift[np.median(np.abs(drift / locks.fwhm)[:, at_anchors], axis=1) > locks.max_shift + SAME_ION] = np.nan
    return drift


def _tallest_ion(peaks: PointLists, locks: LockMasses) -> np.ndarray:
    """Its mean m/z, if there is any peak. It serves as the lock mass of spectra that share no more than that."""
    if not len(peaks.value):
        return np.empty(0)
    tallest = peaks.position[peaks.value.argmax()]
    near = peaks.only(
        np.abs(peaks.position - tallest) <= 2 * locks.max_shift * np.interp(tallest, locks.knots, locks.fwhm)
    )
    return np.array([np.mean([mz[heights.argmax()] for mz, heights in near.lists() if len(mz)])])
