"""Whether the pixels hold two pictures under a peak, or one.

A contrast is a reading of each pixel that one ion would give in proportion to its amount: how far the peak leans to
one side, or the share of one of two ions. With a second picture, it varies beyond its noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

_CHANCE = 1e-4  # that noise passes for a second picture
_NOISE_ERROR = 1.25  # by which the variance of one ion's contrast may be misjudged
_MOST_FROM_ONE = 25.0  # of a pixel's squared contrast over its variance, so that no spike makes an ion
_FEWEST_PIXELS = 4
_LEFT_BY_HEIGHT = 0.03  # the share of a contrast that its ion's height may leave unexplained, and still be its cause
_POWERS = (0.01, 0.5, 1, 2)  # of which the first is as good as the logarithm
_CLEARLY_BETTER = 9.0  # in chi-squared


class Contrast(NamedTuple):
    """Each part is (pixels, cases)."""

    amount: np.ndarray  # of the whole peak
    value: np.ndarray
    variance: np.ndarray
    expected: np.ndarray  # the variance that an ordinary second picture would add
    beside: np.ndarray  # the amount of a close neighbour, in proportion to which its misfit adds to the value


class Verdict(NamedTuple):
    excess: np.ndarray  # the contrast's variance over that of its noise
    differ: np.ndarray  # there are two pictures
    alike: np.ndarray  # there is one, and a second would have shown


def _left_by(contrast: Contrast, weights: np.ndarray, *curves: np.ndarray) -> np.ndarray:
    """What a weighted regression on the two amounts and on `curves` leaves, squared and over its variance."""
    roots = contrast.variance**-0.5
    left = contrast.value * roots
    done: list[np.ndarray] = []
    for curve in (contrast.amount, contrast.beside, *curves):
        direction = curve * roots
        for earlier in done:
            direction = direction - earlier * (weights * earlier * direction).sum(axis=0)
        done.append(direction / np.sqrt((weights * direction**2).sum(axis=0) + 1e-300))
        left = left - done[-1] * (weights * done[-1] * left).sum(axis=0)
    return left**2


def _follows_height(contrast: Contrast, weights: np.ndarray) -> np.ndarray:
    """Space charge and a saturated detector move a peak as it grows, by some power of its height.

    So does a second ion whose neighbour is the same everywhere, but then the contrast is a straight line in the amount.
    A law with more freedom would also explain two ions that each have a region of their own.
    """
    amount = contrast.amount / (contrast.amount.max(axis=0) + 1e-300)

    def left(*laws: np.ndarray) -> np.ndarray:
        return (weights * _left_by(contrast, weights, *laws)).sum(axis=0)

    noise = _NOISE_ERROR * weights.sum(axis=0)
    by_height = np.min([left(amount ** (1 + power)) for power in _POWERS], axis=0)
    is_explained = by_height - noise < _LEFT_BY_HEIGHT * (left() - noise)
    return is_explained & (left(np.ones_like(amount)) > by_height - _CLEARLY_BETTER)


def pixel_weights(contrast: Contrast) -> np.ndarray:
    """A pixel counts as far as it could show a second picture."""
    return contrast.expected / (contrast.expected + contrast.variance)


def judge(contrast: Contrast) -> Verdict:
    weights = pixel_weights(contrast)
    total = weights.sum(axis=0) + 1e-300
    pixels = total**2 / ((weights**2).sum(axis=0) + 1e-300)
    freedom = np.maximum(pixels - 1, 1)
    capped = (weights * np.minimum(_left_by(contrast, weights), _MOST_FROM_ONE)).sum(axis=0)
    excess = capped / total * pixels / freedom
    threshold = _NOISE_ERROR * chdtri(freedom, _CHANCE) / freedom
    would_show = 1 + (weights * contrast.expected / contrast.variance).sum(axis=0) / total > 2 * threshold
    is_judged = pixels >= _FEWEST_PIXELS
    varies = excess > threshold
    differ = varies.copy()
    differ[varies] = ~_follows_height(Contrast(*(part[:, varies] for part in contrast)), weights[:, varies])
    return Verdict(excess, is_judged & differ, is_judged & ~differ & (varies | would_show))
