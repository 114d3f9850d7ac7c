"""Some pixels, as a fit gets them."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from daskdeconv.numerics.point_lists import PointLists, Rows, are_measured
from daskdeconv.numerics.shifts import Shifts
from daskdeconv.numerics.sums import Sums


@dataclass(frozen=True)
class Block:
    """Spectra as rows, with what the steps before a fit have found of each."""

    source: Rows  # as they were read
    spectra: Rows  # without the shifts and factors. Those that were dropped are not measured.
    shifts: Shifts | None = None  # which the fit's m/z values are to be corrected by
    factors: np.ndarray | None = None  # which its amounts are to be multiplied by
    sums: Sums = field(default_factory=dict)  # such as the number of pixels that a step dropped

    @classmethod
    def of(cls, rows: Rows) -> Self:
        return cls(rows, rows)

    def __getitem__(self, rows: np.ndarray) -> Self:
        shifts = None if self.shifts is None else self.shifts[rows]
        factors = None if self.factors is None else self.factors[rows]
        return type(self)(self.source[rows], self.spectra[rows], shifts, factors)

    def counting(self, name: str, chosen: np.ndarray) -> Self:
        """With the number of some measured pixels among its sums, and beside it the number of all."""
        measured = are_measured(self.spectra)
        return replace(self, sums={**self.sums, name: np.array([(chosen & measured).sum(), measured.sum()])})

    def without(self, dropped: np.ndarray) -> Self:
        """With some pixels as not measured."""
        if isinstance(self.spectra, PointLists):
            return replace(self, spectra=self.spectra.without_rows(dropped))
        return replace(self, spectra=np.where(dropped[:, np.newaxis], np.nan, self.spectra)) if dropped.any() else self

    def scaled(self) -> Self:
        """With the factors in its spectra."""
        return self if self.factors is None else replace(self, spectra=scaled(self.spectra, self.factors), factors=None)

    @property
    def tic(self) -> np.ndarray:
        """The sum of each spectrum as it was read. NaN for one that was not measured, or was dropped."""
        if isinstance(self.source, PointLists):
            totals = self.source.totals(np.where(np.isnan(self.source.value), 0, self.source.value))
        else:
            with np.errstate(invalid="ignore"):
                totals = self.source.sum(axis=1, dtype=np.float64)
                gaps = np.isnan(totals)
                totals[gaps] = np.nansum(self.source[gaps], axis=1, dtype=np.float64)
        return np.where(are_measured(self.spectra), totals, np.nan).astype(np.float32)


def scaled(rows: Rows, factors: np.ndarray) -> Rows:
    """Each row, or each single value, times its factor."""
    if isinstance(rows, PointLists):
        return rows.with_values(rows.value * factors[rows.row])
    return np.multiply(rows.T, factors, out=np.empty_like(rows).T, casting="same_kind").T
