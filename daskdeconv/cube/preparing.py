"""The spectra that steps and models learn from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np
import xarray as xr

from daskdeconv.cube.block import Block
from daskdeconv.cube.chain import INTENSITY, Chain, Change
from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.deconvolution import check_profile, estimate
from daskdeconv.cube.mapping import map_pixels
from daskdeconv.cube.sampling import is_sparse, sample_pixels, sample_points, sample_spectra
from daskdeconv.errors import InputError
from daskdeconv.model.instrument.estimation import resolve_settings
from daskdeconv.numerics.point_lists import PointLists, Rows, as_point_lists
from daskdeconv.settings import Settings

_SMALLEST_SAMPLE = 0.25  # the share of the source's sample that must get past the masks to stand for the rest


@dataclass(frozen=True)
class PreparedSpectra:
    """The spectra as some steps leave them. Nothing is read until it is asked for."""

    source: xr.DataArray  # with its own order of dimensions and of m/z
    cube: xr.DataArray  # the same, checked
    chain: Chain
    source_sample: Callable[[], np.ndarray]
    source_points: Callable[[], PointLists]  # a larger sample, if the spectra are mostly zeros

    @classmethod
    def of(cls, source: xr.DataArray, *, as_peak_lists: bool = False) -> Self:
        cube = checked_cube(source)
        chain = Chain.on(cube, as_peak_lists=as_peak_lists)
        points = partial(sample_points, cube, partial(_as_points, chain))
        return cls(source, cube, chain, cache(partial(sample_spectra, cube)), cache(points))

    def then(self, change: Change | None) -> Self:
        return replace(self, chain=self.chain.then(change))

    @property
    def mz(self) -> np.ndarray:
        return self.chain.mz

    def changed(self) -> xr.DataArray:
        """All of them, lazily."""
        if not self.chain.changes:
            return self.cube
        return map_pixels(self.cube, self.chain.pixel_map())[INTENSITY].assign_attrs(self.cube.attrs)

    def sample(self) -> np.ndarray:
        """A bounded and deterministic sample of the measured ones."""
        # Sampling first and changing then spares the earlier steps a whole block for each pixel of the sample.
        changed = self.chain(self.source_sample())
        kept = changed[~np.isnan(changed).all(axis=1)]
        if len(kept) < _SMALLEST_SAMPLE * len(changed):
            kept = sample_spectra(self.changed())
        return _not_empty(kept)

    def sample_points(self) -> PointLists:
        """The same as lists of points, if the earlier steps take those."""
        changed = self.chain(self.source_points())
        kept = changed[changed.measured]
        if len(kept) < _SMALLEST_SAMPLE * len(changed):
            kept = sample_points(self.cube, partial(_as_points, self.chain))
        return _not_empty(kept)

    def sample_block(self, pixels: int, *, as_points: bool) -> Block:
        """Up to a number of pixels, as a fit would get them. Some may have been dropped by the steps."""
        as_points = as_points and self.chain.takes_points
        convert = as_point_lists if as_points else np.array
        return self.chain.block(sample_pixels(self.cube, pixels, convert, takes_points=as_points).rows)

    def estimate(self, settings: Settings) -> Settings:
        if not self.chain.changes:
            return estimate(self.source, settings=settings)
        check_profile(self.source)
        return resolve_settings(settings, self.mz, self._sample_for_settings)

    def _sample_for_settings(self) -> Rows:
        if self.chain.takes_points and is_sparse(self.source_points()):
            return self.sample_points()
        return self.sample()


def _as_points(chain: Chain, spectra: Rows) -> PointLists:
    return as_point_lists(chain.unless_empty(spectra))


def _not_empty(sample: Any) -> Any:
    if not len(sample):
        raise InputError("No measured pixel is left to learn from. Check the source and the earlier steps.")
    return sample
