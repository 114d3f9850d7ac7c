"""What the steps before a fit do to a block of spectra."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from daskdeconv.cube.block import Block
from daskdeconv.cube.mapping import Output, PixelMap
from daskdeconv.numerics.point_lists import PointLists, Rows, as_point_lists

INTENSITY = "intensity"


class Change(NamedTuple):
    """A function from measured spectra, as rows, to new ones on the axis `mz`. A row of NaN drops its pixel."""

    function: Callable[[np.ndarray], np.ndarray] | None  # None if it is for centroids
    mz: np.ndarray
    on_points: Callable[[PointLists], PointLists] | None = None  # the same for lists, which are finite if profile


@dataclass(frozen=True)
class Chain:
    """Changes in turn. None of their functions of dense spectra sees a pixel that was not measured."""

    mz: np.ndarray  # after the last
    dtype: np.dtype
    changes: tuple[Change, ...] = ()
    centroid_axis: np.ndarray | None = None  # the source's, if its spectra are taken as lists of peaks

    @classmethod
    def on(cls, cube: xr.DataArray, *, as_peak_lists: bool = False) -> Self:
        mz = cube["mz"].values
        dtype = np.result_type(cube.dtype, np.float32)
        return cls(mz[[0, -1]], dtype, centroid_axis=mz) if as_peak_lists else cls(mz, dtype)

    def then(self, change: Change | None) -> Self:
        return replace(self, mz=change.mz, changes=(*self.changes, change)) if change else self

    @property
    def takes_points(self) -> bool:
        return all(change.on_points for change in self.changes)

    def __call__(self, spectra: Any) -> Any:
        """Dense spectra stay dense, unless they are centroided."""
        if self.centroid_axis is not None:
            return self._change_points(as_centroids(self.centroid_axis, spectra))
        if isinstance(spectra, np.ndarray):
            return self._change_dense(spectra)
        rows = []
        parts = []
        for own, batch in spectra.batches():
            rows.append(own)
            is_dense = isinstance(batch, np.ndarray)
            parts.append(PointLists.of_dense(self._change_dense(batch)) if is_dense else self._change_points(batch))
        return parts[0] if len(parts) == 1 else PointLists.joined(parts)[np.argsort(np.concatenate(rows))]

    def unless_empty(self, spectra: Any) -> Any:
        """The same, but without a copy as floats if there is nothing to change."""
        return self(spectra) if self.changes or self.centroid_axis is not None else spectra

    def _change_points(self, points: PointLists) -> PointLists:
        for change in self.changes:
            assert change.on_points is not None
            points = change.on_points(points)
        return points

    def _change_dense(self, spectra: np.ndarray) -> np.ndarray:
        spectra = spectra.astype(self.dtype, copy=False)
        for function, mz, _ in self.changes:
            assert function is not None
            measured = ~np.isnan(spectra).all(axis=1)
            changed = np.full((len(spectra), len(mz)), np.nan, self.dtype)
            if measured.any():
                changed[measured] = function(spectra if measured.all() else spectra[measured])
            spectra = changed
        return spectra

    def block(self, rows: Rows) -> Block:
        """The spectra for a fit."""
        return Block(rows, self.unless_empty(rows))

    def before(self, fit: PixelMap) -> PixelMap:
        return replace(fit, prepare=self.block, takes_points=self.takes_points and fit.takes_points)

    def pixel_map(self) -> PixelMap:
        """The changed spectra, where no fit follows."""
        return PixelMap(self._as_outputs, {INTENSITY: Output(self.dtype.name)}, {"mz": self.mz})

    def _as_outputs(self, block: Block) -> dict[str, np.ndarray]:
        return {INTENSITY: self(block.spectra)}


def as_centroids(mz: np.ndarray, spectra: Rows) -> PointLists:
    """The peaks of centroided spectra, which may lie on the axis `mz`. A height of 0 or less is no peak."""
    points = as_point_lists(spectra)
    if points.channels is not None:
        points = replace(points, position=mz[points.position], channels=None)
    return points.only(~((points.value <= 0) & np.isfinite(points.value)))
