"""The spectra that an instrument is learned from, each as a plain array whose length follows its points."""

import numpy as np
from scipy.sparse import csr_array

from daskdeconv.model.fit.islands import SPECK
from daskdeconv.model.instrument.first_look import MANY_ZEROS, Prominent, joined, prominent_peaks
from daskdeconv.model.limits import MAX_INTENSITY, MAX_MISSING
from daskdeconv.model.sparse import Spectra, as_dense, points_of, unmeasured_rows

_MOST_POINTS = 400_000
_MOST_SPECTRA = 24
_ENOUGH_PEAKS = 20  # of this snr:
_ENOUGH_SNR = 20.0
_EMPTY = 0.3  # the share of the axis that is far from any point, if there is no baseline
_LONGEST_ISLAND = 20.0  # in FWHM. A longer stretch without zeros stands on a baseline.


def _specks(values: np.ndarray) -> np.ndarray:
    magnitudes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    return np.abs(values) < SPECK * magnitudes.sum() / max(np.count_nonzero(magnitudes), 1)


def usable(spectra: Spectra) -> Spectra:
    """The valid spectra as float64, and compressed if they are mostly zeros, however they came."""
    if isinstance(spectra, csr_array):
        spectra = spectra[np.flatnonzero(~unmeasured_rows(spectra))].astype(np.float64)
        spectra.eliminate_zeros()
        spectra.data[_specks(spectra.data)] = 0
        spectra.eliminate_zeros()
        if spectra.nnz < (1 - MANY_ZEROS) * np.prod(spectra.shape) and np.all(abs(spectra.data) <= MAX_INTENSITY):
            return spectra
    dense = np.asarray(as_dense(spectra), np.float64)
    dense = dense[(np.isnan(dense).mean(axis=1) <= MAX_MISSING) & ~(np.abs(dense) > MAX_INTENSITY).any(axis=1)]
    if np.sum(dense == 0) > MANY_ZEROS / 2 * dense.size:
        dense[_specks(dense)] = 0
    return csr_array(np.nan_to_num(dense)) if np.count_nonzero(dense) < (1 - MANY_ZEROS) * dense.size else dense


def richest(spectra: Spectra) -> Spectra:
    """Those with the highest peaks, as many as a bounded time allows."""
    if not spectra.shape[0]:
        return spectra
    if isinstance(spectra, csr_array):
        heights = spectra.max(axis=1).toarray().ravel()
        points = np.minimum(10 * np.diff(spectra.indptr), spectra.shape[1])  # with the zeros around them
    else:
        heights = np.nanmax(spectra, axis=1) - np.nanmean(spectra, axis=1)
        points = np.full(len(spectra), spectra.shape[1])
    order = np.argsort(-heights, kind="stable")
    return spectra[np.sort(order[: np.clip(np.searchsorted(np.cumsum(points[order]), _MOST_POINTS), 1, _MOST_SPECTRA)])]


def channels_between(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The union of some ranges of channels."""
    order = np.argsort(starts)
    stops = np.maximum.accumulate(stops[order])
    starts = np.maximum(starts[order], np.r_[0, stops[:-1]])
    lengths = np.maximum(stops - starts, 0)
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def values_at(spectra: Spectra, row: int, channels: np.ndarray) -> np.ndarray:
    if isinstance(spectra, np.ndarray):
        return spectra[row, channels]
    return spectra[np.full(len(channels), row), channels] if len(channels) else np.empty(0)


def without_voids(spectra: Spectra, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The channels and values of a spectrum, with none missing, and no more zeros beside an island than its length."""
    if isinstance(spectra, np.ndarray):
        channels = np.flatnonzero(np.isfinite(spectra[row]))
        return channels, spectra[row, channels]
    points = spectra.indices[spectra.indptr[row] : spectra.indptr[row + 1]].astype(np.int64)
    starts = points[np.diff(points, prepend=-2) > 1]
    stops = points[np.diff(points, append=spectra.shape[1] + 1) > 1] + 1
    shore = np.maximum(stops - starts, 3)
    channels = channels_between(starts - shore, np.minimum(stops + shore, spectra.shape[1]))
    return channels, values_at(spectra, row, channels)


def _means_of_four(spectra: Spectra) -> Spectra:
    rows = np.arange(spectra.shape[0])
    groups = rows * max(len(rows) // 4, 1) // len(rows)
    return usable(csr_array((1 / np.bincount(groups)[groups], (groups, rows))) @ spectra)


def clearest(spectra: Spectra, mz: np.ndarray) -> tuple[Spectra, Prominent, bool]:
    """Spectra with clear peaks, those peaks, and whether the spectra are means of several pixels.

    Single pixels are preferred, because a drift in mass widens a mean.
    """
    best = richest(spectra), joined([]), False
    most = 0.0
    averaged = False
    while spectra.shape[0]:
        few = richest(spectra)
        rows = (without_voids(few, row) for row in range(few.shape[0]))
        peaks = joined([prominent_peaks(mz[channels], y) for channels, y in rows if len(y)])
        worth = (np.minimum(peaks.snr / _ENOUGH_SNR, 1) ** 2).sum()
        if worth > most:
            best = few, peaks, averaged
            most = worth
        if worth >= _ENOUGH_PEAKS or spectra.shape[0] == 1:
            break
        spectra = _means_of_four(spectra)
        averaged = True
    return best


def lacks_baseline(spectra: Spectra, mz: np.ndarray, fwhm: np.ndarray) -> bool:
    """Whether the spectra are short islands, between runs of zeros that are long beside a peak."""
    if isinstance(spectra, np.ndarray) or not spectra.nnz:
        return False
    along = np.r_[0, np.cumsum(np.diff(mz) / fwhm[1:])]
    points = points_of(spectra)
    rows = np.repeat(np.arange(spectra.shape[0]), np.diff(points.starts))
    places = along[points.channels] + rows * along[-1]
    gaps = np.diff(places, prepend=0, append=spectra.shape[0] * along[-1])
    islands = np.cumsum(gaps[:-1] > 1)
    lengths = np.bincount(islands, np.where(gaps[:-1] > 1, 0, gaps[:-1]))
    empty = np.maximum(gaps - 2, 0).sum() / gaps.sum()
    return bool(empty > _EMPTY and np.median(lengths[islands]) < _LONGEST_ISLAND)
