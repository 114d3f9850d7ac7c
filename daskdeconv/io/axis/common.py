"""One m/z axis for spectra that each have their own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.axis.centroids import are_scattered
from daskdeconv.io.axis.spacing import Spacing, in_runs, is_lattice
from daskdeconv.io.limits import MAX_CHANNELS
from daskdeconv.io.progress import progress
from daskdeconv.io.spectra import SAMPLE_POINTS, Readable, Source, Spectra, Spectrum, rising

SURVEY_POINTS = 8_000_000  # past this, axes that are all alike in the sample are checked only as they are read
MAX_CENTROIDS = 4_000_000
NOTABLE_LOSS = 0.05


@dataclass(frozen=True)
class CommonAxis:
    """The axis of a cube, and the way to put a spectrum on it."""

    mz: np.ndarray
    method: Literal["shared", "grid", "resampled", "binned"]
    spacing: Spacing | None = None  # of the spectra, to tell their gaps
    given: bool = False

    def place(self, spectra: Readable) -> Iterator[np.ndarray]:
        """The intensities of each spectrum on this axis."""
        stored = None
        for row, spectrum in enumerate(spectra):
            if spectrum.mz is stored:  # the very array that was just found to be this axis
                yield spectrum.intensity
                continue
            mz, intensity = rising(spectrum, spectra, row, sort=self.given)
            if np.array_equal(mz, self.mz):
                stored = spectrum.mz if intensity is spectrum.intensity else None
                yield intensity
            elif self.method == "resampled":
                yield _resampled(mz, intensity, self.mz, self.spacing)
            elif self.method == "binned":
                yield _binned(mz, intensity, self.mz)
            elif self.method == "grid" and (channels := _channels(mz, self.mz)) is not None:
                yield np.bincount(channels, intensity, len(self.mz))
            else:
                raise InputError(
                    f"The m/z axis of {spectra.name(row)} is not the one found when the source was opened. "
                    "If the source has not changed, give an axis (mz=, --mz) to have all spectra resampled."
                )


def _channels(mz: np.ndarray, grid: np.ndarray) -> np.ndarray | None:
    """Where each m/z is in `grid`, if all of them are in it."""
    channels = np.minimum(np.searchsorted(grid, mz), len(grid) - 1)
    return channels if np.array_equal(grid[channels], mz) else None


def _resampled(mz: np.ndarray, intensity: np.ndarray, axis: np.ndarray, spacing: Spacing | None) -> np.ndarray:
    if spacing is not None and len(gaps := spacing.gaps(mz)):
        # Put back the zero on each side of a gap, so that no line is drawn across it.
        edges = np.column_stack([mz[gaps], mz[gaps + 1]])
        zeros = edges + np.minimum(spacing.at(edges), np.diff(edges) / 2) * [1, -1]
        where = np.repeat(gaps + 1, 2)
        mz = np.insert(mz, where, zeros.ravel())
        intensity = np.insert(intensity, where, 0)
    # An axis that was typed or rounded may overshoot the spectrum's ends by a hair.
    hair = 1e-7 * np.abs(mz[[0, -1]])
    values = np.interp(axis, mz, intensity)
    values[: np.searchsorted(axis, mz[0] - hair[0])] = 0
    values[np.searchsorted(axis, mz[-1] + hair[1], side="right") :] = 0
    return values


def _binned(mz: np.ndarray, intensity: np.ndarray, axis: np.ndarray) -> np.ndarray:
    edges = np.concatenate([[1.5 * axis[0] - axis[1] / 2], (axis[1:] + axis[:-1]) / 2, [1.5 * axis[-1] - axis[-2] / 2]])
    return np.bincount(np.searchsorted(edges, mz), intensity, len(axis) + 2)[1:-1]


def given_axis(mz: np.ndarray, sample: Sequence[Spectrum], notes: list[str], *, centroid: bool) -> CommonAxis:
    """The user's axis, with a note of each way in which it does not suit the spectra."""
    axes = [spectrum.mz for spectrum in sample]
    first, last = min(axis[0] for axis in axes), max(axis[-1] for axis in axes)
    if mz[-1] < first or mz[0] > last:
        raise InputError(
            f"The given m/z axis ({mz[0]:.6g} to {mz[-1]:.6g}) lies outside the spectra ({first:.6g} to {last:.6g}). "
            "Give one that overlaps them."
        )
    if centroid or are_scattered(sample):
        return CommonAxis(mz, "binned", given=True)
    union = np.unique(np.concatenate(axes))
    on_grid = _share_grid(axes, union) and is_lattice(union)
    spacing = Spacing.of_grid(union) if on_grid else Spacing.of_axes(axes)
    start, stop = max(axis[0] for axis in axes), min(axis[-1] for axis in axes)
    if not _stripped(sample, spacing) and max(start - mz[0], mz[-1] - stop) > 1e-7 * abs(stop):
        notes.append(f"Some spectra cover only m/z {start:.6g} to {stop:.6g}. Beyond its range, a spectrum is zero.")
    if (coarser := np.median(np.diff(mz) / spacing.at(mz[1:]))) > 2:
        notes.append(f"The given m/z axis is {coarser:.1f} times as coarse as the data, so narrow peaks may be lost.")
    return CommonAxis(mz, "resampled", spacing, given=True)


def common_axis(
    source: Source, sample: Sequence[Spectrum], notes: list[str], *, centroid: bool, survey: bool = True
) -> CommonAxis:
    """The axis that suits the spectra. Without `survey` it rests on the sample alone, and serves only to describe."""
    axes = [spectrum.mz for spectrum in sample]
    if source.shared_axis or (_alike(axes) and _many_of_one_length(source)):
        return CommonAxis(axes[0], "shared")

    sampled, scattered = np.unique(np.concatenate(axes)), are_scattered(sample)
    ends = np.array([(axis[0], axis[-1]) for axis in axes])
    union = sampled if centroid or scattered or _share_grid(axes, sampled) else None
    alike = _alike(axes)
    cheap = source.lengths is not None and source.lengths.sum() <= SAMPLE_POINTS
    if len(sample) < len(source.spectra) and not (survey or cheap):
        notes.append(f"The m/z axis is described from {len(sample)} of the spectra. Over all, it may differ a little.")
    elif len(sample) < len(source.spectra):
        ends, union, alike = _survey(source.spectra, union, MAX_CENTROIDS if centroid else MAX_CHANNELS)
    if alike:
        return CommonAxis(axes[0], "shared")
    if union is None and (centroid or scattered):
        raise InputError(
            "The spectra are centroided, or separate points, with too many different m/z values for one axis. They "
            "cannot be deconvolved. Export profile spectra, or give an axis (mz=, --mz) to bin the peaks."
        )
    if union is not None and (centroid or scattered or _stripped_from(union, sample)):
        complete = not centroid and is_lattice(union) and _share_grid(axes, union)
        return CommonAxis(Spacing.of_grid(union).filled(union) if complete else union, "grid")
    return _resampling_axis(sample, ends, notes)


def _stripped_from(union: np.ndarray, sample: Sequence[Spectrum]) -> bool:
    if not _share_grid([spectrum.mz for spectrum in sample], union):
        return False
    holes = any((np.diff(np.searchsorted(union, spectrum.mz)) > 1).any() for spectrum in sample)
    return holes or _stripped(sample, Spacing.of_grid(union))


def _alike(axes: Sequence[np.ndarray]) -> bool:
    return all(np.array_equal(axis, axes[0]) for axis in axes[1:])


def _many_of_one_length(source: Source) -> bool:
    return source.lengths is not None and not np.ptp(source.lengths) and source.lengths.sum() > SURVEY_POINTS


def _survey(spectra: Spectra, union: np.ndarray | None, limit: int) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """The ends of every axis, their union if it is wanted and within `limit`, and whether they are all alike."""
    ends, alike = np.empty((len(spectra), 2)), True
    previous, waiting, points = None, [], 0
    with progress("Reading the m/z axes", len(spectra)) as advance:
        for row, stored in enumerate(spectra.axes()):
            advance(1)
            if previous is not None and np.array_equal(stored, previous):
                ends[row] = ends[row - 1]
                continue
            alike, previous = previous is None, stored
            mz = rising(Spectrum(stored, stored), spectra, row).mz
            ends[row] = mz[0], mz[-1]
            if union is not None:
                waiting.append(mz)
                points += len(mz)
                if points > max(len(union), 2**20):
                    union, waiting, points = np.unique(np.concatenate([union, *waiting])), [], 0
                    union = union if len(union) <= limit else None
    return ends, None if union is None else np.unique(np.concatenate([union, *waiting])), alike


def _share_grid(axes: Sequence[np.ndarray], union: np.ndarray) -> bool:
    """Whether the axes are subsets of one grid, as opposed to grids that interleave."""
    lattice = is_lattice(union)
    for axis in axes:
        runs, adjacent = in_runs(np.diff(axis)), np.diff(np.searchsorted(union, axis)) == 1
        if runs.sum() >= 5 and runs.mean() >= 0.2:
            if adjacent[runs].mean() < 0.75:
                return False
        elif not lattice and len(axis) >= 8 and adjacent.mean() < 0.75:
            return False
    # A few points off a regular grid would each put a false zero into all the other spectra.
    steps = np.diff(union)
    runs = in_runs(steps)
    if runs.sum() >= 8 and runs.mean() > 0.5:
        return not (steps[~runs] < 0.55 * Spacing.of_grid(union).at(union[1:][~runs])).any()
    return True


def _stripped(sample: Sequence[Spectrum], spacing: Spacing) -> bool:
    """Whether the spectra are zero where they have no points, as opposed to not measured there."""

    def shows_it(mz: np.ndarray, intensity: np.ndarray) -> bool:
        size = np.abs(intensity.astype(np.float64))
        return len(spacing.gaps(mz)) > 0 or max(size[0], size[-1]) <= 0.25 * np.median(size)

    return sum(shows_it(*spectrum) for spectrum in sample) > len(sample) / 2


def _resampling_axis(sample: Sequence[Spectrum], ends: np.ndarray, notes: list[str]) -> CommonAxis:
    axes = [spectrum.mz for spectrum in sample]
    (first, stop), (start, last) = ends.min(axis=0), ends.max(axis=0)
    spacing = Spacing.of_axes(axes)
    if _stripped(sample, spacing):
        mz = spacing.filled(np.array([first, last]))
    else:
        finest = max((axis[(axis >= start) & (axis <= stop)] for axis in axes), key=len)
        if len(finest) < 2:
            raise InputError(
                f"The spectra have no m/z range in common: one ends at {stop:.6g}, and another starts at {start:.6g}. "
                "Open them separately, or give an axis (mz=, --mz)."
            )
        mz = spacing.filled(finest)
        if (lost := 1 - (stop - start) / (last - first)) > NOTABLE_LOSS:
            notes.append(
                f"Only the m/z range that all spectra cover is kept, {start:.6g} to {stop:.6g}. That loses {lost:.0%} "
                f"of {first:.6g} to {last:.6g}; give an axis (mz=, --mz) to keep more."
            )
    return CommonAxis(mz, "resampled", spacing)
