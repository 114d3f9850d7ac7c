"""One list of ions for a centroided image, each with the tolerance that its own scatter needs.

An ion is a maximum in the histogram. The histogram is looked at in ever coarser bins, so that each ion is found at the
finest scale at which it stands out. Places and widths are in the histogram's bins.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import pdtrc

from daskdeconv.model.centroids.histogram import Bins, Filled
from daskdeconv.model.centroids.ions import NEAR, Ions, Windows, borders
from daskdeconv.model.centroids.tolerance import DEVIATIONS, Tolerance, nearest

_SCALES = 2.0 ** np.arange(7)
_CORE = np.arange(-2, 3)  # the bins around a maximum that are counted as its own
_SIDE = np.arange(1, 9)  # those in which its valleys are sought
_STRETCH = 1024  # bins over which the background is level
_CHANCE = 1e-6  # that the background alone makes a feature, at each place
_COMMON = 0.25  # the share of the pixels from which any ion is a feature
_RAREST = 1e-3  # and below which none is
_SMOOTHED_VARIANCE = 0.28  # of a Poisson count that is smoothed over one bin, as a share of the count
_PROMINENCE = 4.0  # in standard deviations
_SHALLOWEST = 0.25  # valley, as a share of the top. With many pixels, every ripple is beyond chance.
_DEEP = 0.6  # the same, for an ion with too few centroids to tell otherwise
_MOST = 0.8  # of the centroids of a maximum
_PRIOR_CENTROIDS = 3  # the weight of the scale at which an ion was found, in its scatter
_ROUNDS = 8
_BEST_ODDS = 1e5  # of an ion against the background, with which it reaches 4.8 standard deviations


class Scatter(NamedTuple):
    """What a sample shows of the tolerances that ions need."""

    strong: Tolerance
    faint: Tolerance
    widest: Tolerance  # beyond which the instrument tells ions apart


class _Maxima(NamedTuple):
    place: np.ndarray
    members: np.ndarray
    stands_out: np.ndarray  # from its valleys, beyond chance
    is_lone: np.ndarray  # and has more centroids than the background explains


def _background(counts: np.ndarray) -> np.ndarray:
    """The mean count in each stretch of bins, with the ions cut down to the level of the rest."""
    stretches = np.pad(counts, (0, -len(counts) % _STRETCH), "symmetric").reshape(-1, _STRETCH)
    return np.minimum(stretches, 2 * np.median(stretches, axis=1, keepdims=True) + 1).mean(axis=1)


def _valley(smooth: np.ndarray, tops: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The lowest value on one side of each maximum, before a higher one."""
    values = smooth.take(tops[:, np.newaxis] + side, mode="clip")
    is_beyond = np.logical_or.accumulate(values > smooth[tops, np.newaxis], axis=1)
    return np.where(is_beyond, np.inf, values).min(axis=1)


def _maxima(places: np.ndarray, count: np.ndarray, pixels: int) -> _Maxima:
    """Of the centroids at some places, in bins of 1."""
    # Sharing each between two bins keeps values that lie on channels from beating against the bins.
    below = places.astype(np.intp)
    share = places - below
    size = below.max() + len(_SIDE)
    counts = np.bincount(np.r_[below, below + 1], np.r_[count * (1 - share), count * share], size).astype(np.float32)
    smooth = gaussian_filter1d(counts, 1.0, mode="constant")
    tops = 1 + np.flatnonzero((smooth[1:-1] > smooth[:-2]) & (smooth[1:-1] >= smooth[2:]))
    members = counts.take(tops[:, np.newaxis] + _CORE, mode="clip").sum(axis=1).round()
    is_frequent = members >= max(1, min(2, _COMMON * pixels), _RAREST * pixels)
    tops = tops[is_frequent]
    members = members[is_frequent]

    top = smooth[tops]
    base = np.maximum(_valley(smooth, tops, _SIDE), _valley(smooth, tops, -_SIDE))
    stands_out = top - base >= np.maximum(_PROMINENCE * np.sqrt(_SMOOTHED_VARIANCE * (top + base)), _SHALLOWEST * top)
    expected = len(_CORE) * _background(counts)[tops // _STRETCH]
    is_real = (pdtrc(members - 1, expected) < _CHANCE) | (members >= _COMMON * pixels)
    return _Maxima(tops.astype(np.float64), members, stands_out, is_real & (top - base >= _DEEP * top))


def _candidates(filled: Filled, bins: Bins, scatter: Scatter, pixels: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The places of ions and the scales at which they show, from the surest to the least sure."""

    def in_bins(law: Tolerance, places: np.ndarray) -> np.ndarray:
        mz = np.interp(places, filled.place, filled.mz)
        return law.at(mz) / bins.tolerance.at(mz)

    faint = Bins(scatter.faint, bins.low, bins.high).place(filled.mz)
    rare = _maxima(faint, filled.centroids, pixels)
    lone = np.interp(rare.place[rare.is_lone], faint, filled.place)
    passed = np.r_[0, rare.members[rare.is_lone].cumsum()]
    for scale in _SCALES:
        found = _maxima(filled.place / scale, filled.centroids, pixels)
        places = scale * found.place
        # A wide maximum may be only some narrow ones together.
        in_narrow = (
            passed[np.searchsorted(lone, places + 3 * scale)] - passed[np.searchsorted(lone, places - 3 * scale)]
        )
        is_one = (scale <= in_bins(scatter.faint, places)) | (in_narrow < _MOST * found.members)
        places = places[found.stands_out & is_one & (scale <= in_bins(scatter.widest, places))]
        yield places, np.full(len(places), scale)
    yield lone, in_bins(scatter.faint, lone)


def _owners(places: np.ndarray, centres: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    return np.searchsorted(borders(centres, deviations), places)


def _odds(
    filled: Filled, values: np.ndarray, own: np.ndarray, centres: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    """At the centre of each ion, its `own` share of some `values` over the level on its lower flank."""
    passed = np.r_[0, values.cumsum()]
    ends = centres + np.outer([-2.5, -1, 1, 2.5], DEVIATIONS * deviations)
    between = np.diff(passed[np.searchsorted(filled.place, ends)], axis=0)
    level = np.minimum(between[0], between[2]) / (1.5 * DEVIATIONS)
    top = own / np.sqrt(2 * np.pi)
    return np.divide(top, level, out=np.full(len(top), _BEST_ODDS), where=top < _BEST_ODDS * level)


def _own_scatter(
    filled: Filled, centres: np.ndarray, scales: np.ndarray, widest: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, standard deviation and reach of each ion, by EM for a normal law on a level background."""
    deviations = scales
    members = np.full(len(centres), np.inf)
    for _ in range(_ROUNDS):
        owner = _owners(filled.place, centres, deviations)
        away = filled.place - centres[owner]
        odds = _odds(filled, filled.centroids, members, centres, deviations)[owner]
        chance = 1 - 1 / (1 + odds * np.exp(-0.5 * (away / deviations[owner]) ** 2))
        weights = filled.centroids * chance
        members, first, second = (np.bincount(owner, weights * away**power, len(centres)) for power in range(3))
        centres = np.sort(centres + first / (members + _PRIOR_CENTROIDS))
        variance = (second + _PRIOR_CENTROIDS * scales**2) / (members + _PRIOR_CENTROIDS)
        deviations = np.sqrt(variance).clip(1, widest)
    # An ion reaches as far as it has more signal than the background.
    odds = _odds(filled, filled.height, np.bincount(owner, filled.height * chance, len(centres)), centres, deviations)
    return centres, deviations, deviations * np.sqrt(2 * np.log(np.maximum(odds, np.e**2)))


def _mean_mz(filled: Filled, centres: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Tall centroids are the most exact, but one far out must not move the ion."""
    owner = _owners(filled.place, centres, deviations)
    weights = filled.height * (np.abs(filled.place - centres[owner]) < 3 * deviations[owner])
    totals = np.bincount(owner, weights, len(centres))
    moments = np.bincount(owner, weights * filled.mz, len(centres))
    return np.divide(moments, totals, out=np.interp(centres, filled.place, filled.mz), where=totals > 0)


def choose_ions(filled: Filled, bins: Bins, scatter: Scatter, pixels: int) -> Ions:
    """The ions of an image, from the histogram of its `pixels`."""
    centres = scales = np.empty(0)
    if not len(filled.mz):
        return Ions.none()
    for places, new_scales in _candidates(filled, bins, scatter, pixels):
        is_new = np.ones(len(places), bool)
        if len(centres):
            known = nearest(centres, places)
            is_new = np.abs(places - centres[known]) > 3 * np.maximum(new_scales, scales[known])
        order = np.argsort(np.r_[centres, places[is_new]])
        centres = np.r_[centres, places[is_new]][order]
        scales = np.r_[scales, new_scales[is_new]][order]
    if not len(centres):
        return Ions.none()

    mz = np.interp(centres, filled.place, filled.mz)
    widest = np.maximum(scatter.widest.at(mz) / bins.tolerance.at(mz), scales)
    centres, deviations, reach = _own_scatter(filled, centres, scales, widest)
    mz = _mean_mz(filled, centres, deviations)
    tolerance = reach * bins.width(mz)
    windows = Windows.around(mz, tolerance, np.minimum(NEAR * mz, scatter.widest.at(mz)))
    heights = windows.totals(filled.mz, filled.height, len(mz))
    return Ions(mz, tolerance, heights / pixels, windows.start, windows.stop).only(heights > 0)
