"""What every step has in common, and the spectra that it gets to learn from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from daskdeconv.cube.centroids import as_centroids
from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.deconvolution import check_profile, estimate
from daskdeconv.cube.mapping import Output, PixelMap, map_pixels
from daskdeconv.cube.points import point_reader, sum_over_pixels
from daskdeconv.cube.sampling import is_sparse, sample_points, sample_spectra
from daskdeconv.errors import InputError
from daskdeconv.model.instrument.estimation import resolve_settings
from daskdeconv.model.ions.survey import Survey
from daskdeconv.numerics.point_lists import PointLists, Rows, as_point_lists
from daskdeconv.settings import Options, Settings

INTENSITY = "intensity"
Learned = dict[str, Any]  # as JSON can hold it
_SMALLEST_SAMPLE = 0.25  # the share of the source's sample that must get past the masks to stand for the rest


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

    def pixel_map(self) -> PixelMap:
        return PixelMap(self._as_outputs, {INTENSITY: Output(self.dtype.name)}, {"mz": self.mz})

    def _as_outputs(self, spectra: np.ndarray) -> dict[str, np.ndarray]:
        return {INTENSITY: self(spectra)}


@dataclass(frozen=True)
class StepInput:
    """The spectra as the earlier steps leave them. Nothing is read until a step asks."""

    source: xr.DataArray  # with its own order of dimensions and of m/z
    chain: Chain
    source_sample: Callable[[], np.ndarray]
    source_points: Callable[[], PointLists]  # a larger sample, if the spectra are mostly zeros
    note: Callable[[str], None]  # tells the user of work that takes long
    fit_settings: Settings | None = None  # resolved, once the spectra have been deconvolved
    survey: Survey | None = None  # of those fits, if a run has already made them
    heights: PixelMap | None = None  # what gives the ion images, once their features are known

    @classmethod
    def of(cls, source: xr.DataArray, note: Callable[[str], None], *, as_peak_lists: bool = False) -> Self:
        cube = checked_cube(source)
        chain = Chain.on(cube, as_peak_lists=as_peak_lists)
        points = partial(sample_points, cube, partial(_as_points, chain))
        return cls(source, chain, cache(partial(sample_spectra, cube)), cache(points), note)

    @property
    def mz(self) -> np.ndarray:
        return self.chain.mz

    def cube(self) -> xr.DataArray:
        """All of them, lazily."""
        cube = checked_cube(self.source)
        if not self.chain.changes:
            return cube
        return map_pixels(cube, self.chain.pixel_map())[INTENSITY].assign_attrs(cube.attrs)

    def sample(self) -> np.ndarray:
        """A bounded and deterministic sample of the measured ones."""
        # Sampling first and changing then spares the earlier steps a whole block for each pixel of the sample.
        changed = self.chain(self.source_sample())
        kept = changed[~np.isnan(changed).all(axis=1)]
        if len(kept) < _SMALLEST_SAMPLE * len(changed):
            kept = sample_spectra(self.cube())
        return _not_empty(kept)

    def sample_points(self) -> PointLists:
        """The same as lists of points, if the earlier steps take those."""
        changed = self.chain(self.source_points())
        kept = changed[changed.measured]
        if len(kept) < _SMALLEST_SAMPLE * len(changed):
            kept = sample_points(checked_cube(self.source), partial(_as_points, self.chain))
        return _not_empty(kept)

    def sum_over_points(self, function: Callable[[Any], Any]) -> Any:
        """The sum of `function` over all blocks, which come as points if the source can be read as those."""
        cube = checked_cube(self.source)
        reader = point_reader(cube) if self.chain.takes_points else None
        return sum_over_pixels(cube, partial(_after, self.chain, function), reader)

    def estimate(self, settings: Settings) -> Settings:
        if not self.chain.changes:
            return estimate(self.source, settings=settings)
        check_profile(self.source)
        return resolve_settings(settings, self.mz, self._sample_for_settings)

    def _sample_for_settings(self) -> Any:
        if self.chain.takes_points and is_sparse(self.source_points()):
            return self.sample_points()
        return self.sample()


def _as_points(chain: Chain, spectra: Rows) -> PointLists:
    return as_point_lists(chain.unless_empty(spectra))


def _after(chain: Chain, function: Callable[[Any], Any], spectra: Rows) -> Any:
    return function(chain.unless_empty(spectra))


def _not_empty(sample: Any) -> Any:
    if not len(sample):
        raise InputError("No measured pixel is left to learn from. Check the source and the earlier steps.")
    return sample


class Step(Options):
    """One immutable step of a `Pipeline`. It may learn from the data first, and then treats each pixel on its own."""

    _keyword: ClassVar[str]  # its name in a pipeline file

    if TYPE_CHECKING:  # or type checkers make one up from the fields, of which this class has none

        def __init__(self, /, **values: Any) -> None: ...

    def _select(self, cube: xr.DataArray) -> xr.DataArray:
        """The source without the pixels that this step drops for their position, which blocks do not know."""
        return cube

    def _learn(self, spectra: StepInput) -> Learned:
        return {}

    def _change(self, mz: np.ndarray, learned: Learned) -> Change | None:
        """What this step does to spectra on the axis `mz`."""
        return None

    def _fit(self, mz: np.ndarray, learned: Learned) -> PixelMap | None:
        """What this step makes of spectra on the axis `mz`, if it is one that ends a pipeline."""
        return None

    def _options(self) -> dict[str, Any]:
        """The keywords that make this step again, as JSON and TOML can hold them."""
        return self.model_dump(mode="json", exclude_none=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Step) and type(self) is type(other) and self._options() == other._options()

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        shown = (f"{name}={_shortened(repr(value))}" for name, value in self._options().items())
        return f"{type(self).__name__.lstrip('_')}({', '.join(shown)})"

    __str__ = __repr__


def _shortened(text: str) -> str:
    return text if len(text) <= 60 else f"{text[:56]}...{text[-1]}"
