"""Spectra as an Orbitrap exports them: short islands of points, on an axis that differs from pixel to pixel."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

POINTS_PER_ION = 15  # with the zeros that pad it
_POINTS_PER_FWHM = 3.0
_NOISE = 30.0
_THRESHOLD = 3 * _NOISE  # below which the instrument writes zero
_DRIFT = 1e-6


class OrbitrapImage(NamedTuple):
    """`resolution` is that at m/z 200. It falls with the root of the m/z, and the points are evenly spaced in that."""

    ions: np.ndarray  # their rising m/z
    heights: np.ndarray  # their typical ones
    resolution: float
    seed: int

    def fwhm(self, mz: np.ndarray) -> np.ndarray:
        return mz * np.sqrt(mz / 200) / self.resolution

    def spectra(self, pixels: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The m/z and the intensities of each pixel."""
        step = 1 / (2 * _POINTS_PER_FWHM * self.resolution * np.sqrt(200))  # in m/z ** -0.5
        for pixel in range(pixels):
            rng = np.random.default_rng([self.seed, pixel])
            phase = rng.uniform()
            apexes = self.ions * (1 + rng.normal(0, _DRIFT))
            heights = self.heights * rng.lognormal(0, 0.4, len(apexes))
            nearest = np.rint(-(apexes**-0.5) / step - phase)
            channels = nearest[:, np.newaxis] + np.arange(POINTS_PER_ION) - POINTS_PER_ION // 2
            offsets = (((channels + phase) * step) ** -2 - apexes[:, np.newaxis]) / self.fwhm(apexes)[:, np.newaxis]
            used, place = np.unique(channels, return_inverse=True)
            signal = np.bincount(place.ravel(), (heights[:, np.newaxis] * np.exp2(-4 * offsets**2)).ravel())
            intensity = rng.normal(signal, _NOISE)
            yield ((used + phase) * step) ** -2, np.where(intensity > _THRESHOLD, intensity, 0).astype(np.float32)


def simulate_orbitrap(
    ions: int, mz_range: tuple[float, float] = (200, 1000), resolution: float = 140_000, seed: int = 0
) -> OrbitrapImage:
    rng = np.random.default_rng(seed)
    return OrbitrapImage(np.sort(rng.uniform(*mz_range, ions)), rng.lognormal(8.5, 0.8, ions), resolution, seed)
