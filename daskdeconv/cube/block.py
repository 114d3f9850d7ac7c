"""Some pixels, as a fit gets them."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from daskdeconv.numerics.point_lists import PointLists, Rows, are_measured
from daskdeconv.numerics.shifts import Shifts
from daskdeconv.numerics.sums import Sums


@dataclass(frozen=True)
class Block:
    """Spectra as rows, with what the steps before a fit have found of each."""

    source: Rows  # as they were read
    spectra: Rows  # as the steps leave them. Those that were dropped are not measured.
    shifts: Shifts | None = None  # which the fit's m/z values are to be corrected by
    factors: np.ndarray | None = None  # which its amounts are to be multiplied by
    sums: Sums = field(default_factory=dict)  # such as the number of pixels that a step dropped

    @classmethod
    def of(cls, rows: Rows) -> Self:
        return cls(rows, rows)

    @property
    def tic(self) -> np.ndarray:
        """The sum of each spectrum as it was read. NaN for one that was not measured, or was dropped."""
        if isinstance(self.source, PointLists):
            totals = self.source.totals(self.source.value)
        else:
            with np.errstate(invalid="ignore"):
                totals = self.source.sum(axis=1, dtype=np.float64)
                gaps = np.isnan(totals)
                totals[gaps] = np.nansum(self.source[gaps], axis=1, dtype=np.float64)
        return np.where(are_measured(self.spectra), totals, np.nan).astype(np.float32)
