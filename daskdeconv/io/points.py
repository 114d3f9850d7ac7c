"""Reading spectra as the points that were recorded, without expanding them to the axis."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.axis.order import rising_centroids, without_intensities
from daskdeconv.io.axis.placing import CommonAxis
from daskdeconv.io.progress import progress
from daskdeconv.io.spectra import IndexedSource, RawSpectrum, SpectrumIndex
from daskdeconv.numerics.point_lists import PointList, PointLists, added, ranges

_ROUGH_CHANNELS = 1024


@dataclass(frozen=True, eq=False)
class IndexedPoints:
    """The `PointReader` of an indexed source."""

    array_name: str
    common_axis: CommonAxis
    is_centroided: bool
    spectra: SpectrumIndex
    order: np.ndarray  # the rows of `spectra` that are in use, by their places
    places: np.ndarray  # of those, rising
    lengths: np.ndarray | None  # of all `spectra`, if the index has them
    typical_points: int
    dtype: np.dtype
    summed: bool

    @classmethod
    def of(
        cls, source: IndexedSource, axis: CommonAxis, array_name: str, typical_points: int, *, centroided: bool
    ) -> Self:
        order = np.argsort(source.places, kind="stable")
        if source.lengths is not None:
            typical_points = int(source.lengths.mean())
        places = source.places[order]
        return cls(
            array_name,
            axis,
            centroided,
            source.spectra,
            order,
            places,
            source.lengths,
            typical_points,
            source.dtype,
            source.summed,
        )

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # it never changes, and xarray copies a cube's encoding often

    @property
    def axis(self) -> CommonAxis | None:
        return None if self.is_centroided else self.common_axis

    def has_axis(self, mz: np.ndarray) -> bool:
        return np.array_equal(mz, self.common_axis.mz)

    @cached_property
    def most_points(self) -> int:
        lengths = self.lengths
        if lengths is None:
            lengths = np.array([len(axis.mz) for axis in self.spectra.axes()])
        _, pixel = np.unique(self.places, return_inverse=True)
        return int(np.bincount(pixel, lengths[self.order]).max(initial=1))

    def only(self, kept: np.ndarray, array_name: str) -> Self:
        chosen = kept[self.places]
        return replace(self, array_name=array_name, order=self.order[chosen], places=self.places[chosen])

    def part(self, pixels: np.ndarray) -> Callable[[CommonAxis | None], PointLists]:
        first = np.searchsorted(self.places, pixels, "left")
        stop = np.searchsorted(self.places, pixels, "right")
        rows = self.order[ranges(first, stop)]
        owners = np.repeat(np.arange(len(pixels)), stop - first)
        in_file = np.argsort(rows)
        spectra = self.spectra.take(rows[in_file]) if len(rows) else None
        return partial(_read, spectra, owners[in_file], len(pixels), self.dtype, self.summed)


def _read(
    spectra: SpectrumIndex | None,
    owners: np.ndarray,
    pixels: int,
    dtype: np.dtype,
    summed: bool,
    axis: CommonAxis | None,
) -> PointLists:
    found: list[list[PointList]] = [[] for _ in range(pixels)]
    with np.errstate(invalid="ignore", over="ignore"):  # values that are not finite are flagged by the fit
        if spectra is not None:
            for owner, points in zip(
                owners.tolist(), axis.points(spectra) if axis else _centroids(spectra), strict=True
            ):
                found[owner].append(points)
        rows = [_merged(own, summed) if own else None for own in found]
        return PointLists.of_rows(rows, len(axis.mz) if axis else None, dtype)


def _merged(lists: list[PointList], summed: bool) -> PointList:
    """The spectra of one pixel as one."""
    if len(lists) == 1:
        return lists[0]
    position, values = added(lists)
    return position, values if summed else values / len(lists)


def _peak_list(spectrum: RawSpectrum, spectra: SpectrumIndex, row: int) -> RawSpectrum:
    peaks = rising_centroids(spectrum, spectra, row)
    if peaks.mz[0] < 0:
        raise InputError(
            f"Some m/z values of {spectra.name(row)} are negative. "
            "The file is damaged, or its number type is wrong: export it again."
        )
    return peaks


def _centroids(spectra: SpectrumIndex) -> Iterator[PointList]:
    for row, spectrum in enumerate(spectra):
        mz, height, _ = _peak_list(spectrum, spectra, row)
        yield mz, height


def rough_axis(source: IndexedSource) -> CommonAxis:
    """A few bins over the range of centroids that are read as points, however many different m/z they have."""
    spectra = source.spectra.take(np.arange(1)) if source.shared_axis else source.spectra
    low = np.inf
    high = 0.0
    notes: dict[str, None] = {}
    with progress("Reading the m/z values", len(spectra)) as advance:
        for row, stored in enumerate(spectra.axes()):
            mz, _, mended = _peak_list(without_intensities(stored.mz), spectra, row)
            low = min(low, mz[0])
            high = max(high, mz[-1])
            notes |= dict.fromkeys(stored.notes + mended)
            advance(1)
    return CommonAxis(np.linspace(low, max(high, low + 1), _ROUGH_CHANNELS), "binned", given=True, notes=tuple(notes))
