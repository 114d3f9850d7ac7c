"""Putting spectra on the axis of their cube."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.axis.order import rising, rising_centroids
from daskdeconv.io.axis.spacing import Spacing
from daskdeconv.io.spectra import Notes, Readable
from daskdeconv.numerics.point_lists import PointList, added
from daskdeconv.numerics.resampling import GridShifter, SpectrumResampler
from daskdeconv.numerics.searching import Edges

FEW_IONS = 3.5  # in a channel


@dataclass(frozen=True, eq=False)
class CommonAxis:
    """The axis of a cube, and the way to put a spectrum on it.

    The spectra are on it ("shared"), on some of its channels ("grid"), "resampled" onto it, or "binned" into it.
    """

    mz: np.ndarray
    method: Literal["shared", "grid", "resampled", "binned"]
    spacing: Spacing | None = None  # of resampled spectra, to tell their gaps
    given: bool = False  # by the user
    stripped: bool = False  # resampled spectra lack their zeros
    notes: Notes = ()
    of_centroids: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which is larger than the axis and quick to make again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def place(self, spectra: Readable) -> Iterator[np.ndarray]:
        """The intensities of each spectrum on this axis."""
        for channels, values in self.points(spectra):
            yield values if len(channels) == len(self.mz) else np.bincount(channels, values, len(self.mz))

    def points(self, spectra: Readable) -> Iterator[PointList]:
        """The same as rising channels and their intensities. All the other channels are zero."""
        in_order = rising_centroids if self.of_centroids else partial(rising, sort=self.given)
        stored = None
        for row, spectrum in enumerate(spectra):
            if spectrum.mz is stored:  # the very array that was just found to be this axis
                yield self._all_channels, spectrum.intensity
                continue
            mz, intensity, _ = in_order(spectrum, spectra, row)
            if np.array_equal(mz, self.mz):
                stored = spectrum.mz if intensity is spectrum.intensity else None
                yield self._all_channels, intensity
            elif self.method == "resampled":
                yield self._resampled(mz, intensity)
            elif self.method == "binned":
                yield self._binned(mz, intensity)
            else:
                yield self._channels(mz, spectra, row), intensity

    @cached_property
    def _all_channels(self) -> np.ndarray:
        return np.arange(len(self.mz))

    def _channels(self, mz: np.ndarray, spectra: Readable, row: int) -> np.ndarray:
        """Where each m/z is on this axis."""
        if self.method == "grid":
            channels, strangers = self._lookup.find(mz)
            if not len(strangers):
                return channels
        raise InputError(
            f"The m/z axis of {spectra.name(row)} is not the one found when the source was opened. "
            "If the source has not changed, give an axis (mz=, --mz) to have all spectra resampled."
        )

    @cached_property
    def _lookup(self) -> Edges:
        return Edges(self.mz)

    @cached_property
    def _edges(self) -> np.ndarray:
        mz = self.mz
        return np.r_[1.5 * mz[0] - mz[1] / 2, (mz[1:] + mz[:-1]) / 2, 1.5 * mz[-1] - mz[-2] / 2]

    @cached_property
    def _resampler(self) -> SpectrumResampler:
        assert self.spacing is not None
        # An axis that was chosen for the spectra has their spacing, however unevenly it runs.
        return SpectrumResampler(self.mz, self.spacing.at(self.mz) if self.given else np.gradient(self.mz))

    @cached_property
    def _shifter(self) -> GridShifter:
        return GridShifter(self.mz)

    def _binned(self, mz: np.ndarray, intensity: np.ndarray) -> PointList:
        bins = np.searchsorted(self._edges, mz) - 1
        inside = (bins >= 0) & (bins < len(self.mz))
        return added([(bins[inside], intensity[inside])])

    def _resampled(self, mz: np.ndarray, intensity: np.ndarray) -> PointList:
        """Stray ions go whole into the nearest channel.

        Interpolation would split them into fractions, which hide that the noise is one of counts. They are too few
        to place a peak within half a channel anyway.
        """
        assert self.spacing is not None
        # Between zeros, the points are no bare counts.
        if self.given or not self.spacing.is_exact or not (intensity > 0).all():
            return self._interpolated(mz, intensity)
        stray = _are_stray_ions(intensity, self.spacing.gaps(mz))
        if not stray.any():
            return self._interpolated(mz, intensity)
        whole = self._binned(mz[stray], intensity[stray])
        return whole if stray.all() else added([whole, self._interpolated(mz[~stray], intensity[~stray])])

    def _interpolated(self, mz: np.ndarray, intensity: np.ndarray) -> PointList:
        assert self.spacing is not None
        if self.stripped and not self.given and (shifted := self._shifter.points(mz, intensity)):
            return shifted
        gaps = self.spacing.gaps(mz)
        if len(gaps):
            # Put back the zero on each side of a gap, so that no line is drawn across it.
            borders = np.column_stack([mz[gaps], mz[gaps + 1]])
            zeros = borders + np.minimum(self.spacing.at(borders), np.diff(borders) / 2) * [1, -1]
            where = np.repeat(gaps + 1, 2)
            mz = np.insert(mz, where, zeros.ravel())
            intensity = np.insert(intensity, where, 0)
        if self.stripped:
            mz = np.r_[mz[0] - self.spacing.at(mz[:1]), mz, mz[-1] + self.spacing.at(mz[-1:])]
            intensity = np.pad(intensity, 1)
            return self._resampler.points(mz, intensity, stripped=True)
        return self._all_channels, self._resampler(mz, intensity)


def _are_stray_ions(intensity: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Whether each point is in a stretch of a few whole counts, in any unit."""
    counts = intensity.astype(np.float64) / intensity.min()
    are_few = (counts < FEW_IONS) & (np.abs(counts - np.rint(counts)) < 1e-3)
    starts = np.r_[0, gaps + 1]
    return np.repeat(np.logical_and.reduceat(are_few, starts), np.diff(starts, append=len(counts)))
