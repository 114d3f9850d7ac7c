"""One m/z axis for spectra that each have their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.axis.centroids import are_scattered
from daskdeconv.io.axis.gaps import with_stripped_channels
from daskdeconv.io.axis.order import rising, rising_centroids, without_intensities
from daskdeconv.io.axis.placing import CommonAxis
from daskdeconv.io.axis.spacing import Spacing, in_runs, is_lattice
from daskdeconv.io.limits import MAX_CHANNELS
from daskdeconv.io.progress import progress
from daskdeconv.io.spectra import SAMPLE_POINTS, IndexedSource, Notes, RawSpectrum, SpectrumIndex
from daskdeconv.numerics.searching import Edges

SURVEY_POINTS = 8_000_000  # past this, axes that are all alike in the sample are checked only as they are read
MAX_CENTROIDS = 4_000_000
NOTABLE_LOSS = 0.05


class AxisCensus(NamedTuple):
    """What the axes of some spectra have in common."""

    ends: np.ndarray  # (spectra, 2)
    union: np.ndarray | None  # None if it is not wanted, or past the limit
    alike: bool
    notes: Notes = ()


def given_axis(mz: np.ndarray, sample: Sequence[RawSpectrum], *, centroid: bool) -> CommonAxis:
    """The user's axis, with a note of each way in which it does not suit the spectra."""
    axes = [spectrum.mz for spectrum in sample]
    ends = _ends(axes)
    first, stop = ends.min(axis=0)
    start, last = ends.max(axis=0)
    if mz[-1] < first or mz[0] > last:
        raise InputError(
            f"The given m/z axis ({mz[0]:.6g} to {mz[-1]:.6g}) lies outside the spectra ({first:.6g} to {last:.6g}). "
            "Give one that overlaps them."
        )
    if centroid or are_scattered(sample):
        return CommonAxis(mz, "binned", given=True)
    union = np.unique(np.concatenate(axes))
    on_grid = _share_grid(axes, union) and is_lattice(union)
    spacing = Spacing.of_sparse_axes(axes) or (Spacing.of_grid(union) if on_grid else Spacing.of_axes(axes))
    stripped = _stripped(sample, spacing)
    notes: Notes = ()
    if not stripped and max(start - mz[0], mz[-1] - stop) > 1e-7 * abs(stop):
        notes += (f"Some spectra cover only m/z {start:.6g} to {stop:.6g}. Beyond its range, a spectrum is zero.",)
    if (coarser := np.median(np.diff(mz) / spacing.at(mz[1:]))) > 2:
        notes += (
            f"The given m/z axis is {coarser:.1f} times as coarse as the data. "
            "Peaks keep their area, and narrow ones lose height.",
        )
    has_gaps = any(len(spacing.gaps(axis)) for axis in axes)
    return CommonAxis(mz, "resampled", spacing, given=True, stripped=has_gaps, notes=notes)


def shared_axis(sample: Sequence[RawSpectrum], *, centroid: bool) -> CommonAxis:
    """The axis of spectra that all have the same one."""
    mz = sample[0].mz
    complete = None if centroid else with_stripped_channels(sample)
    if complete is None or len(complete) == len(mz):
        return CommonAxis(mz, "shared")
    note = f"The m/z axis has gaps, which are taken as stripped zeros: {len(complete) - len(mz):,} are put back."
    return CommonAxis(complete, "grid", notes=(note,))


def common_axis(
    source: IndexedSource, sample: Sequence[RawSpectrum], *, centroid: bool, survey: bool = True
) -> CommonAxis:
    """The axis that suits the spectra. Without `survey` it rests on the sample alone, and serves only to describe."""
    axes = [spectrum.mz for spectrum in sample]
    if source.shared_axis or (_alike(axes) and _many_of_one_length(source)):
        return shared_axis(sample, centroid=centroid)

    limit = MAX_CENTROIDS if centroid else MAX_CHANNELS
    sampled = np.unique(np.concatenate(axes))
    drifting = not centroid and _drift_apart(axes, sampled)
    separate = centroid or (are_scattered(sample) and not drifting)
    wants_union = not drifting and (separate or _share_grid(axes, sampled)) and len(sampled) <= limit
    census = AxisCensus(_ends(axes), sampled if wants_union else None, _alike(axes))
    if len(sample) < len(source.spectra):
        if survey or (source.lengths is not None and source.lengths.sum() <= SAMPLE_POINTS):
            census = _take_census(source.spectra, census.union, limit, centroid=centroid)
        else:
            note = f"The m/z axis is described from {len(sample)} of the spectra. Over all, it may differ a little."
            census = census._replace(notes=(note,))
    axis = _axis_for(census, sample, centroid=centroid, separate=separate)
    return replace(axis, notes=census.notes + axis.notes)


def _axis_for(census: AxisCensus, sample: Sequence[RawSpectrum], *, centroid: bool, separate: bool) -> CommonAxis:
    """`separate` points are centroids or single ions, between which nothing may be interpolated."""
    if census.alike:
        return shared_axis(sample, centroid=centroid)
    axes = [spectrum.mz for spectrum in sample]
    union = census.union
    if union is None and separate:
        raise InputError(
            "The spectra are centroided, or separate points, with too many different m/z values for one axis. They "
            "cannot be deconvolved. Export profile spectra, or give an axis (mz=, --mz) to bin the peaks."
        )
    if union is not None and (separate or _stripped_from(union, sample)):
        complete = not centroid and is_lattice(union) and _share_grid(axes, union)
        return CommonAxis(Spacing.of_grid(union).filled(union) if complete else union, "grid")
    return _resampling_axis(sample, census.ends)


def _ends(axes: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([(axis[0], axis[-1]) for axis in axes])


def _drift_apart(axes: Sequence[np.ndarray], union: np.ndarray) -> bool:
    """Whether sparse axes each lie on a grid, but not on the same one."""
    spacing = Spacing.of_sparse_axes(axes)
    return spacing is not None and not spacing.fits(union)


def _stripped_from(union: np.ndarray, sample: Sequence[RawSpectrum]) -> bool:
    if not _share_grid([spectrum.mz for spectrum in sample], union):
        return False
    holes = any((np.diff(np.searchsorted(union, spectrum.mz)) > 1).any() for spectrum in sample)
    return holes or _stripped(sample, Spacing.of_grid(union))


def _alike(axes: Sequence[np.ndarray]) -> bool:
    return all(np.array_equal(axis, axes[0]) for axis in axes[1:])


def _many_of_one_length(source: IndexedSource) -> bool:
    return source.lengths is not None and not np.ptp(source.lengths) and source.lengths.sum() > SURVEY_POINTS


def _take_census(spectra: SpectrumIndex, union: np.ndarray | None, limit: int, *, centroid: bool) -> AxisCensus:
    """Read every axis. Their values are added to `union`, if there is one, for as long as it is within `limit`."""
    in_order = rising_centroids if centroid else rising
    ends = np.empty((len(spectra), 2))
    notes: dict[str, None] = {}
    alike = True
    previous = None
    known: Edges | None = None
    waiting: list[np.ndarray] = []
    points = 0
    with progress("Reading the m/z axes", len(spectra)) as advance:
        for row, stored in enumerate(spectra.axes()):
            advance(1)
            notes |= dict.fromkeys(stored.notes)
            if previous is not None and np.array_equal(stored.mz, previous):
                ends[row] = ends[row - 1]
                continue
            alike = previous is None
            previous = stored.mz
            mz, _, mended = in_order(without_intensities(stored.mz), spectra, row)
            notes |= dict.fromkeys(mended)
            ends[row] = mz[0], mz[-1]
            if union is not None:
                known = known or Edges(union)
                _, new = known.find(mz)
                waiting.append(mz[new])
                points += len(new)
                if points > max(len(union), 2**16):  # merging as the union doubles keeps the cost linear
                    union = _merged(union, waiting, limit)
                    known = None
                    waiting = []
                    points = 0
    return AxisCensus(ends, None if union is None else _merged(union, waiting, limit), alike, tuple(notes))


def _merged(union: np.ndarray, axes: list[np.ndarray], limit: int) -> np.ndarray | None:
    merged = np.unique(np.concatenate([union, *axes]))
    return merged if len(merged) <= limit else None


def _share_grid(axes: Sequence[np.ndarray], union: np.ndarray) -> bool:
    """Whether the axes are subsets of one grid, as opposed to grids that interleave."""
    lattice = is_lattice(union)
    for axis in axes:
        runs = in_runs(np.diff(axis))
        adjacent = np.diff(np.searchsorted(union, axis)) == 1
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


def _stripped(sample: Sequence[RawSpectrum], spacing: Spacing) -> bool:
    """Whether the spectra are zero where they have no points, as opposed to not measured there."""

    def shows_it(mz: np.ndarray, intensity: np.ndarray) -> bool:
        size = np.abs(intensity.astype(np.float64))
        return len(spacing.gaps(mz)) > 0 or max(size[0], size[-1]) <= 0.25 * np.median(size)

    return sum(shows_it(spectrum.mz, spectrum.intensity) for spectrum in sample) > len(sample) / 2


def _resampling_axis(sample: Sequence[RawSpectrum], ends: np.ndarray) -> CommonAxis:
    axes = [spectrum.mz for spectrum in sample]
    first, stop = ends.min(axis=0)
    start, last = ends.max(axis=0)
    spacing = Spacing.of_axes(axes)
    if _stripped(sample, spacing):
        return CommonAxis(spacing.filled(np.array([first, last])), "resampled", spacing, stripped=True)
    finest = max((axis[(axis >= start) & (axis <= stop)] for axis in axes), key=len)
    if len(finest) < 2:
        raise InputError(
            f"The spectra have no m/z range in common: one ends at {stop:.6g}, and another starts at {start:.6g}. "
            "Open them separately, or give an axis (mz=, --mz)."
        )
    notes: Notes = ()
    if (lost := 1 - (stop - start) / (last - first)) > NOTABLE_LOSS:
        notes = (
            f"Only the m/z range that all spectra cover is kept, {start:.6g} to {stop:.6g}. That loses {lost:.0%} "
            f"of {first:.6g} to {last:.6g}; give an axis (mz=, --mz) to keep more.",
        )
    return CommonAxis(spacing.filled(finest), "resampled", spacing, notes=notes)
