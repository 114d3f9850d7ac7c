"""How far the masses of each pixel are off, along the axis."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Shifts:
    """The measured m/z less the true one, at some knots. It is linear between them, and level beyond them."""

    knots: np.ndarray  # two or more, rising
    offsets: np.ndarray  # (pixels, knots), finite

    def __getitem__(self, pixels: np.ndarray | slice) -> Self:
        return type(self)(self.knots, self.offsets[pixels])

    def __add__(self, other: Self) -> Self:
        knots = np.union1d(self.knots, other.knots)
        pixels = np.arange(len(self.offsets))[:, np.newaxis]
        return type(self)(knots, self.at(pixels, knots) + other.at(pixels, knots))

    def at(self, pixel: np.ndarray, mz: np.ndarray) -> np.ndarray:
        """The shift of each `pixel` at an `mz`. The two are broadcast against each other."""
        place = np.interp(mz, self.knots, np.arange(len(self.knots)))
        below = np.minimum(place.astype(int), len(self.knots) - 2)
        share = place - below
        return (1 - share) * self.offsets[pixel, below] + share * self.offsets[pixel, below + 1]
