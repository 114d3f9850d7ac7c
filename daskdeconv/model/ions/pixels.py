"""Spectra as the model of the image takes them: one by one, dense or sparse alike, and each with its noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskdeconv.model.limits import MAX_INTENSITY, MAX_MISSING
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import PointLists, Rows, as_point_lists, ranges
from daskdeconv.numerics.shifts import Shifts
from daskdeconv.settings import Settings

_BATCH_VALUES = 4_000_000
_BATCH_PIXELS = 256
_STRETCHES = 16  # of the axis, each with a level of noise
_LOOKS = 64  # the values that give one level
_BOXES_PER_WIDTH = 6
_PEAKS_BEGIN = 3.0  # times the mean second difference
_PRECISION = 1e-6  # of the largest value: no noise is taken to be less
_SPECK = 1e-3  # of the mean point: resampling leaves values of next to nothing beside the real ones


class Spectrum(NamedTuple):
    """The values at some rising channels, and zero at the others."""

    channels: np.ndarray
    values: np.ndarray
    measured: np.ndarray | None = None  # for each value, if some are only a line across a gap


@dataclass(frozen=True, eq=False)
class Pixels:
    """The pixels of a block that can be fitted."""

    mz: np.ndarray
    settings: Settings
    rows: np.ndarray  # their numbers in the block
    spectra: list[Spectrum]
    noise_knots: np.ndarray
    noise: np.ndarray  # (pixels, knots): in one channel and away from peaks, if it were white
    known: Shifts  # the mass errors that earlier steps found

    def __len__(self) -> int:
        return len(self.rows)

    def noise_at(self, mz: np.ndarray) -> np.ndarray:
        """As (pixels, len(mz))."""
        return interpolated(self.noise_knots, self.noise, mz)


def interpolated(knots: np.ndarray, values: np.ndarray, mz: np.ndarray) -> np.ndarray:
    """Each row of `values` at each `mz`: linear between the knots, and level beyond them."""
    place = np.interp(mz, knots, np.arange(len(knots)))
    below = np.minimum(place.astype(int), len(knots) - 2)
    return (below + 1 - place) * values.take(below, axis=1) + (place - below) * values.take(below + 1, axis=1)


def _usable(channels: np.ndarray, values: np.ndarray, length: int, has_baseline: bool) -> Spectrum | None:
    if not len(values) or -MAX_INTENSITY <= values.min() <= values.max() <= MAX_INTENSITY:
        return Spectrum(channels, values)
    measured = ~np.isnan(values)
    if (~measured).sum() > MAX_MISSING * length or (np.abs(values) > MAX_INTENSITY).any():
        return None
    if not has_baseline:
        return Spectrum(channels[measured], values[measured])
    return Spectrum(channels, _single(np.interp(channels, channels[measured], values[measured])), measured)


def _noise_over_baseline(spectra: list[Spectrum], mz: np.ndarray, settings: Settings) -> np.ndarray:
    """From second differences, which are cut down where they are a peak's. Under wide peaks they are of boxes."""
    stretches = int(np.clip(len(mz) // (4 * _LOOKS), 1, _STRETCHES))
    places = np.linspace(1, len(mz) - 2, stretches * min(_LOOKS, len(mz) - 2)).astype(int)
    widths = 2 * fwhm_at(settings, mz[places]) / (mz[places + 1] - mz[places - 1])
    boxes = np.ceil(widths / _BOXES_PER_WIDTH).clip(1, len(mz) // 3).astype(int)
    starts = (np.minimum(places, len(mz) - 3 * boxes) + np.outer([0, 1, 2], boxes)).ravel()
    sizes = np.tile(boxes, 3)
    channels = ranges(starts, starts + sizes)
    firsts = sizes.cumsum() - sizes
    sums = [np.add.reduceat(spectrum.values.take(channels), firsts, dtype=float) for spectrum in spectra]
    looks = (np.reshape(sums, (-1, len(sizes))) / np.sqrt(sizes)).reshape(
        len(spectra), 3, stretches, len(places) // stretches
    )
    bends = np.abs(looks[:, 0] - 2 * looks[:, 1] + looks[:, 2])
    counts = np.maximum(np.count_nonzero(bends, axis=2, keepdims=True), 1)  # flat stretches are padding
    level = bends.sum(axis=2, keepdims=True) / counts
    for _ in range(3):
        level = np.minimum(bends, _PEAKS_BEGIN * level).sum(axis=2, keepdims=True) / counts
    least = _PRECISION * np.abs(looks[:, 1]).max(axis=(1, 2))
    return np.maximum(level[..., 0] * np.sqrt(np.pi / 12), least[:, np.newaxis])


def _cut_off_level(values: np.ndarray) -> float:
    """The lower quartile of the points stands for the noise that the instrument has cut away."""
    sizes = np.sort(np.abs(values[:: len(values) // (4 * _LOOKS) + 1]))
    sizes = sizes[sizes.searchsorted(_SPECK * sizes.sum() / max(len(sizes), 1), "right") :]
    return float(sizes[len(sizes) // 4]) if len(sizes) else 0.0


def _single(values: np.ndarray) -> np.ndarray:
    """In the one form that the kernels are compiled for."""
    with np.errstate(over="ignore"):
        return np.require(values, np.float32, ["C", "W"])


def _spectra_of(block: Rows, length: int, has_baseline: bool) -> dict[int, Spectrum]:
    if has_baseline:
        channels = np.arange(length, dtype=np.int32)
        dense = _single(block.dense() if isinstance(block, PointLists) else block)
        rows = {row: (channels, values) for row, values in enumerate(dense)}
    else:
        points = as_point_lists(block)
        points = replace(
            points, position=np.require(points.position, np.int32, ["C", "W"]), value=_single(points.value)
        )
        rows = {row: each for row, each in enumerate(points.lists()) if points.measured[row]}
    return {row: spectrum for row, each in rows.items() if (spectrum := _usable(*each, length, has_baseline))}


def pixels_of(block: Rows, mz: np.ndarray, settings: Settings, known: Shifts | None = None, first: int = 0) -> Pixels:
    """The usable rows of `block`, which are numbered from `first`. So are those of `known`."""
    usable = _spectra_of(block, len(mz), not settings.zero_baseline)
    rows = first + np.array(list(usable), int)
    spectra = list(usable.values())
    if settings.zero_baseline:
        noise = np.reshape([_cut_off_level(spectrum.values) for spectrum in spectra], (-1, 1))
    else:
        noise = _noise_over_baseline(spectra, mz, settings)
    if noise.shape[1] == 1:
        noise = noise.repeat(2, axis=1)
    middles = (np.arange(noise.shape[1]) + 0.5) * len(mz) / noise.shape[1]
    noise = np.maximum(noise * (settings.noise_colour or 1), 1e-40)
    shifts = Shifts(mz[[0, -1]], np.zeros((len(rows), 2))) if known is None else known[rows]
    mz = np.require(mz, np.float64, ["C", "W"])
    return Pixels(mz, settings, rows, spectra, mz[middles.astype(int)], noise, shifts)


def in_batches(block: Rows, mz: np.ndarray, settings: Settings, known: Shifts | None) -> Iterator[Pixels]:
    """The pixels of a block, few enough at a time that their work takes little memory."""
    size = _BATCH_PIXELS
    if not (isinstance(block, PointLists) and settings.zero_baseline):
        size = int(np.clip(_BATCH_VALUES // len(mz), 1, size))
    for first in range(0, len(block), size):
        batch = block if len(block) <= size else block[first : first + size]
        if len(pixels := pixels_of(batch, mz, settings, known, first)):
            yield pixels
