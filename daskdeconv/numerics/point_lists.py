"""Spectra as lists of their points, whose cost does not depend on the length of the axis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

POINT_READER = "daskdeconv_points"  # in the encoding of a cube that can be read as points
_DENSE_VALUES = 2**22  # in one batch

PointList = tuple[np.ndarray, np.ndarray]  # the rising positions of one spectrum's points, and their values


def added(lists: Sequence[PointList]) -> PointList:
    """The sum of some spectra."""
    position, place = np.unique(np.concatenate([position for position, _ in lists]), return_inverse=True)
    return position, np.bincount(place, np.concatenate([values for _, values in lists]), len(position))


def ranges(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The whole numbers of each range, one range after the other."""
    lengths = np.maximum(stops - starts, 0)
    return np.arange(lengths.sum()) + np.repeat(starts - lengths.cumsum() + lengths, lengths)


def union_of_ranges(starts: np.ndarray, stops: np.ndarray, length: int) -> np.ndarray:
    """The rising numbers below `length` that lie in any of some ranges."""
    order = np.argsort(starts, kind="stable")
    stops = np.maximum.accumulate(stops[order]).clip(0, length)
    return ranges(np.maximum(starts[order], np.r_[0, stops][:-1]), stops)


@dataclass(frozen=True, eq=False)
class PointLists:
    """For each pixel, its points that are not zero, by rising position.

    In profile spectra a position is a channel. In centroided ones, which have no `channels`, it is an m/z.
    """

    starts: np.ndarray  # row r has the points from starts[r] up to starts[r + 1]
    position: np.ndarray
    value: np.ndarray
    measured: np.ndarray  # for each row. One that is not has no points.
    channels: int | None

    @classmethod
    def of_rows(cls, rows: Sequence[PointList | None], channels: int | None, dtype: DTypeLike) -> Self:
        """From the positions and values of each row, or None for one that was not measured."""
        position_type = np.float64 if channels is None else np.int32
        present = [row for row in rows if row is not None]
        starts = np.cumsum([0, *(0 if row is None else len(row[0]) for row in rows)])
        position = np.concatenate([np.empty(0, position_type), *(row[0] for row in present)], dtype=position_type)
        value = np.concatenate([np.empty(0, dtype), *(row[1] for row in present)], dtype=dtype)
        measured = np.array([row is not None for row in rows], bool)
        return cls(starts, position, value, measured, channels).only(value != 0)

    @classmethod
    def of_dense(cls, rows: np.ndarray) -> Self:
        measured = ~np.isnan(rows).all(axis=1)
        row, channel = np.divmod(np.flatnonzero((rows != 0) & measured[:, np.newaxis]), rows.shape[1])
        starts = np.searchsorted(row, np.arange(len(rows) + 1))
        value = rows[row, channel].astype(np.result_type(rows, np.float32))
        return cls(starts, channel.astype(np.int32), value, measured, rows.shape[1])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.concatenate([[0], *(np.diff(part.starts) for part in parts)]).cumsum()
        position = np.concatenate([part.position for part in parts])
        value = np.concatenate([part.value for part in parts])
        return cls(starts, position, value, np.concatenate([part.measured for part in parts]), parts[0].channels)

    def __len__(self) -> int:
        return len(self.measured)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        first = self.starts[:-1][rows]
        stop = self.starts[1:][rows]
        points = ranges(first, stop)
        starts = np.r_[0, (stop - first).cumsum()]
        return type(self)(starts, self.position[points], self.value[points], self.measured[rows], self.channels)

    def lists(self) -> Iterator[PointList]:
        """The positions and values of each row."""
        for first, stop in zip(self.starts[:-1].tolist(), self.starts[1:].tolist(), strict=True):
            yield self.position[first:stop], self.value[first:stop]

    @cached_property
    def row(self) -> np.ndarray:
        """Of each point."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def is_finite(self) -> np.ndarray:
        """Whether all the values of each row are."""
        finite = np.ones(len(self), bool)
        finite[np.searchsorted(self.starts, np.flatnonzero(~np.isfinite(self.value)), "right") - 1] = False
        return finite

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of a value of each of its points."""
        return np.bincount(self.row, values, len(self))

    def only(self, kept: np.ndarray) -> Self:
        """Some of the points."""
        points = np.flatnonzero(kept)
        if len(points) == len(kept):
            return self
        starts = np.searchsorted(points, self.starts)
        return replace(self, starts=starts, position=self.position[points], value=self.value[points])

    def without_rows(self, dropped: np.ndarray) -> Self:
        """With some rows as not measured."""
        return replace(self.only(~dropped[self.row]), measured=self.measured & ~dropped) if dropped.any() else self

    def with_values(self, values: np.ndarray) -> Self:
        return replace(self, value=values.astype(self.value.dtype, copy=False))

    def between(self, first: int, stop: int) -> Self:
        """Profile spectra on a part of their axis."""
        kept = self.only((self.position >= first) & (self.position < stop))
        return replace(kept, position=kept.position - np.int32(first), channels=int(stop - first))

    def dense(self) -> np.ndarray:
        assert self.channels is not None
        rows = np.zeros((len(self), self.channels), self.value.dtype)
        rows[~self.measured] = np.nan
        rows[self.row, self.position] = self.value
        return rows

    def batches(self) -> Iterator[tuple[np.ndarray, "Self | np.ndarray"]]:
        """Some rows, and their spectra. The rare profile spectra with values that are not finite come dense."""
        if self.channels is None or self.is_finite.all():
            yield np.arange(len(self)), self
            return
        if self.is_finite.any():
            yield np.flatnonzero(self.is_finite), self[self.is_finite]
        others = np.flatnonzero(~self.is_finite)
        size = max(1, _DENSE_VALUES // self.channels)
        for first in range(0, len(others), size):
            yield others[first : first + size], self[others[first : first + size]].dense()


Rows = np.ndarray | PointLists  # dense ones are all NaN if they were not measured


def are_measured(rows: Rows) -> np.ndarray:
    return rows.measured if isinstance(rows, PointLists) else np.asarray(~np.isnan(rows).all(axis=1))


def as_dense(rows: Rows) -> np.ndarray:
    return rows.dense() if isinstance(rows, PointLists) else rows


def as_point_lists(rows: Rows) -> PointLists:
    return rows if isinstance(rows, PointLists) else PointLists.of_dense(rows)
