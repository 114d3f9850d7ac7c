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
_LEFT_BY_HEIGHT = 0.1  # the share of a contrast that its ion's height may leave unexplained, and still be its cause
_CLEARLY_BETTER = 9.0  # in chi-squared


class Contrast(NamedTuple):
    """Each part is (pixels, cases)."""

    amount: np.ndarray  # of the whole peak
    value: np.ndarray
    variance: np.ndarray
    expected: np.ndarray  # the variance that an ordinary second picture would add


class Verdict(NamedTuple):
    excess: np.ndarray  # the contrast's variance over that of its noise
    differ: np.ndarray  # there are two pictures
    alike: np.ndarray  # there is one, and a second would have shown


def _left_by(contrast: Contrast, weights: np.ndarray, *curves: np.ndarray) -> np.ndarray:
    """The weighted sum of squares that a regression on `curves` leaves."""
    roots = contrast.variance**-0.5
    left = contrast.value * roots
    done: list[np.ndarray] = []
    for curve in curves:
        direction = curve * roots
        for earlier in done:
            direction = direction - earlier * (weights * earlier * direction).sum(axis=0)
        done.append(direction / np.sqrt((weights * direction**2).sum(axis=0) + 1e-300))
        left = left - done[-1] * (weights * done[-1] * left).sum(axis=0)
    return (weights * left**2).sum(axis=0), (weights * np.minimum(left**2, _MOST_FROM_ONE)).sum(axis=0)


def _follows_height(contrast: Contrast, weights: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Space charge and a saturated detector move a peak as it grows.

    So does a second ion whose neighbour is the same everywhere, but then the contrast is a straight line in the amount.
    """
    amount = contrast.amount / (contrast.amount.max(axis=0) + 1e-300)
    noise = weights.sum(axis=0)
    laws = [amount**2, amount * np.log(amount + 1e-9)]
    curved = _left_by(contrast, weights, amount, *laws, amount**3)[0]
    simplest = np.minimum(*(_left_by(contrast, weights, amount, law)[0] for law in laws))
    straight = _left_by(contrast, weights, amount, np.ones_like(amount))[0]
    is_explained = curved - noise < _LEFT_BY_HEIGHT * (plain - noise)
    is_straight = (straight < simplest - _CLEARLY_BETTER) & (straight < curved + _CLEARLY_BETTER)
    return is_explained & ~is_straight


def pixel_weights(contrast: Contrast) -> np.ndarray:
    """A pixel counts as far as it could show a second picture."""
    return contrast.expected / (contrast.expected + contrast.variance)


def judge(contrast: Contrast) -> Verdict:
    weights = pixel_weights(contrast)
    total = weights.sum(axis=0) + 1e-300
    pixels = total**2 / ((weights**2).sum(axis=0) + 1e-300)
    freedom = np.maximum(pixels - 1, 1)
    plain, capped = _left_by(contrast, weights, contrast.amount)
    excess = capped / total * pixels / freedom
    threshold = _NOISE_ERROR * chdtri(freedom, _CHANCE) / freedom
    would_show = 1 + (weights * contrast.expected / contrast.variance).sum(axis=0) / total > 2 * threshold
    is_judged = pixels >= _FEWEST_PIXELS
    varies = excess > threshold
    differ = varies & ~_follows_height(contrast, weights, plain)
    return Verdict(excess, is_judged & differ, is_judged & ~differ & (varies | would_show))
