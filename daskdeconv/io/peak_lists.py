"""Reading centroids. A list of peaks is short, so many are joined first, and checked together."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import DTypeLike

from daskdeconv.errors import InputError
from daskdeconv.io.axis.order import MAX_MZ, rising_centroids, without_intensities
from daskdeconv.io.axis.placing import CommonAxis
from daskdeconv.io.progress import progress
from daskdeconv.io.spectra import IndexedSource, RawAxis, RawSpectrum, SpectrumIndex
from daskdeconv.numerics.point_lists import PointLists

_ROUGH_CHANNELS = 1024
_BATCH_POINTS = 2**17


def _joined(arrays: Sequence[np.ndarray], dtype: DTypeLike) -> np.ndarray:
    """`np.concatenate` would give up the GIL for each array, and take longer to get it back than to copy."""
    with np.errstate(invalid="ignore"):  # damaged bytes may be a signalling NaN
        if len({array.dtype for array in arrays}) > 1:
            return np.concatenate(arrays, dtype=dtype)
        content = bytearray().join([np.ascontiguousarray(array).data for array in arrays])
        return np.frombuffer(content, arrays[0].dtype).astype(dtype, copy=False)


def _joined_mz(spectra: Sequence[RawSpectrum] | Sequence[RawAxis]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The m/z of some spectra, where each starts, and which are not plainly in order."""
    mz = _joined([spectrum.mz for spectrum in spectra], np.float64)
    starts = np.cumsum([0, *(len(spectrum.mz) for spectrum in spectra)])
    rises = np.empty(len(mz), bool)
    np.greater(mz[1:], mz[:-1], out=rises[1:])
    rises[starts[:-1]] = (mz[starts[:-1]] >= 0) & (mz[starts[1:] - 1] < MAX_MZ)
    return mz, starts, np.flatnonzero(~np.logical_and.reduceat(rises, starts[:-1])).tolist()


def _mended(spectrum: RawSpectrum, spectra: SpectrumIndex, row: int) -> RawSpectrum:
    peaks = rising_centroids(spectrum, spectra, row)
    if peaks.mz[0] < 0:
        raise InputError(
            f"Some m/z values of {spectra.name(row)} are negative. "
            "The file is damaged, or its number type is wrong: export it again."
        )
    return peaks


def read_peak_lists(spectra: SpectrumIndex, dtype: DTypeLike) -> PointLists:
    """A row for each of some spectra."""
    lists = list(spectra)
    mz, starts, suspects = _joined_mz(lists)
    if suspects:
        for row in suspects:
            lists[row] = _mended(lists[row], spectra, row)
        mz, starts, _ = _joined_mz(lists)
    heights = _joined([peaks.intensity for peaks in lists], dtype)
    return PointLists(starts, mz, heights, np.ones(len(lists), bool), None).only(heights != 0)


def _in_batches(axes: Iterator[RawAxis]) -> Iterator[list[RawAxis]]:
    for first in axes:
        yield [first, *islice(axes, _BATCH_POINTS // max(len(first.mz), 512))]


def rough_axis(source: IndexedSource) -> CommonAxis:
    """A few bins over the range of centroids that are read as points, however many different m/z they have."""
    spectra = source.spectra.take(np.arange(1)) if source.shared_axis else source.spectra
    low = np.inf
    high = 0.0
    notes: dict[str, None] = {}
    done = 0
    with progress("Reading the m/z values", len(spectra)) as advance:
        for axes in _in_batches(spectra.axes()):
            mz, _, suspects = _joined_mz(axes)
            mended = [_mended(without_intensities(axes[row].mz), spectra, done + row) for row in suspects]
            notes |= {note: None for each in (axes, mended) for axis in each for note in axis.notes}
            low = min(low, mz.min())
            high = max(high, mz.max())
            done += len(axes)
            advance(len(axes))
    return CommonAxis(np.linspace(low, max(high, low + 1), _ROUGH_CHANNELS), "binned", given=True, notes=tuple(notes))
