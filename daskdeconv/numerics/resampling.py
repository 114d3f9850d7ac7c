"""Spectra on another m/z axis."""

import numpy as np
from scipy import sparse

from daskdeconv.numerics.point_lists import union_of_ranges

_COARSER = 1.5  # the ratio of spacings from which a new channel averages old ones
_SAME_STEP = 0.02  # the difference between two steps that counts as none, in channels
_GAP = 1.5  # channels, from which a step has zeros in it
_CHORD_ERROR = 1e-3  # in channels, where an axis is taken as straight


def windows(mz: np.ndarray, centres: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every channel within `reach` of a centre: the centre's index, the channel, and its offset over the reach."""
    first, stop = np.searchsorted(mz, centres - reach, "right"), np.searchsorted(mz, centres + reach, "left")
    counts = np.maximum(stop - first, 0)
    rows = np.repeat(np.arange(len(centres)), counts)
    channels = np.arange(counts.sum()) + (first + counts - np.cumsum(counts))[rows]
    return rows, channels, (mz[channels] - centres[rows]) / reach[rows]


def _reach(new_mz: np.ndarray) -> np.ndarray:
    """How far each new channel's average may reach: to its nearer neighbour."""
    steps = np.diff(new_mz)
    return np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])


def _two_sided(reach: np.ndarray, mz: np.ndarray, new_mz: np.ndarray) -> np.ndarray:
    """`reach` cut short at the ends of `mz`, since a one-sided average would be biased."""
    return np.minimum(reach, np.minimum(new_mz - mz[0], mz[-1] - new_mz))


def _triangles(mz: np.ndarray, centres: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `windows`, with the area that each channel has under its centre's triangle."""
    rows, channels, offsets = windows(mz, centres, reach)
    return rows, channels, (1 - np.abs(offsets)) * np.gradient(mz)[channels]


def resampling_matrix(mz: np.ndarray, new_mz: np.ndarray) -> sparse.csr_array:
    """Linear interpolation or, where the new axis is coarser, an average, so that every peak keeps its area."""
    left = np.clip(np.searchsorted(mz, new_mz, "right") - 1, 0, len(mz) - 2)
    spacing = mz[left + 1] - mz[left]
    along = np.clip((new_mz - mz[left]) / spacing, 0, 1)
    reach = _two_sided(_reach(new_mz), mz, new_mz)
    averages = reach > _COARSER * spacing
    coarse = np.flatnonzero(averages)
    fine = np.flatnonzero(~averages)

    rows, channels, areas = _triangles(mz, new_mz[coarse], reach[coarse])
    values = np.r_[areas / np.bincount(rows, areas)[rows], 1 - along[fine], along[fine]]
    places = np.r_[coarse[rows], fine, fine], np.r_[channels, left[fine], left[fine] + 1]
    matrix = sparse.csr_array((values, places), (len(new_mz), len(mz)))
    matrix.eliminate_zeros()
    return matrix


class SpectrumResampler:
    """The rule of `resampling_matrix`, for spectra that each have their own axis and are zero beyond it.

    `spacing` is their usual step at each channel of `new_mz`.
    """

    def __init__(self, new_mz: np.ndarray, spacing: np.ndarray) -> None:
        self._new_mz = new_mz
        self._reach = _reach(new_mz)
        self._spacing = spacing
        self._is_coarse = self._reach > _COARSER * spacing

    def __call__(self, mz: np.ndarray, intensity: np.ndarray, *, stripped: bool = False) -> np.ndarray:
        """A spectrum on the new axis. One that is `stripped` lacks its zeros, but for those beside its points."""
        return self._at(slice(None), mz, intensity, stripped)

    def points(self, mz: np.ndarray, intensity: np.ndarray, *, stripped: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The same at only the rising channels that may not be zero, which are returned too."""
        edges = np.flatnonzero(np.diff(intensity != 0, prepend=False, append=False))
        # A run of points reaches to the zero on each side, and an average takes it one channel further.
        starts = np.searchsorted(self._new_mz, mz[np.maximum(edges[::2] - 1, 0)]) - 1
        stops = np.searchsorted(self._new_mz, mz[np.minimum(edges[1::2], len(mz) - 1)], "right") + 1
        channels = union_of_ranges(starts, stops, len(self._new_mz))
        return channels, self._at(channels, mz, intensity, stripped)

    def _at(self, wanted: np.ndarray | slice, mz: np.ndarray, intensity: np.ndarray, stripped: bool) -> np.ndarray:
        new_mz = self._new_mz[wanted]
        values = np.interp(new_mz, mz, intensity)
        # An axis that was typed or rounded may overshoot the spectrum's ends by a hair.
        values[: np.searchsorted(new_mz, mz[0] - 1e-7 * abs(mz[0]))] = 0
        values[np.searchsorted(new_mz, mz[-1] + 1e-7 * abs(mz[-1]), side="right") :] = 0
        coarse = np.flatnonzero(self._is_coarse[wanted])
        if not len(coarse) or len(mz) < 2:
            return values

        centres = new_mz[coarse]
        reach = self._reach[wanted][coarse]
        if not stripped:
            reach = _two_sided(reach, mz, centres)
        rows, channels, areas = _triangles(mz, centres, reach)
        totals = np.bincount(rows, areas, len(centres))
        if stripped:  # beside a zero, more zeros fill the rest of the triangle, whose whole area is its reach
            has_zero = np.bincount(rows, intensity[channels] == 0, len(centres)) > 0
            totals = np.where(has_zero, reach, totals)
        averaged = (reach > _COARSER * self._spacing[wanted][coarse]) & (totals > 0)
        sums = np.bincount(rows, areas * intensity[channels], len(centres))
        values[coarse[averaged]] = sums[averaged] / totals[averaged]
        return values


class GridShifter:
    """Linear interpolation for spectra that lie on a shifted copy of the smooth axis `new_mz`, and lack their zeros.

    Each point is then shared between the two channels around it, so neither zeros nor gaps need to be found.
    """

    def __init__(self, new_mz: np.ndarray) -> None:
        bend = np.abs(np.diff(np.log(np.diff(new_mz)))).max(initial=1e-9)
        stride = max(1, int(np.sqrt(8 * _CHORD_ERROR / bend)))
        self._channels = np.append(np.arange(0.0, len(new_mz) - 1, stride), len(new_mz) - 1)
        self._knots = new_mz[self._channels.astype(int)]

    def points(self, mz: np.ndarray, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Rising channels and their values, or None if the spectrum has another step or passes the axis."""
        kept = np.flatnonzero(intensity != 0)
        if len(kept) < 2 or mz[kept[0]] < self._knots[0] or mz[kept[-1]] > self._knots[-1]:
            return None
        places = np.interp(mz.take(kept), self._knots, self._channels)
        steps = np.diff(places)
        is_even = np.abs(steps - 1) < _SAME_STEP
        if np.count_nonzero(is_even) < len(steps) / 2:
            return None

        values = intensity.take(kept).astype(np.float64)
        below = np.minimum(places.astype(np.intp), int(self._channels[-1]) - 1)
        slots = np.zeros(len(kept), np.intp)  # of the channel below each point, among those returned
        np.cumsum(np.minimum(np.diff(below), 2), out=slots[1:])
        channels = np.empty(slots[-1] + 2, np.intp)
        channels[slots] = below
        channels[1:][slots] = below + 1
        upper = values * (places - below)
        shared = np.bincount(slots, values - upper, len(channels))
        shared[1:] += np.bincount(slots, upper)

        # Where a converter has joined two stretches, a step is uneven.
        if len(uneven := np.flatnonzero(~is_even & (steps < _GAP))):
            around = (slots[uneven, np.newaxis] + np.arange(4)).ravel().clip(max=len(channels) - 1)
            shared[around] = _between_points(channels[around], places, values)
        return channels, shared


def _between_points(channels: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation, which falls to zero within one channel of a gap."""
    right = np.searchsorted(places, channels).clip(1, len(places) - 1)
    step = places[right] - places[right - 1]
    is_inside = (step < _GAP) & (channels >= places[0]) & (channels <= places[-1])
    reach = np.where(is_inside, step, 1)
    left_share, right_share = (
        np.maximum(1 - np.abs(channels - places[side]) / reach, 0) for side in (right - 1, right)
    )
    return left_share * values[right - 1] + right_share * values[right]


def resample(matrix: sparse.csr_array, spectra: np.ndarray) -> np.ndarray:
    """Apply a `resampling_matrix` to rows. A new channel is missing where most of what it draws on is."""
    missing = np.isnan(spectra)
    if not missing.any():
        return (matrix @ spectra.T).T
    lost = (matrix @ missing.T.astype(np.float64)).T
    return (matrix @ np.where(missing, 0, spectra).T).T / np.where(lost > 0.5, np.nan, 1 - lost)
