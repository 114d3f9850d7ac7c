"""What a study needs to know of a section, and what it finds out about its masses."""

from typing import NamedTuple, Self

import numpy as np

_SAME_WITHIN = 0.6  # of a peak's width


class SectionIons(NamedTuple):
    """The ions that a section has by itself, in its own calibration and in any order."""

    mz: np.ndarray
    width: np.ndarray  # the FWHM, or for centroids the tolerance
    mean_height: np.ndarray
    pixels: int
    low: float  # the ends of its m/z range
    high: float
    is_centroided: bool = False

    @property
    def reach(self) -> np.ndarray:
        """Within which an ion of another section may be the same one."""
        return self.width if self.is_centroided else _SAME_WITHIN * self.width


class Calibration(NamedTuple):
    """How far the masses of a section are above the common ones. It is linear between the knots, and level beyond."""

    knots: np.ndarray  # rising, in the section's own m/z
    ppm: np.ndarray
    matches: int  # the ions that it rests on. With none, the section could not be aligned, and is left as it is.

    @classmethod
    def unknown(cls, section: SectionIons) -> Self:
        return cls(np.array([section.low, section.high]), np.zeros(2), 0)

    @property
    def is_aligned(self) -> bool:
        return self.matches > 0

    @property
    def offset_ppm(self) -> float:
        """At the middle of the section's axis."""
        return float(self.ppm_at(np.mean(self.knots[[0, -1]])))

    def ppm_at(self, mz: np.ndarray) -> np.ndarray:
        return np.interp(mz, self.knots, self.ppm)

    def to_common(self, mz: np.ndarray) -> np.ndarray:
        return mz / (1 + 1e-6 * self.ppm_at(mz))

    def to_own(self, mz: np.ndarray) -> np.ndarray:
        return mz * (1 + 1e-6 * np.interp(mz, self.to_common(self.knots), self.ppm))


def unlikeness(heights: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How far the ratio of each pair of heights is from the usual one, in factors of e."""
    ratios = np.log(np.maximum(heights, 1e-30) / np.maximum(others, 1e-30))
    return np.abs(ratios - np.median(ratios)) if len(ratios) else ratios
