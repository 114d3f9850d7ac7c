"""A first look at spectra of an unknown instrument: the peaks that stand out at any scale."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from daskdeconv.model.fit.islands import cut_off_level
from daskdeconv.model.instrument.single_ions import single_ions
from daskdeconv.model.peaks.rules import MINOR
from daskdeconv.model.peaks.spread import WINDOW, spread_of_bends
from daskdeconv.numerics.searching import pairs_within

MANY_ZEROS = 0.2  # the share of a spectrum from which its noise shows in its least values, not in its differences
BELOW_CUT_OFF = 0.75  # the noise among counts, over the lower quartile of their points
_CLEAR = 8.0  # the least prominence, in standard deviations: noise reaches about 6 from valley to top
_BEYOND_CHANCE = 12.0  # which one peak must reach, since correlated noise gets further
_MOST_MISSED = 6.0  # times the noise that shows, which is enough for twenty times the channels
_SCALES = 7  # anything wider is past the limit of the solver, and is baseline
_REACH = 10  # in boxes, within which a peak must have its valleys
_WIDTHS = (3.0, 7.0)  # in boxes: each peak is measured at the first scale at which it is this wide
_SHOT_RIPPLES = 17.0  # the snr of five deviations of shot noise, of which the look at faint peaks counts only a part
_FLANKS = 1.0  # in FWHM: how far from the middle of a peak they are
_LOBES = 3.0  # in FWHM: how far from a peak they count
_RESOLVED = 0.25  # the prominence, as a share of a wide peak's, from which a narrower one shows it to be a cluster


class Prominent(NamedTuple):
    mz: np.ndarray
    fwhm: np.ndarray
    prominence: np.ndarray
    snr: np.ndarray
    top: np.ndarray

    def only(self, chosen: np.ndarray) -> "Prominent":
        return Prominent(*(column[chosen] for column in self))

    def ions(self) -> np.ndarray:
        """For peaks from several spectra, a number that those of one ion share."""
        by_mz = np.argsort(self.mz, kind="stable")
        ion = np.empty(len(by_mz), int)
        ion[by_mz] = np.cumsum(np.diff(self.mz[by_mz], prepend=-np.inf) > self.fwhm[by_mz] / 2)
        return ion


def joined(parts: list[Prominent]) -> Prominent:
    return Prominent(*np.concatenate([np.empty((len(Prominent._fields), 0)), *parts], axis=1))


def _bends(y: np.ndarray, lag: int) -> np.ndarray:
    """The magnitudes of the second differences at a `lag`."""
    return np.abs(y[2 * lag :] - 2 * y[lag:-lag] + y[: -2 * lag])


def _spread_of_bends(y: np.ndarray, lag: int) -> np.ndarray:
    """The local noise, by the second differences at `lag` that are not zero. Those within half a lag are alike."""
    bends = _bends(y, lag) / np.sqrt(6)
    values = np.abs(y[lag:-lag]) / np.sqrt(6)
    return spread_of_bends(np.arange(lag, len(y) - lag), bends, values, len(y), WINDOW * max(lag // 2, 1))


def _running_means(y: np.ndarray, scales: int) -> Iterator[np.ndarray]:
    """Over 1, 2, 4 and more channels."""
    yield y
    for scale in range(scales - 1):
        y = (y[: -(2**scale)] + y[2**scale :]) / 2
        yield y


def _noise_at_scales(means: list[np.ndarray]) -> list[np.ndarray]:
    """Averaging lowers noise. Where it seems to raise it, the noise is smooth, as after interpolation.

    Second differences then miss most of it, and its ripples would pass for peaks. So the finer scales get the noise
    of the first that shows all of it. A later rise is one of peaks.
    """
    noises = [_spread_of_bends(y, 2 * 2**scale) for scale, y in enumerate(means)]
    rises = []
    for fine, coarse in pairwise(noises):
        rise = np.quantile(coarse / np.maximum(fine[: len(coarse)], 1e-300), 0.25)  # which crowded places do not move
        if rise <= 1:
            break
        rises.append(rise)
    for scale in range(len(rises)):
        missed = min(np.prod(rises[scale:]), _MOST_MISSED)
        noises[scale] *= missed * min(missed, np.sqrt(2))  # which the averaging has taken
    return noises


def _at_one_scale(mz: np.ndarray, y: np.ndarray, noise: np.ndarray, box: int) -> Prominent:
    """`y` is a running mean over a `box` of channels, so where a spectrum starts does not matter."""
    tops = np.flatnonzero(y == maximum_filter1d(y, 4 * box - 1))
    tops = tops[np.diff(tops, prepend=-2 * box) >= 2 * box]  # the first of equals
    away = box * np.arange(_REACH + 1)
    flanks = y[np.clip(tops[:, np.newaxis] + np.stack([-away, away])[:, np.newaxis], 0, len(y) - 1)]
    beyond_higher = np.maximum.accumulate(flanks, axis=2) > y[tops, np.newaxis]
    prominence = y[tops] - np.where(beyond_higher, np.inf, flanks).min(axis=2).max(axis=0)
    clear = prominence > _CLEAR * np.maximum(noise[tops], 1e-6 * np.ptp(y))
    tops = tops[clear]
    prominence = prominence[clear]

    above_half = flanks[:, clear] - (y[tops] - prominence / 2)[:, np.newaxis]
    first_below = (above_half < 0).argmax(axis=2)[..., np.newaxis]
    inside = np.take_along_axis(above_half, first_below - 1, 2)
    outside = np.take_along_axis(above_half, first_below, 2)
    left, right = (first_below + outside / (inside - outside))[..., 0]
    low, high = np.interp([tops - box * left, tops + box * right], np.arange(len(mz)), mz)
    snr = prominence / np.maximum(noise[tops], 1e-6 * np.ptp(y))
    found = Prominent((low + high) / 2, high - low, prominence, snr, y[tops])
    return found.only((_WIDTHS[0] * (box > 1) <= left + right) & (left + right < _WIDTHS[1]))


def _merged(narrow: Prominent, wide: Prominent, ripple_snr: float) -> Prominent:
    """A wide peak replaces the ripples on it, unless they are high enough to make it a cluster."""
    if not len(wide.mz):
        return narrow
    host = np.searchsorted((wide.mz[1:] + wide.mz[:-1]) / 2, narrow.mz)
    distance = np.abs(narrow.mz - wide.mz[host]) / wide.fwhm[host]
    is_noise = (distance < _FLANKS) & (narrow.snr < ripple_snr)
    inside = distance < 0.5
    is_cluster = np.zeros(len(wide.mz), bool)
    is_cluster[host[inside & ~is_noise & (narrow.prominence > _RESOLVED * wide.prominence[host])]] = True
    return joined([narrow.only(~is_noise & (~inside | is_cluster[host])), wide.only(~is_cluster)])


def _without_lobes(peaks: Prominent) -> Prominent:
    """In rising order. The side lobes of a Fourier transform would outnumber the peaks, and set the width."""
    peaks = peaks.only(np.argsort(peaks.mz))
    host, near = pairs_within(peaks.mz, _LOBES * peaks.fwhm, peaks.mz)
    is_minor = peaks.prominence[near] < MINOR * peaks.prominence[host]
    left, right = (np.bincount(host, is_minor & side, len(peaks.mz)) > 0 for side in (near < host, near > host))
    return peaks.only(np.bincount(near, is_minor & left[host] & right[host], len(peaks.mz)) == 0)


def prominent_peaks(mz: np.ndarray, y: np.ndarray) -> Prominent:
    """The clear peaks of one spectrum with no missing value, on running means of 1, 2, 4 and more channels."""
    if len(y) <= 4:
        return joined([])
    scales = min(_SCALES, int(np.log2(max(len(y) / _REACH, 1))) + 1)
    means = list(_running_means(y, scales))
    if np.mean(y == 0) > MANY_ZEROS and y.min() >= 0:
        level = BELOW_CUT_OFF * cut_off_level(y)
        noises = [np.broadcast_to(level / np.sqrt(2**scale), len(mean)) for scale, mean in enumerate(means)]
        ion = single_ions(y)[0]
    else:
        noises = _noise_at_scales(means)
        ion = 0.0
    found = joined([])
    for scale, (places, mean, noise) in enumerate(zip(_running_means(mz, scales), means, noises, strict=True)):
        box = 2**scale
        if ion:
            noise = np.sqrt(noise**2 + ion / box * mean / _WIDTHS[0] / 4)
        found = _merged(found, _at_one_scale(places, mean, noise, box), _SHOT_RIPPLES if ion else 0)
    return _without_lobes(found) if found.snr.max(initial=0) > _BEYOND_CHANCE else joined([])


def _level_in_boxes(y: np.ndarray, box: int) -> float:
    sums = y[: len(y) // box * box].reshape(-1, box).sum(axis=1) / np.sqrt(box)
    return float(np.median(_spread_of_bends(sums, 1)))


def _colour_from(y: np.ndarray, box: int, fwhm_in_channels: float) -> float:
    """If each doubling of the scale adds as much to the colour as that from `box` channels does."""
    if len(y) < 2 * _REACH * box or not (fine := _level_in_boxes(y, box)):
        return 1.0
    by_chance = 1 + 3 / np.sqrt(len(y) // box)
    return max(_level_in_boxes(y, 2 * box) / fine / by_chance, 1.0) ** np.log2(max(fwhm_in_channels / box, 1.0))


def first_colour(y: np.ndarray, fwhm_in_channels: float, box: int) -> float:
    """Interpolation makes it seem too high in single channels, and crowded peaks in the boxes of the noise's level."""
    lag = max(int(fwhm_in_channels / 2), 1)  # over which an interpolated spectrum is not straight
    is_straight = _bends(y, lag) < 4 * np.finfo(np.float32).eps * np.abs(y[lag:-lag])
    if 2 * is_straight.sum() > len(y):
        return 1.0  # no noise shows, and the bends of the peaks would pass for a strongly coloured one
    return min(_colour_from(y, size, fwhm_in_channels) for size in {1, box})
