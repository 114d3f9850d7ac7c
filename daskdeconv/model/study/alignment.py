"""The calibration of a section against a list of ions, with no lock mass.

Each pair of an ion and a listed one near it votes for the lines of ppm over m/z that pass through it. The winner is
the start of a robust fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import pdtrc

from daskdeconv.model.study.sections import Calibration, SectionIons, unlikeness
from daskdeconv.numerics.searching import pairs_within

_STRONGEST = 500
_LEAST_REACH = 400.0  # ppm
_REACH_IN_ERRORS = 40  # which is eight widths of a peak
_ERRORS_IN_A_MATCH = 3
_FEWEST_MATCHES = 3
_MATCHES_PER_TERM = 5
_MOST_TERMS = 3
_MOST_SLOPES = 40  # on each side of zero
_BEYOND_DOUBT = 3  # standard errors
_CHANCE = 0.01  # that unrelated lists agree so well on any of the lines
_KNOTS = 33


class _Pairs(NamedTuple):
    ion: np.ndarray
    mz: np.ndarray  # of the section's ion
    ppm: np.ndarray  # by which it is above the listed one
    error: np.ndarray  # of that, at most
    likeness: np.ndarray  # of the heights, up to 1


def _tallest(heights: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    candidates = np.flatnonzero(allowed)
    return candidates[np.argsort(-heights[candidates], kind="stable")[:_STRONGEST]]


def _pairs(section: SectionIons, mz: np.ndarray, heights: np.ndarray) -> tuple[_Pairs, float]:
    """Of the strong ions in the range that both have, and the ppm up to which they were sought."""
    own = _tallest(section.mean_height, (section.mz > 0.99 * mz.min()) & (section.mz < 1.01 * mz.max()))
    listed = _tallest(heights, (mz > 0.99 * section.low) & (mz < 1.01 * section.high))
    error = 1e6 * section.reach / (_ERRORS_IN_A_MATCH * section.mz)
    reach = max(_LEAST_REACH, _REACH_IN_ERRORS * float(np.median(error)))
    first, second = pairs_within(section.mz[own], 1e-6 * reach * section.mz[own], mz[listed])
    ion = own[first]
    other = listed[second]
    likeness = 1 / (1 + unlikeness(section.mean_height[ion], heights[other]) ** 2 / 4)
    return _Pairs(ion, section.mz[ion], 1e6 * (section.mz[ion] / mz[other] - 1), error[ion], likeness), reach


def _place(mz: np.ndarray, among: np.ndarray) -> np.ndarray:
    """From -1 to 1 over some m/z. A trend goes on a little beyond them."""
    low, high = np.log([among.min(), among.max()])
    return np.clip((2 * np.log(np.maximum(mz, 1e-9)) - low - high) / max(high - low, 1e-9), -1.3, 1.3)


def _vote(pairs: _Pairs, reach: float) -> tuple[np.ndarray, int]:
    """The ppm of each pair on the line that most agree on, and the number of lines tried."""
    step = max(float(np.median(pairs.error)), reach / 2000) / 2
    place = _place(pairs.mz, pairs.mz)
    side = min(_MOST_SLOPES, int(reach / (8 * step))) * (len(set(pairs.ion)) >= 2 * _MATCHES_PER_TERM)
    slopes = np.arange(-side, side + 1)[:, np.newaxis] * 2 * step
    middle = int((reach + slopes.max()) / step) + 2
    lags = np.arange(-middle, middle + 1) * step
    bins = middle + np.rint((pairs.ppm - slopes * place) / step).astype(int)
    votes = gaussian_filter1d(np.array([np.bincount(row, pairs.likeness, len(lags)) for row in bins]), 2.0)
    # Isotopes repeat, so of lines that are about as good the one nearest to none wins.
    slope, lag = np.unravel_index(np.argmax(votes * (1 - 0.2 * np.hypot(lags, slopes) / reach)), votes.shape)
    return lags[lag] + slopes[slope] * place, votes.size // 4


def _matched(pairs: _Pairs, expected: np.ndarray) -> np.ndarray:
    """The indices of the pairs that lie on a curve, with the nearest for each ion."""
    away = np.abs(pairs.ppm - expected) / pairs.error
    near = np.flatnonzero(away < _ERRORS_IN_A_MATCH)
    near = near[np.argsort(away[near], kind="stable")]
    return near[np.unique(pairs.ion[near], return_index=True)[1]]


def _robust_fit(terms: np.ndarray, ppm: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients, and the last of them over its standard error."""
    weights = 1 / error
    for _ in range(10):
        inverse = np.linalg.pinv(terms * weights[:, np.newaxis])
        coefficients = inverse @ (ppm * weights)
        away = (ppm - terms @ coefficients) / error
        spread = max(1.48 * float(np.median(np.abs(away))), 1e-3)
        weights = 1 / (error * np.hypot(1, away / (2.4 * spread)))
    return coefficients, abs(coefficients[-1]) / (spread * float(np.linalg.norm(inverse[-1])) + 1e-30)


def _curve(pairs: _Pairs, matched: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """At the `wanted` m/z, the simplest polynomial that the matched pairs need."""
    mz = pairs.mz[matched]
    for count in range(np.clip(len(mz) // _MATCHES_PER_TERM, 1, _MOST_TERMS), 0, -1):
        terms = np.vander(_place(mz, mz), count, increasing=True)
        coefficients, significance = _robust_fit(terms, pairs.ppm[matched], pairs.error[matched])
        if significance > _BEYOND_DOUBT:
            break
    return np.polynomial.polynomial.polyval(_place(wanted, mz), coefficients)


def align_section(section: SectionIons, mz: np.ndarray, heights: np.ndarray) -> Calibration:
    """Against ions at `mz`. It is unknown if no more of them match than chance explains."""
    if min(len(mz), len(section.mz)) < _FEWEST_MATCHES:
        return Calibration.unknown(section)
    pairs, reach = _pairs(section, mz, heights)
    if len(pairs.ion) < _FEWEST_MATCHES:
        return Calibration.unknown(section)
    expected, lines = _vote(pairs, reach)
    matched = _matched(pairs, expected)
    share = _ERRORS_IN_A_MATCH * float(np.mean(pairs.error)) / reach
    by_chance = (len(pairs.ion) - len(matched) + 0.5) * share
    if len(matched) < _FEWEST_MATCHES or pdtrc(len(matched) - 1, by_chance) * lines > _CHANCE:
        return Calibration.unknown(section)
    for _ in range(3):  # a curve reaches ions at the ends that the line missed
        better = _matched(pairs, _curve(pairs, matched, pairs.mz))
        matched = better if len(better) >= _FEWEST_MATCHES else matched
    knots = np.geomspace(max(section.low, 1e-3), section.high, _KNOTS)
    return Calibration(knots, _curve(pairs, matched, knots), len(matched))
