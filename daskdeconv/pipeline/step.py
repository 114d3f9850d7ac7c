"""What every step has in common, and the spectra that it gets to learn from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.deconvolution import estimate
from daskdeconv.cube.mapping import Output, PixelMap, map_pixels
from daskdeconv.cube.sampling import sample_spectra
from daskdeconv.errors import InputError
from daskdeconv.settings import Options, Settings

INTENSITY = "intensity"
Learned = dict[str, Any]  # as JSON can hold it
_SMALLEST_SAMPLE = 0.25  # the share of the source's sample that must get past the masks to stand for the rest


class Change(NamedTuple):
    """A function from measured spectra, as rows, to new ones on the axis `mz`. A row of NaN drops its pixel."""

    function: Callable[[np.ndarray], np.ndarray]
    mz: np.ndarray


@dataclass(frozen=True)
class Chain:
    """Changes in turn. None of them sees a pixel that was not measured."""

    mz: np.ndarray  # after the last
    dtype: np.dtype
    changes: tuple[Change, ...] = ()

    @classmethod
    def on(cls, cube: xr.DataArray) -> Self:
        return cls(cube["mz"].values, np.result_type(cube.dtype, np.float32))

    def then(self, change: Change | None) -> Self:
        return replace(self, mz=change.mz, changes=(*self.changes, change)) if change else self

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        spectra = spectra.astype(self.dtype, copy=False)
        for function, mz in self.changes:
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
    note: Callable[[str], None]  # tells the user of work that takes long
    fit_settings: Settings | None = None  # resolved, once the spectra have been deconvolved
    heights: PixelMap | None = None  # what gives the ion images, once their features are known

    @classmethod
    def of(cls, source: xr.DataArray, note: Callable[[str], None]) -> Self:
        cube = checked_cube(source)
        return cls(source, Chain.on(cube), cache(partial(sample_spectra, cube)), note)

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
        if not len(kept):
            raise InputError("No measured pixel is left to learn from. Check the source and the earlier steps.")
        return kept

    def estimate(self, settings: Settings) -> Settings:
        if not self.chain.changes:
            return estimate(self.source, settings=settings)
        sample = xr.DataArray(self.sample(), {"mz": self.mz}, ("spectrum", "mz"), attrs=self.source.attrs)
        return estimate(sample, settings=settings)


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
        return f"{type(self).__name__}({', '.join(shown)})"

    __str__ = __repr__


def _shortened(text: str) -> str:
    return text if len(text) <= 60 else f"{text[:56]}...{text[-1]}"
