"""The ions of an image."""

from typing import NamedTuple

import numpy as np


class Ions(NamedTuple):
    """What all pixels share of each ion, by rising m/z."""

    mz: np.ndarray
    fwhm: np.ndarray
    tail: np.ndarray  # the size of its exponential tail, over that of the instrument's shape
    height: np.ndarray  # in the mean spectrum

    def only(self, chosen: np.ndarray) -> "Ions":
        return Ions(*(column[chosen] for column in self))


def joined(*lists: Ions) -> Ions:
    ions = Ions(*map(np.concatenate, zip(*lists, strict=True)))
    return ions.only(np.argsort(ions.mz, kind="stable"))
