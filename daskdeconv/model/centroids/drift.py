"""How far the masses of each centroided pixel are off, against the common ions of its own image.

A drift is a share of the m/z, and a polynomial along the axis. It is found in two steps. Every centroid near a
reference votes for its distance, which finds the drift even where it is larger than the gap between two ions. A robust
fit then starts from the winner.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import pdtrc

from daskdeconv.numerics.point_lists import PointLists, ranges

_FEWEST_MATCHES = 3
_REFERENCES_PER_TERM = 5
_MOST_TERMS = 3
_MOST_LAGS = 64  # on each side
_CHANCE = 0.05  # that the centroids of a pixel with none of the references agree so well
_OUTLYING = 4.7  # standard deviations, from which Tukey's weight is zero
_ANNEALING = (1.0, 0.3, 0.0)  # the share of the vote's uncertainty that each round of the fit allows for
_BEYOND_DOUBT = 3  # standard errors


class Drifts(NamedTuple):
    """The drift of some pixels."""

    span: tuple[float, float]  # of the references, beyond which a drift is level
    coefficients: np.ndarray  # (pixels, terms), of the powers of the place in the span, from -1 to 1
    is_shown: np.ndarray  # a pixel that cannot show its drift has none

    def at(self, mz: np.ndarray) -> np.ndarray:
        """As (pixels, m/z)."""
        return self.coefficients @ _terms(mz, self.span, self.coefficients.shape[1])

    def removed_from(self, centroids: PointLists) -> PointLists:
        if not self.coefficients.any():
            return centroids
        lengths = np.diff(centroids.starts)
        place = _place(centroids.position, self.span).astype(np.float32)
        drift = np.zeros(len(place), np.float32)
        for column in self.coefficients.T[::-1].astype(np.float32):
            drift *= place
            drift += np.repeat(column, lengths)
        return replace(centroids, position=centroids.position - drift * centroids.position)


def _place(mz: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    low, high = span
    return np.clip((mz - (low + high) / 2) * (2 / max(high - low, 1)), -1, 1)


def _terms(mz: np.ndarray, span: tuple[float, float], count: int) -> np.ndarray:
    return _place(mz, span) ** np.arange(count)[:, np.newaxis]


class _Pairs(NamedTuple):
    """Of a centroid and a reference within reach."""

    pixel: np.ndarray
    reference: np.ndarray
    offset: np.ndarray  # as a share of the m/z


class _Evidence(NamedTuple):
    """The normal equations of each pixel's drift."""

    gram: np.ndarray  # (pixels, terms, terms)
    right: np.ndarray
    matches: np.ndarray

    def solved(self, prior: np.ndarray) -> np.ndarray:
        """Under the `prior` standard deviation of each coefficient, which may be zero."""
        scale = np.broadcast_to(prior, self.right.shape)
        system = self.gram * scale[:, :, np.newaxis] * scale[:, np.newaxis] + np.eye(scale.shape[1])
        return scale * np.linalg.solve(system, (scale * self.right)[..., np.newaxis])[..., 0]

    def variances(self, reach: float) -> np.ndarray:
        """Of the coefficients, if all that is known of them is that they are within reach."""
        return np.einsum("pii->pi", np.linalg.inv(self.gram + np.eye(self.right.shape[1]) / reach**2))


@dataclass(frozen=True, eq=False)
class DriftGauge:
    """Measures drifts of up to `reach`. That, the `deviations` and the `spreads` are shares of the m/z."""

    references: np.ndarray  # rising
    deviations: np.ndarray  # of one centroid of each
    spreads: np.ndarray  # of each coefficient, over the pixels
    reach: float

    @classmethod
    def of(cls, references: np.ndarray, deviations: np.ndarray, spreads: np.ndarray, reach: float) -> Self:
        """With no more terms than the references can show."""
        terms = np.clip(len(references) // _REFERENCES_PER_TERM, 1, _MOST_TERMS)
        return cls(references, deviations, np.pad(spreads, (0, _MOST_TERMS))[:terms], reach)

    @property
    def _span(self) -> tuple[float, float]:
        return (self.references[0], self.references[-1]) if len(self.references) else (0.0, 1.0)

    def measure(self, centroids: PointLists) -> Drifts:
        if len(self.references) < _FEWEST_MATCHES:
            return Drifts(self._span, np.zeros((len(centroids), 1)), np.zeros(len(centroids), bool))
        evidence, is_shown = self._evidence(centroids)
        # A pixel may drift far more than those of the sample, if it shows that beyond doubt.
        excess = evidence.solved(np.array(self.reach)) ** 2 - _BEYOND_DOUBT**2 * evidence.variances(self.reach)
        coefficients = evidence.solved(np.sqrt(np.maximum(self.spreads**2, excess)))
        return Drifts(self._span, coefficients * is_shown[:, np.newaxis], is_shown)

    def deviations_at(self, mz: np.ndarray, products: np.ndarray) -> np.ndarray:
        """The root mean square of the drift at each m/z, from the mean `products` of the pixels' coefficients."""
        terms = _terms(mz, self._span, len(products))
        return mz * np.sqrt(np.einsum("im,ij,jm->m", terms, products, terms).clip(0))

    def tuned_to(self, sample: PointLists) -> Self:
        """With the spreads of a sample, and the references where its typical pixel has them."""
        if len(self.references) < _FEWEST_MATCHES:
            return self
        evidence, is_shown = self._evidence(sample)
        if not is_shown.any():
            return self
        coefficients = evidence.solved(np.array(self.reach))[is_shown]
        typical = np.median(coefficients, axis=0)
        variance = (1.48 * np.median(np.abs(coefficients - typical), axis=0)) ** 2
        by_chance = np.median(evidence.variances(self.reach)[is_shown], axis=0)
        spreads = np.sqrt(np.where(variance > 2 * by_chance, variance - by_chance, 0))
        moved = self.references * (1 + typical @ _terms(self.references, self._span, len(typical)))
        return replace(self, references=moved, spreads=spreads)

    def _pairs(self, centroids: PointLists) -> _Pairs:
        # With the pixels laid end to end, one search serves all.
        length = 2 * self.references[-1]
        origins = length * np.arange(len(centroids))
        along = np.repeat(origins, np.diff(centroids.starts))
        along += centroids.position.clip(0, length)
        first, stop = (
            np.searchsorted(along, np.add.outer(origins, self.references * (1 + side)).ravel())
            for side in (-self.reach, self.reach)
        )
        cell = np.repeat(np.arange(len(first)), stop - first)
        pixel = cell // len(self.references)
        reference = cell - pixel * len(self.references)
        return _Pairs(pixel, reference, centroids.position[ranges(first, stop)] / self.references[reference] - 1)

    def _vote(self, pairs: _Pairs, pixels: int, step: float) -> np.ndarray:
        """The offset that most pairs of each pixel agree on. Of equals, it is the smallest."""
        side = int(self.reach / step) + 2
        lags = np.arange(-side, side + 1)
        places = pairs.pixel * len(lags) + side + np.rint(pairs.offset / step).astype(np.intp)
        votes = np.bincount(places, minlength=pixels * len(lags)).reshape(pixels, len(lags))
        smooth = votes[:, :-2] + 1.5 * votes[:, 1:-1] + votes[:, 2:] - np.abs(lags[1:-1]) / (4 * side)
        return step * lags[1:-1][smooth.argmax(axis=1)]

    def _evidence(self, centroids: PointLists) -> tuple[_Evidence, np.ndarray]:
        """Also whether each pixel has more matches than chance would give it."""
        pixels = len(centroids)
        pairs = self._pairs(centroids)
        step = max(np.hypot(np.median(self.deviations), np.linalg.norm(self.spreads[1:])), self.reach / _MOST_LAGS)
        terms = _terms(self.references, self._span, len(self.spreads))
        products = (terms[:, np.newaxis] * terms).reshape(-1, terms.shape[1]).T
        cell = pairs.pixel * len(self.references) + pairs.reference

        def by_reference(values: np.ndarray) -> np.ndarray:
            return np.bincount(cell, values, pixels * len(self.references)).reshape(pixels, len(self.references))

        expected = np.repeat(self._vote(pairs, pixels, step), len(self.references))
        for doubt in _ANNEALING:
            variances = self.deviations**2 + (doubt * step) ** 2
            away = (pairs.offset - expected.take(cell)) ** 2 / (_OUTLYING**2 * variances).take(pairs.reference)
            weights = np.maximum(1 - away, 0) ** 2
            totals = by_reference(weights)
            precision = 1 / (variances * np.maximum(totals, 1))  # a reference counts once, however many it has near
            gram = ((totals * precision) @ products).reshape(pixels, len(terms), len(terms))
            right = (by_reference(weights * pairs.offset) * precision) @ terms.T
            evidence = _Evidence(gram, right, np.count_nonzero(totals > 0.35, axis=1))
            expected = (evidence.solved(np.r_[self.reach, np.maximum(self.spreads[1:], step)]) @ terms).ravel()

        window = min(3 * np.median(self.deviations) / self.reach, 0.5)
        strays = np.bincount(pairs.pixel, weights <= 0.35, pixels)
        by_chance = pdtrc(np.maximum(evidence.matches - 1, 0), (strays + 0.5) * window / (1 - window))
        return evidence, (evidence.matches >= _FEWEST_MATCHES) & (by_chance < _CHANCE * window)
