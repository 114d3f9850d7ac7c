"""Runs of neighbouring channels, a few to a peak's width, so that wide peaks cost no more than narrow ones."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel

_BINS_PER_FWHM = 2.6  # at least. With fewer, close pairs are lost.
# The noise is measured in boxes. Interpolation and smoothing change finer detail, and crowded peaks disturb coarser.
_BOX = 5  # in channels,
_BOX_LIMITS = (1 / 12, 1 / 6)  # but within these shares of a FWHM
_FEWEST_BOXES = 500
_BLOCK = 12  # in bins, about. Three blocks span a row of isotopes.
_LIKE_SIZE = 1.2  # the ratio of two bins' sizes
_STRETCH = 48.0  # in FWHM, or up to twice that


class Bins(NamedTuple):
    edges: np.ndarray  # bin t holds the channels from edges[t] up to edges[t + 1]
    size: np.ndarray  # their number
    mz: np.ndarray  # their mean
    blur: np.ndarray  # their variance in m/z, by which averaging widens a peak
    fwhm: np.ndarray  # the instrument's, in m/z
    per_fwhm: np.ndarray  # how many such bins make that width
    place: np.ndarray  # the mean of their numbers
    falloff: np.ndarray  # of a Gaussian of that width, from its top to the next bin
    centre_tap: np.ndarray  # the top of that Gaussian, if its squares sum to 1
    box: np.ndarray  # the channels over which the noise is averaged before its differences are taken
    of_channel: np.ndarray  # the bin of each channel
    blocks: np.ndarray  # the edges of runs of bins, whose lowest values give a first baseline


def _stretches(mz: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """The edges of parts of an axis. They lie at round values of m/z, so they stay wherever the axis is cut."""
    length = np.ldexp(_STRETCH, np.frexp(fwhm[1:])[1])
    return np.r_[0, 1 + np.flatnonzero(np.floor(mz[1:] / length) > np.floor(mz[:-1] / length)), len(mz)]


def _divided(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """With each part divided evenly into a number of runs."""
    before = np.r_[0, counts.cumsum()]
    return np.interp(np.arange(before[-1] + 1), before, edges).astype(np.int64)


@kernel
def _edges(mz: np.ndarray, longest: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """Of bins whose channels span up to the `longest` there. None crosses the end of a stretch."""
    edges = np.zeros(len(mz) + 1, np.int64)
    count = stretch = 1
    for channel in range(1, len(mz) + 1):
        first = edges[count - 1]
        if channel == stretches[stretch] or mz[channel] - mz[first] > longest[first]:
            edges[count] = channel
            count += 1
        stretch += channel == stretches[stretch]
    return edges[:count].copy()


def _even_edges(mz: np.ndarray, fwhm: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The outer channels are bins of their own, so that the baseline can be pinned there."""
    stretches = _stretches(mz, fwhm)
    edges = _edges(mz, fwhm / _BINS_PER_FWHM - spacing, stretches)
    firsts = np.searchsorted(edges, stretches)
    # The last bin of a stretch is short. If the others are of like size, all share the lack.
    sizes = np.diff(edges)
    sizes[firsts[1:] - 1] = sizes[firsts[:-1]]
    are_alike = np.maximum.reduceat(sizes, firsts[:-1]) <= _LIKE_SIZE * np.minimum.reduceat(sizes, firsts[:-1])
    counts = np.diff(firsts)
    edges[:-1] = np.where(are_alike.repeat(counts), _divided(stretches, counts)[:-1], edges[:-1])
    return np.r_[0, 1, edges[(edges > 1) & (edges < len(mz) - 1)], len(mz) - 1, len(mz)]


def _means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, edges[:-1]) / np.diff(edges)


def make_bins(mz: np.ndarray, fwhm: np.ndarray, spacing: np.ndarray) -> Bins:
    """The bins of a rising axis, given the peaks' width and the channels' spacing along it."""
    edges = _even_edges(mz, fwhm, spacing)
    size = np.diff(edges)
    centres = _means(mz, edges)
    widths = _means(fwhm, edges)
    # An axis may leave out its empty channels, so that a bin is wider than the channels in it.
    per_fwhm = np.minimum(widths / (size * _means(spacing, edges)), 3 * _BINS_PER_FWHM)
    falloff = np.exp2(-4 / np.maximum(per_fwhm, 0.5) ** 2)
    box = np.clip(_BOX, *np.outer(_BOX_LIMITS, size * per_fwhm))
    stretches = _stretches(centres, widths)
    return Bins(
        edges=edges,
        size=size.astype(float),
        mz=centres,
        blur=_means((mz - centres.repeat(size)) ** 2, edges),
        fwhm=widths,
        per_fwhm=per_fwhm,
        place=edges[:-1] + (size - 1) / 2,
        falloff=falloff,
        centre_tap=1 / np.sqrt(1 + 2 * (falloff**2 + falloff**8 + falloff**18)),
        box=np.ceil(np.minimum(box, len(mz) / _FEWEST_BOXES)).astype(np.int32),
        of_channel=np.arange(len(size), dtype=np.int32).repeat(size),
        blocks=_divided(stretches, np.maximum(np.rint(np.diff(stretches) / _BLOCK), 1)),
    )


@kernel
def bin_means(bins: Bins, spectrum: np.ndarray) -> np.ndarray:
    """The mean of each bin. It is NaN if a channel is missing."""
    edges = bins.edges
    means = np.empty(len(bins.size))
    channel = np.uint64(0)
    for t in range(len(means)):
        total = 0.0
        while channel < np.uint64(edges[t + 1]):
            total += spectrum[channel]
            channel += np.uint64(1)
        means[t] = total
    for t in range(len(means)):
        means[t] /= bins.size[t]
    return means
