"""The spectra that an instrument is learned from, each as a plain array whose length follows its points."""

from dataclasses import replace

import numpy as np

from daskdeconv.model.fit.islands import NEGLIGIBLE
from daskdeconv.model.instrument.first_look import MANY_ZEROS, Prominent, joined, prominent_peaks
from daskdeconv.model.limits import MAX_INTENSITY, MAX_MISSING
from daskdeconv.numerics.point_lists import PointLists, Rows, added, as_dense, as_point_lists, union_of_ranges

_MOST_POINTS = 400_000
_MOST_SPECTRA = 24
_ENOUGH_PEAKS = 20  # of this snr:
_ENOUGH_SNR = 20.0
_EMPTY = 0.3  # the share of the axis that is far from any point, if there is no baseline
_LONGEST_ISLAND = 20.0  # in FWHM. A longer stretch without zeros stands on a baseline.


def _negligible(values: np.ndarray) -> np.ndarray:
    magnitudes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    return np.abs(values) < NEGLIGIBLE * magnitudes.sum() / max(np.count_nonzero(magnitudes), 1)


def usable(spectra: Rows) -> Rows:
    """The valid spectra as float64, and as points if they are mostly zeros, however they came."""
    if isinstance(spectra, PointLists):
        spectra = spectra[spectra.measured]
        spectra = replace(spectra, value=spectra.value.astype(np.float64))
        is_sparse = len(spectra.value) < (1 - MANY_ZEROS) * len(spectra) * (spectra.channels or 0)
        if is_sparse and np.all(abs(spectra.value) <= MAX_INTENSITY):
            return spectra.only((spectra.value != 0) & ~_negligible(spectra.value))
    dense = np.asarray(as_dense(spectra), np.float64)
    dense = dense[(np.isnan(dense).mean(axis=1) <= MAX_MISSING) & ~(np.abs(dense) > MAX_INTENSITY).any(axis=1)]
    if np.sum(dense == 0) > MANY_ZEROS / 2 * dense.size:
        dense[_negligible(dense)] = 0
    if np.count_nonzero(dense) < (1 - MANY_ZEROS) * dense.size:
        return PointLists.of_dense(np.nan_to_num(dense))
    return dense


def richest(spectra: Rows) -> Rows:
    """Those with the highest peaks, as many as a bounded time allows."""
    if not len(spectra):
        return spectra
    if isinstance(spectra, PointLists):
        heights = np.array([values.max(initial=0) for _, values in spectra.lists()])
        points = np.minimum(10 * np.diff(spectra.starts), spectra.channels or 0)  # with the zeros around them
    else:
        heights = np.nanmax(spectra, axis=1) - np.nanmean(spectra, axis=1)
        points = np.full(len(spectra), spectra.shape[1])
    order = np.argsort(-heights, kind="stable")
    return spectra[np.sort(order[: np.clip(np.searchsorted(np.cumsum(points[order]), _MOST_POINTS), 1, _MOST_SPECTRA)])]


def values_at(spectra: Rows, row: int, channels: np.ndarray) -> np.ndarray:
    if isinstance(spectra, np.ndarray):
        return spectra[row, channels]
    own = spectra[row : row + 1]
    at = np.searchsorted(own.position, channels)
    return np.where(np.r_[own.position, -1][at] == channels, np.r_[own.value, 0][at], 0)


def without_voids(spectra: Rows, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The channels and values of a spectrum, with none missing, and no more zeros beside an island than its length."""
    if isinstance(spectra, np.ndarray):
        channels = np.flatnonzero(np.isfinite(spectra[row]))
        return channels, spectra[row, channels]
    points = spectra[row : row + 1].position.astype(np.int64)
    length = spectra.channels or 0
    starts = points[np.diff(points, prepend=-2) > 1]
    stops = points[np.diff(points, append=length + 1) > 1] + 1
    margin = np.maximum(stops - starts, 3)
    channels = union_of_ranges(starts - margin, stops + margin, length)
    return channels, values_at(spectra, row, channels)


def _means_of_four(spectra: Rows) -> Rows:
    rows = np.arange(len(spectra))
    groups = rows * max(len(rows) // 4, 1) // len(rows)
    parts = [spectra[groups == group] for group in np.unique(groups)]
    if isinstance(spectra, np.ndarray):
        return usable(np.array([as_dense(part).mean(axis=0) for part in parts]))
    shares = [as_point_lists(part).with_values(as_point_lists(part).value / len(part)) for part in parts]
    return usable(PointLists.of_rows([added(list(part.lists())) for part in shares], spectra.channels, np.float64))


def peaks_in(spectra: Rows, mz: np.ndarray) -> list[Prominent]:
    rows = (without_voids(spectra, row) for row in range(len(spectra)))
    return [prominent_peaks(mz[channels], y) if len(y) else joined([]) for channels, y in rows]


def clearest(spectra: Rows, mz: np.ndarray, *, may_average: bool) -> tuple[Rows, list[Prominent], bool]:
    """Spectra with clear peaks, those peaks, and whether the spectra are means of several pixels.

    Single pixels are preferred, because a drift in mass widens a mean.
    """
    best: tuple[Rows, list[Prominent], bool] = richest(spectra), [], False
    most = 0.0
    averaged = False
    while len(spectra):
        few = richest(spectra)
        peaks = peaks_in(few, mz)
        worth = (np.minimum(joined(peaks).snr / _ENOUGH_SNR, 1) ** 2).sum()
        if worth > most:
            best = few, peaks, averaged
            most = worth
        if worth >= _ENOUGH_PEAKS or len(spectra) == 1 or not may_average:
            break
        spectra = _means_of_four(spectra)
        averaged = True
    return best


def lacks_baseline(spectra: Rows, mz: np.ndarray, fwhm: np.ndarray) -> bool:
    """Whether the spectra are short islands, between runs of zeros that are long beside a peak."""
    if isinstance(spectra, np.ndarray) or not len(spectra.value):
        return False
    along = np.r_[0, np.cumsum(np.diff(mz) / fwhm[1:])]
    places = along[spectra.position] + spectra.row * along[-1]
    gaps = np.diff(places, prepend=0, append=len(spectra) * along[-1])
    islands = np.cumsum(gaps[:-1] > 1)
    lengths = np.bincount(islands, np.where(gaps[:-1] > 1, 0, gaps[:-1]))
    empty = np.maximum(gaps - 2, 0).sum() / gaps.sum()
    return bool(empty > _EMPTY and np.median(lengths[islands]) < _LONGEST_ISLAND)
