"""What the steps before a fit do to a block of spectra.

The noise model of the fit rests on raw counts. So a step that only moves or scales spectra leaves them alone, and
notes a shift or a factor in the block. Those are applied to what the fit finds, or by a step that needs the values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from daskdeconv.cube.block import Block
from daskdeconv.cube.mapping import Findings, Output, PixelMap, no_findings
from daskdeconv.model.preprocessing.moving import without_shifts
from daskdeconv.numerics.point_lists import PointLists, Rows, are_measured, as_point_lists
from daskdeconv.numerics.shifts import Shifts
from daskdeconv.numerics.sums import Sums
from daskdeconv.settings import Settings, Shape

INTENSITY = "intensity"

Link = Callable[[Block], Block]


@dataclass(frozen=True)
class Chain:
    """Functions of a block, in turn. The axes of centroids are only the two ends of their m/z range."""

    mz: np.ndarray  # of the changed spectra
    counts_mz: np.ndarray  # of a block's spectra: recalibrated, and beyond a crop as far as a shift may reach
    dtype: np.dtype
    centroid_axis: np.ndarray | None = None  # the source's, if its spectra are taken as lists of peaks
    links: tuple[Link, ...] = ()
    reporters: tuple[Callable[[Sums], Findings], ...] = ()
    takes_points: bool = True
    shift_channels: int = 0  # the most by which the shifts of a block move a profile
    recalibrated_ppm: float = 0.0  # the error that is out of `counts_mz`, and so not among the shifts
    calibrated_shape: Shape | None = None  # whose apex was put on the lock masses
    limits: tuple[float, float] = (-np.inf, np.inf)  # between which the peaks of the counts belong to the result

    @classmethod
    def on(cls, cube: xr.DataArray, *, as_peak_lists: bool = False) -> Self:
        mz = cube["mz"].values
        dtype = np.result_type(cube.dtype, np.float32)
        return cls(mz[[0, -1]], mz[[0, -1]], dtype, mz) if as_peak_lists else cls(mz, mz, dtype)

    @property
    def is_centroided(self) -> bool:
        return self.centroid_axis is not None

    @property
    def tally(self) -> str:
        """The name in a block's sums under which the next link may count pixels."""
        return f"step_{len(self.links)}"

    def then(self, link: Link, reporter: Callable[[Sums], Findings] | None = None, **changes: Any) -> Self:
        reporters = (*self.reporters, reporter) if reporter else self.reporters
        return replace(self, links=(*self.links, link), reporters=reporters, **changes)

    def then_changing(self, function: Callable[[Any], Rows], mz: np.ndarray, *, takes_points: bool = False) -> Self:
        """With a function of the changed spectra, whose own are on `mz`. A dense row of NaN drops its pixel."""
        chain = type(self)(mz, mz, self.dtype, self.centroid_axis, self.links, self.reporters)
        link = partial(self._with_changed, function, len(mz))
        return chain.then(link, takes_points=self.takes_points and takes_points)

    def _with_changed(self, function: Callable[[Any], Rows], channels: int, block: Block) -> Block:
        spectra = self.changed(block)
        if isinstance(spectra, PointLists):
            return Block(block.source, function(spectra), sums=block.sums)
        measured = are_measured(spectra)
        rows = np.full((len(spectra), channels), np.nan, self.dtype)
        if measured.any():
            rows[measured] = function(spectra if measured.all() else spectra[measured])
        return Block(block.source, rows, sums=block.sums)

    def block(self, rows: Rows) -> Block:
        """The spectra for a fit. Dense ones stay dense, unless they are centroided."""
        spectra = rows
        if self.centroid_axis is not None:
            spectra = _as_centroids(self.centroid_axis, rows)
        elif self.links and isinstance(rows, np.ndarray):
            spectra = rows.astype(self.dtype, copy=False)
        block = Block(rows, spectra)
        for link in self.links:
            block = link(block)
        return block

    def moved(self, spectra: Rows, shifts: Shifts | None) -> Rows:
        """From `counts_mz` to `mz`."""
        if shifts is None:
            return spectra
        if isinstance(spectra, PointLists) and spectra.channels is None:
            return replace(spectra, position=spectra.position - shifts.at(spectra.row, spectra.position))
        return without_shifts(spectra, shifts, self.counts_mz, self.mz)

    def changed(self, block: Block) -> Rows:
        """The spectra of a block, with its shifts and factors applied."""
        return self.moved(block.scaled().spectra, block.shifts)

    def findings(self, sums: Sums, of_fit: Callable[[Sums], Findings] = no_findings) -> Findings:
        """What the steps have to say, and then the fit."""
        found = [reporter(sums) for reporter in (*self.reporters, of_fit)]
        notes = tuple(note for each in found for note in each.notes)
        return found[-1]._replace(notes=notes, warnings=tuple(text for each in found for text in each.warnings))

    def for_fit(self, settings: Settings) -> Self:
        """Settings in units of intensity are meant for the scaled spectra, so a fit that has any gets those."""
        has_units = settings.min_height or settings.lambda1 is not None or not isinstance(settings.boundary, str)
        return self.then(Block.scaled) if has_units and self.links else self

    def before(self, fit: PixelMap) -> PixelMap:
        """A fit that itself applies the shifts and factors."""
        return replace(fit, prepare=self.block, takes_points=self.takes_points and fit.takes_points)

    def pixel_map(self) -> PixelMap:
        """The changed spectra, where no fit follows."""
        outputs = {INTENSITY: Output(self.dtype.name)}
        return PixelMap(self._as_outputs, outputs, {"mz": self.mz}, prepare=self.block, findings=self.findings)

    def _as_outputs(self, block: Block) -> dict[str, Any]:
        spectra = self.changed(block)
        assert isinstance(spectra, np.ndarray)
        return {INTENSITY: spectra.astype(self.dtype, copy=False)}


def _as_centroids(mz: np.ndarray, spectra: Rows) -> PointLists:
    """The peaks of centroided spectra, which may lie on the axis `mz`. A height of 0 or less is no peak."""
    points = as_point_lists(spectra)
    if points.channels is not None:
        points = replace(points, position=mz[points.position], channels=None)
    return points.only(~((points.value <= 0) & np.isfinite(points.value)))
