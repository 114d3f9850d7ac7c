"""Reading spectra as the points that were recorded, without expanding them to the axis."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from daskdeconv.io.assembly import read_block
from daskdeconv.io.axis.placing import CommonAxis
from daskdeconv.io.peak_lists import read_peak_lists
from daskdeconv.io.spectra import IndexedSource, SpectrumIndex
from daskdeconv.numerics.point_lists import PointList, PointLists, Rows, added, ranges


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
    expands: bool = False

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
        return None if self.is_centroided and not self.expands else self.common_axis

    def expanding(self) -> Self:
        return replace(self, expands=True)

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

    def part(self, pixels: np.ndarray) -> Callable[[Any], Rows]:
        first = np.searchsorted(self.places, pixels, "left")
        stop = np.searchsorted(self.places, pixels, "right")
        rows = self.order[ranges(first, stop)]
        owners = np.repeat(np.arange(len(pixels)), stop - first)
        in_file = np.argsort(rows)
        spectra = self.spectra.take(rows[in_file]) if len(rows) else None
        if self.expands:
            shape = (len(pixels), len(self.common_axis.mz))
            return partial(read_block, spectra, owners[in_file], shape, self.dtype, self.summed)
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
        if spectra is None:
            lists: Iterable[PointList] = ()
        elif axis:
            lists = axis.points(spectra)
        else:
            centroids = read_peak_lists(spectra, dtype)
            if (np.diff(owners) > 0).all():
                return _in_rows(centroids, owners, pixels)
            lists = centroids.lists()
        for owner, points in zip(owners.tolist(), lists, strict=True):
            found[owner].append(points)
        rows = [_merged(own, summed) if own else None for own in found]
        return PointLists.of_rows(rows, len(axis.mz) if axis else None, dtype)


def _in_rows(lists: PointLists, rows: np.ndarray, pixels: int) -> PointLists:
    """As the rising `rows` of some pixels, whose others were not measured."""
    starts = lists.starts[np.searchsorted(rows, np.arange(pixels + 1))]
    return replace(lists, starts=starts, measured=np.isin(np.arange(pixels), rows))


def _merged(lists: list[PointList], summed: bool) -> PointList:
    """The spectra of one pixel as one."""
    if len(lists) == 1:
        return lists[0]
    position, values = added(lists)
    return position, values if summed else values / len(lists)
