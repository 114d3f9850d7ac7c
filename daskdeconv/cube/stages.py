"""The form that all work on an image has, whether it is done lazily or written to a store."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from daskdeconv.cube.mapping import Learned, PixelMap
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.numerics.sums import Sums
from daskdeconv.settings import Settings


class Outcome(NamedTuple):
    """What a stage leaves for the next. The first stage gets an empty one."""

    learned: dict[str, Learned] = {}  # noqa: RUF012 (by the names of all stages so far)
    sums: Callable[[], Sums] = dict
    outputs: Callable[[], xr.Dataset] = xr.Dataset  # lazy


class Work(NamedTuple):
    cube: xr.DataArray  # with the pixels of the source, and one more dimension
    pixel_map: PixelMap


class Stage(ABC):
    """Learns from the stage before it, maps each block of a cube, and adds up the map's sums."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def recipe(self) -> list[dict[str, Any]]:
        """What the user asked of it, as JSON can hold it. A stored stage with another recipe is not this one."""

    @abstractmethod
    def learn(self, earlier: Outcome) -> Learned:
        """May read a bounded sample. A run stores what is returned, and uses that when it resumes."""

    @abstractmethod
    def work(self, learned: Learned, earlier: Outcome) -> Work | None:
        """Reads nothing. None if the stage only learns."""


@dataclass(frozen=True)
class Model(ABC):
    """All that differs between kinds of spectra. Its maps take the blocks that the steps have prepared."""

    spectra: PreparedSpectra

    @abstractmethod
    def learn(self, settings: Settings, *, is_stored: bool) -> Learned:
        """What the peaks need, from a sample. That must warn of its faults, unless a run will count them."""

    @abstractmethod
    def learn_survey(self, learned: Learned) -> Learned:
        """What the sums for the ions need beside that. `peaks_map` gets both, unless no ions can follow."""

    @abstractmethod
    def peaks_map(self, learned: Learned, *, cubes: bool) -> PixelMap:
        """The peaks of each pixel, and the sums that the ions are found from."""

    @abstractmethod
    def find_ions(self, learned: Learned, sums: Sums, *, follow_drift: bool) -> Learned:
        """Every ion of the image. Among its arrays are the rising ``mz``, the ``fwhm`` and the mean ``height``."""

    @abstractmethod
    def ions_map(self, learned: Learned, ions: Learned, listed: np.ndarray | None, *, follow_drift: bool) -> PixelMap:
        """The images of those ions, or of the `listed` m/z."""
