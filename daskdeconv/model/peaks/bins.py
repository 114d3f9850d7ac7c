"""Runs of neighbouring channels, a few to a peak's width, so that wide peaks cost no more than narrow ones."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel

_BINS_PER_FWHM = 2.6  # at least. With fewer, close pairs are lost.
_BOXES_PER_FWHM = 6.0  # at most. Finer detail is what interpolation and smoothing change.
_FEWEST_BOXES = 500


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
    box_scale: np.ndarray  # from a second difference of sums over such boxes to white noise in one channel
    of_channel: np.ndarray  # the bin of each channel


@kernel
def _edges(mz: np.ndarray, fwhm: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The outer channels are bins of their own, so that the baseline can be pinned there."""
    edges = np.zeros(len(mz) + 1, np.int64)
    count = 1
    for channel in range(1, len(mz)):
        first = edges[count - 1]
        too_wide = (mz[channel] - mz[first] + spacing[first]) * _BINS_PER_FWHM > fwhm[first]
        if too_wide or channel == 1 or channel == len(mz) - 1:
            edges[count] = channel
            count += 1
    edges[count] = len(mz)
    return edges[: count + 1].copy()


@kernel
def make_bins(mz: np.ndarray, fwhm: np.ndarray, spacing: np.ndarray) -> Bins:
    """The bins of a rising axis, given the peaks' width and the channels' spacing along it."""
    edges = _edges(mz, fwhm, spacing)
    columns = np.empty((10, len(edges) - 1))
    bins = Bins(
        edges=edges,
        size=columns[0],
        mz=columns[1],
        blur=columns[2],
        fwhm=columns[3],
        per_fwhm=columns[4],
        place=columns[5],
        falloff=columns[6],
        centre_tap=columns[7],
        box=columns[8],
        box_scale=columns[9],
        of_channel=np.empty(len(mz), np.int32),
    )
    for t in range(len(edges) - 1):
        size = edges[t + 1] - edges[t]
        centre = width = extent = blur = 0.0
        for channel in range(edges[t], edges[t + 1]):
            centre += mz[channel]
            width += fwhm[channel]
            extent += spacing[channel]
            bins.of_channel[channel] = t
        centre /= size
        width /= size
        for channel in range(edges[t], edges[t + 1]):
            blur += (mz[channel] - centre) ** 2
        # An axis may leave out its empty channels, so that a bin is wider than the channels in it.
        per_fwhm = min(width / extent, 3 * _BINS_PER_FWHM)
        falloff = np.exp2(-4 / max(per_fwhm, 0.5) ** 2)
        bins.size[t] = size
        bins.mz[t] = centre
        bins.blur[t] = blur / size
        bins.fwhm[t] = width
        bins.per_fwhm[t] = per_fwhm
        bins.place[t] = edges[t] + (size - 1) / 2
        bins.falloff[t] = falloff
        bins.box[t] = np.ceil(min(size * per_fwhm / _BOXES_PER_FWHM, len(mz) / _FEWEST_BOXES))
        bins.box_scale[t] = 1 / np.sqrt(6 * bins.box[t])
        bins.centre_tap[t] = 1 / np.sqrt(1 + 2 * (falloff**2 + falloff**8 + falloff**18))
    return bins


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
