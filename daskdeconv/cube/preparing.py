"""The spectra that steps and models learn from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Self

import numpy as np
import xarray as xr

from daskdeconv.cube.block import Block
from daskdeconv.cube.chain import INTENSITY, Chain
from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.deconvolution import check_profile
from daskdeconv.cube.mapping import map_pixels
from daskdeconv.cube.sampling import RUN, sample_for_settings, sample_pixels, sample_points, sample_spectra
from daskdeconv.errors import InputError
from daskdeconv.model.centroids.tolerance import closest_neighbours, learn_tolerance
from daskdeconv.model.instrument.estimation import resolve_settings
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import PointLists, Rows, are_measured, as_dense, as_point_lists
from daskdeconv.settings import Settings, with_changes

_SMALLEST_SAMPLE = 0.25  # the share of the source's sample that must get past the masks to stand for the rest
_USUAL_WIDTH = 20e-6  # relative to the m/z. Centroids that hardly scatter may still be off by a peak's width.


@dataclass(frozen=True)
class PreparedSpectra:
    """The spectra as some steps leave them. Nothing is read until it is asked for."""

    source: xr.DataArray  # with its own order of dimensions and of m/z
    cube: xr.DataArray  # the same, checked
    chain: Chain
    source_sample: Callable[[], Rows]  # as points if the spectra are mostly zeros, which makes room for more

    @classmethod
    def of(cls, source: xr.DataArray, *, as_peak_lists: bool = False) -> Self:
        cube = checked_cube(source)
        sample = partial(sample_points if as_peak_lists else sample_for_settings, cube)
        return cls(source, cube, Chain.on(cube, as_peak_lists=as_peak_lists), cache(sample))

    @property
    def mz(self) -> np.ndarray:
        """Of the counts that a fit gets."""
        return self.chain.counts_mz

    def changed(self) -> xr.DataArray:
        """All of them, lazily."""
        if not self.chain.links:
            return self.cube
        return map_pixels(self.cube, self.chain.pixel_map())[INTENSITY].assign_attrs(self.cube.attrs)

    def drawn(self, *, dense: bool = False) -> Block:
        """A bounded and deterministic sample of the source, of which the steps may drop some."""
        rows = self.source_sample()
        if isinstance(rows, PointLists) and (dense or not self.chain.takes_points):
            rows = sample_spectra(self.cube)
        return self.chain.block(rows)

    def sample(self, *, dense: bool = False) -> Block:
        """The same, but of the pixels that they leave."""
        return self._measured(self.drawn(dense=dense))

    def sample_block(self, pixels: int, *, as_points: bool, run: int = RUN) -> Block:
        """Up to a number of the pixels that the steps leave, drawn in runs of neighbours."""
        as_points = as_points and self.chain.takes_points
        convert = as_point_lists if as_points else np.array
        rows = sample_pixels(self.cube, pixels, convert, takes_points=as_points, run=run).rows
        return self._measured(self.chain.block(rows))

    def _measured(self, block: Block) -> Block:
        # Only if too few are left are the steps applied while the sample is drawn, which reads more.
        if are_measured(block.spectra).sum() < _SMALLEST_SAMPLE * len(block.spectra):
            as_points = isinstance(block.source, PointLists)
            convert = partial(_unless_dropped, self.chain, as_point_lists if as_points else as_dense)
            block = self.chain.block(sample_pixels(self.cube, len(block.source), convert, takes_points=as_points).rows)
        measured = are_measured(block.spectra)
        if not measured.any():
            raise InputError("No measured pixel is left to learn from. Check the source and the earlier steps.")
        return block if measured.all() else block[measured]

    def estimate(self, settings: Settings, *, warns: bool = False) -> Settings:
        """From the counts, with no shift or factor applied. If it `warns`, it does so of clipped peaks in them."""
        check_profile(self.source)
        if not self.chain.links:
            return resolve_settings(settings, self.source["mz"].values, self.source_sample, warns=warns)
        if settings.shape is None and self.chain.calibrated_shape is not None:
            settings = with_changes(settings, shape=self.chain.calibrated_shape)  # another has its apex elsewhere
        return resolve_settings(settings, self.mz, lambda: self.sample().spectra, warns=warns)

    def widths(self, mz: np.ndarray) -> np.ndarray:
        """Of the peaks at each m/z. Centroids have none, and their scatter and their closest pairs stand in."""
        if not self.chain.is_centroided:
            return fwhm_at(self.estimate(Settings()), mz)
        sample = as_point_lists(self.sample().spectra)
        usual = min(closest_neighbours(sample) / 2, _USUAL_WIDTH)
        return np.maximum(learn_tolerance(sample, *self.mz).at(mz), usual * mz)


def _unless_dropped(chain: Chain, convert: Callable[[Rows], Rows], rows: Rows) -> Rows:
    rows = convert(rows)
    return Block.of(rows).without(~are_measured(chain.block(rows).spectra)).spectra
