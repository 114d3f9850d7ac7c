"""Putting the points of a spectrum in order."""

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.spectra import RawSpectrum, Readable

MAX_MZ = 1e12
MAX_OVERLAP_STEPS = 16  # converters pad each peak with four to eight zeros
MAX_OVERLAP_SHARE = 0.25  # more repeats than this come from an axis with too few digits
MAX_DISORDER = 0.05  # the share of steps that may go back, in centroids that are not labelled so
MERGED = (
    "Some m/z values repeat or step back a little, as where a converter pads peaks with zeros. "
    "Each is merged with the nearest point."
)
REPEATED = (
    "Some centroids are out of order or share an m/z, as SCiLS Lab writes them. They are sorted, "
    "a centroid that is written twice is kept once, and different heights at one m/z are added."
)


def rising(spectrum: RawSpectrum, origin: Readable, row: int, *, sort: bool = False) -> RawSpectrum:
    """`spectrum` on a strictly rising float64 axis, which follows from its m/z alone.

    Small overlaps are mended, with a note. With `sort`, any order will do, and repeats are averaged.
    """
    mz, intensity, rises = _checked(spectrum, origin, row)
    if rises:
        return RawSpectrum(mz, intensity, spectrum.notes)
    if merged := _merge_overlaps(mz, intensity):
        return RawSpectrum(*merged, (*spectrum.notes, MERGED))
    if sort:
        mz, channel = np.unique(mz, return_inverse=True)
        return RawSpectrum(mz, np.bincount(channel, intensity) / np.bincount(channel), spectrum.notes)
    at = int(np.argmin(mz[1:] > mz[:-1]))
    raise InputError(
        f"The m/z axis of {origin.name(row)} is not strictly monotonic: {mz[at]:.10g} is next to {mz[at + 1]:.10g}. "
        "Export it in order and with more digits, or give an axis (mz=, --mz) to have it sorted and resampled. "
        "If it is a list of peaks, say so (spectrum_type='centroid', --spectrum-type centroid)."
    )


def rising_centroids(spectrum: RawSpectrum, origin: Readable, row: int) -> RawSpectrum:
    """As `rising`, for a list of peaks, whose order means nothing."""
    mz, height, rises = _checked(spectrum, origin, row)
    if rises:
        return RawSpectrum(mz, height, spectrum.notes)
    order = np.argsort(mz, kind="stable")
    mz = mz[order]
    height = height[order]
    is_first = np.concatenate([[True], mz[1:] != mz[:-1]])
    repeats = np.flatnonzero(~is_first)
    if np.array_equal(height[repeats], height[repeats - 1]):
        return RawSpectrum(mz[is_first], height[is_first], (*spectrum.notes, REPEATED))
    height = height[np.lexsort((height, mz))]
    is_new = is_first | np.concatenate([[True], height[1:] != height[:-1]])
    sums = np.bincount(np.cumsum(is_first)[is_new] - 1, height[is_new])
    return RawSpectrum(mz[is_first], sums, (*spectrum.notes, REPEATED))


def is_jumbled(mz: np.ndarray) -> bool:
    """Whether more than a few steps go against the rest."""
    against = min(np.count_nonzero(mz[1:] < mz[:-1]), np.count_nonzero(mz[1:] > mz[:-1]))
    return bool(against > MAX_DISORDER * len(mz))


def without_intensities(mz: np.ndarray) -> RawSpectrum:
    """An axis that was read alone, to be put in order."""
    return RawSpectrum(mz, np.zeros(len(mz), np.float32))


def rising_axis(mz: np.ndarray, origin: Readable, row: int, *, sort: bool = False) -> RawSpectrum:
    """`rising`, where only the axis has been read."""
    return rising(without_intensities(mz), origin, row, sort=sort)


def _checked(spectrum: RawSpectrum, origin: Readable, row: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The m/z as float64 and the intensities, reversed if they fall, and whether every step then rises."""
    mz = spectrum.mz
    intensity = spectrum.intensity
    if mz.dtype != np.float64:
        with np.errstate(invalid="ignore"):  # damaged bytes may be a signalling NaN
            mz = mz.astype(np.float64)
    if mz[0] > mz[-1]:
        mz = mz[::-1]
        intensity = intensity[::-1]
    if (mz[1:] > mz[:-1]).all() and max(-mz[0], mz[-1]) < MAX_MZ:
        return mz, intensity, True
    if not (np.abs(mz) < MAX_MZ).all():
        raise InputError(
            f"The m/z axis of {origin.name(row)} holds values that are not finite, or absurd. "
            "The file is damaged, or its number type is wrong: export it again."
        )
    return mz, intensity, False


def _merge_overlaps(mz: np.ndarray, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The spectrum without the points that fall behind an earlier one, or None if that is no small matter."""
    highest = np.maximum.accumulate(mz)
    kept = np.r_[True, mz[1:] > highest[:-1]]
    axis = mz[kept]
    if len(axis) < 2 or np.mean(~kept) > MAX_OVERLAP_SHARE:
        return None
    lag = (highest - mz)[~kept]
    step = np.maximum(np.median(np.diff(axis)), 1e-5 * np.abs(mz[~kept]))  # steps grow along the axis
    if (lag > MAX_OVERLAP_STEPS * step).any() or (lag.any() and intensity.all()):  # with no zeros, it is no padding
        return None

    channel = np.cumsum(kept) - 1
    channel[~kept] = np.searchsorted((axis[1:] + axis[:-1]) / 2, mz[~kept])
    measured = np.bincount(channel, intensity != 0)  # a zero of the padding must not halve a real point
    return axis, np.bincount(channel, intensity) / np.maximum(measured, 1)
