"""The choice of the Whittaker smoother's `lam` by cross-validation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model.preprocessing.whittaker import Penalty, Smoother, sharing_weights
from daskdeconv.model.preprocessing.whittaker_kernels import squared_residuals

Criterion = Literal["loo", "gcv"]
_LEAST_FREEDOM = 1e-10  # of 1 - h, below which rounding spoils the leave-one-out residual
_LEAST_LAM = 1e-4
_FINEST_DECADES = 0.6  # between the best lam's two neighbours


@dataclass(frozen=True, eq=False)
class SmoothingChoice:
    """The best `lam`, and the cross-validation errors at each of the rising `lams` that were tried.

    `loo` and `gcv` are the weighted root mean squares of the leave-one-out residuals and of their generalised form.
    They are infinite where `lam` is so small that the smooth goes through a sample to within rounding.
    """

    lam: float
    lams: np.ndarray
    loo: np.ndarray
    gcv: np.ndarray


class _Validation:
    """Cross-validation errors, pooled over signals."""

    def __init__(self, signals: np.ndarray, penalty: Penalty, weights: np.ndarray | None) -> None:
        self.penalty = penalty
        self.groups = [
            (signals[rows], shared) for rows, shared in sharing_weights(signals, weights, least=penalty.order + 1)
        ]
        if not self.groups:
            raise InputError(
                f"Cross-validation of order {penalty.order} needs a signal with more than {penalty.order} values, "
                "none of them infinite. Check the data and the weights, lower the order or the stride, or give lam."
            )
        self.counts = [np.count_nonzero(shared) for _, shared in self.groups]
        self.total_weight = sum(len(rows) * shared.sum() for rows, shared in self.groups)
        self.mean_weight = self.total_weight / np.dot([len(rows) for rows, _ in self.groups], self.counts)
        self._smoother = Smoother(penalty, self.groups[0][1])

    def errors(self, lam: float) -> dict[str, float]:
        fit = loo = gcv = 0.0
        for (signals, weights), count in zip(self.groups, self.counts, strict=True):
            self._smoother.weights = weights
            smooth = self._smoother.factorise(lam).solve(signals)
            diagonal = self._smoother.inverse_diagonal()
            plain, left_out, trace, highest = squared_residuals(signals, smooth, weights, diagonal)
            freedom = 1 - trace / count
            fit += plain
            loo += left_out if 1 - highest > _LEAST_FREEDOM else np.inf
            gcv += plain / freedom**2 if freedom > _LEAST_FREEDOM else np.inf
        return {name: np.sqrt(total / self.total_weight) for name, total in [("fit", fit), ("loo", loo), ("gcv", gcv)]}

    def search(self, criterion: Criterion) -> dict[float, dict[str, float]]:
        """Try a logarithmic grid from next to no smoothing up to a polynomial, then close in on its best point."""
        order = self.penalty.order
        n = len(self._smoother.weights)
        unit = self.penalty.unit * self.mean_weight
        tension_decades = np.log10(1 + self.penalty.tension * self.penalty.unit / self.penalty.step**2)
        tried: dict[float, dict[str, float]] = {}

        def error(power: float) -> float:
            if power not in tried:
                tried[power] = self.errors(unit * 10**power)
            return tried[power][criterion]

        # Each step smooths over about three times as many samples, and the profile has no dips narrower than that.
        for power in np.arange(np.log10(_LEAST_LAM) - tension_decades, order * (2 * np.log10(n) + 1), order):
            error(power)
            # The error of the fit itself only grows with lam, and no cross-validation error is below it.
            if tried[power]["fit"] > min(map(error, tried)):
                break
        while True:
            powers = sorted(tried)
            best = int(np.argmin([error(power) for power in powers]))
            around = powers[max(best - 1, 0) : best + 2]
            if around[-1] - around[0] < _FINEST_DECADES:
                return {unit * 10**power: errors for power, errors in tried.items()}
            farther = max(around, key=lambda power: abs(power - powers[best]))
            error((powers[best] + farther) / 2)


def cross_validate(
    signals: np.ndarray,
    penalty: Penalty,
    weights: np.ndarray | None = None,
    *,
    stride: int = 1,
    criterion: Criterion = "loo",
    lams: np.ndarray | None = None,
) -> SmoothingChoice:
    """One `lam` for all rows, judged on every `stride`-th sample.

    Differences are taken per channel of the full signal, so a `lam` smooths over the same extent in both.
    """
    penalty = penalty._replace(stride=stride, x=None if penalty.x is None else penalty.x[::stride])
    weights = None if weights is None else np.ascontiguousarray(weights[..., ::stride])
    validation = _Validation(np.ascontiguousarray(signals[:, ::stride], np.float64), penalty, weights)
    tried = validation.search(criterion) if lams is None else {lam: validation.errors(lam) for lam in lams}
    lams = np.array(sorted(tried))
    profile = {name: np.array([tried[lam][name] for lam in lams]) for name in ("loo", "gcv")}
    if not np.isfinite(profile[criterion]).any():
        raise InputError("Cross-validation fails for every lam that was tried. Try larger ones, or give lam.")
    return SmoothingChoice(float(lams[np.nanargmin(profile[criterion])]), lams, **profile)
