"""What every reader of separate spectra hands on, to be made into a cube."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskdeconv.numerics.sampling import sample_rows

SAMPLE_SPECTRA = 32
SAMPLE_POINTS = 2_000_000

Notes = tuple[str, ...]  # what had to be assumed, as sentences for the user


class RawSpectrum(NamedTuple):
    """A spectrum on its own axis."""

    mz: np.ndarray
    intensity: np.ndarray
    notes: Notes = ()


class RawAxis(NamedTuple):
    mz: np.ndarray
    notes: Notes = ()


class Readable(Protocol):
    def __iter__(self) -> Iterator[RawSpectrum]:
        """Each spectrum, as it is stored."""

    def name(self, row: int) -> str:
        """How a message refers to a spectrum."""


class SpectrumIndex(Readable, Protocol):
    """An index of spectra that are not empty. It is small, can be pickled, and reads only when asked."""

    def __len__(self) -> int: ...

    def axes(self) -> Iterator[RawAxis]:
        """The m/z of each spectrum, as it is stored."""

    def take(self, rows: np.ndarray) -> "SpectrumIndex":
        """The index of some of the spectra."""


@dataclass(frozen=True, eq=False)
class IndexedSource:
    """Spectra, with their places in a cube."""

    format: str
    spectra: SpectrumIndex
    coords: dict[str, np.ndarray]  # one per leading dimension
    places: np.ndarray  # each spectrum's flat index into those
    dtype: np.dtype
    fingerprint: Callable[[], str]
    labels: set[str] = field(default_factory=set)  # "profile" or "centroid", as far as the file says
    shared_axis: bool = False  # all spectra are known to have the same m/z
    lengths: np.ndarray | None = None  # of the spectra, if the index has them
    summed: bool = False  # spectra in the same place are added, not averaged
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: Notes = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.coords.values())

    def sample(self) -> SpectrumIndex:
        """A bounded, deterministic choice of the spectra."""
        count = len(self.spectra)
        wanted = min(8, max(2, count // 8)) if self.shared_axis else SAMPLE_SPECTRA
        if self.lengths is not None:
            wanted = min(wanted, max(2, SAMPLE_POINTS // int(self.lengths.max())))
        return self.spectra.take(sample_rows(count, wanted))
