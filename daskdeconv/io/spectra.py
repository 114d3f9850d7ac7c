"""What every reader of separate spectra hands on, to be made into a cube."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskdeconv.errors import InputError

SAMPLE_SPECTRA = 32
SAMPLE_POINTS = 2_000_000


class Spectrum(NamedTuple):
    mz: np.ndarray
    intensity: np.ndarray


class Readable(Protocol):
    def __iter__(self) -> Iterator[Spectrum]:
        """Each spectrum, as it is stored."""

    def name(self, row: int) -> str:
        """How a message refers to a spectrum."""


class Spectra(Readable, Protocol):
    """An index of spectra that are not empty. It is small, can be pickled, and reads only when asked."""

    def __len__(self) -> int: ...

    def axes(self) -> Iterator[np.ndarray]:
        """The m/z of each spectrum, as it is stored."""

    def take(self, rows: np.ndarray) -> "Spectra":
        """The index of some of the spectra."""


@dataclass
class Source:
    """Spectra, with their places in a cube."""

    format: str
    spectra: Spectra
    coords: dict[str, np.ndarray]  # one per leading dimension
    places: np.ndarray  # each spectrum's flat index into those; spectra in the same place are averaged
    dtype: np.dtype
    fingerprint: Callable[[], str]
    labels: set[str] = field(default_factory=set)  # "profile" or "centroid", as far as the file says
    shared_axis: bool = False  # all spectra are known to have the same m/z
    lengths: np.ndarray | None = None  # of the spectra, if the index has them
    attrs: dict[str, Any] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.coords.values())

    def sample(self, *, sort: bool = False) -> list[Spectrum]:
        """A bounded, deterministic choice of the spectra, each with a rising axis."""
        count = len(self.spectra)
        wanted = min(8, max(2, count // 8)) if self.shared_axis else SAMPLE_SPECTRA
        if self.lengths is not None:
            wanted = min(wanted, max(2, SAMPLE_POINTS // int(self.lengths.max())))
        chosen = self.spectra.take(spread(count, wanted))
        return [rising(spectrum, chosen, row, sort=sort) for row, spectrum in enumerate(chosen)]


def spread(count: int, wanted: int) -> np.ndarray:
    """Up to `wanted` of `count` rows, in order, at no fixed stride that could match an image's width."""
    if count <= wanted:
        return np.arange(count)
    golden = (np.sqrt(5) - 1) / 2
    return np.unique(((np.arange(1, wanted + 1) * golden % 1) * count).astype(np.int64))


def rising(spectrum: Spectrum, origin: Readable, row: int, *, sort: bool = False) -> Spectrum:
    """`spectrum` on a strictly rising float64 axis. With `sort`, any order will do, and repeats are averaged."""
    with np.errstate(invalid="ignore"):  # damaged bytes may be a signalling NaN
        mz, intensity = spectrum.mz.astype(np.float64, copy=False), spectrum.intensity
    if mz[0] > mz[-1]:
        mz, intensity = mz[::-1], intensity[::-1]
    if (mz[1:] > mz[:-1]).all() and max(-mz[0], mz[-1]) < 1e12:
        return Spectrum(mz, intensity)
    if not (np.abs(mz) < 1e12).all():
        raise InputError(
            f"The m/z axis of {origin.name(row)} holds values that are not finite, or absurd. "
            "The file is damaged, or its number type is wrong: export it again."
        )
    if sort:
        mz, channel = np.unique(mz, return_inverse=True)
        return Spectrum(mz, np.bincount(channel, intensity) / np.bincount(channel))
    at = int(np.argmin(mz[1:] > mz[:-1]))
    raise InputError(
        f"The m/z axis of {origin.name(row)} is not strictly monotonic: {mz[at]:.10g} is next to {mz[at + 1]:.10g}. "
        "Export it in order and with more digits, or give an axis (mz=, --mz) to have it sorted and resampled."
    )
