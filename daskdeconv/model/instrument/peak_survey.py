"""The widths and the common shape of the clear, isolated peaks in a sample of spectra."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskdeconv.model.instrument.candidates import find_candidates, typical_island
from daskdeconv.model.instrument.local_fits import (
    LocalFits,
    Windows,
    cut_windows,
    fit_as_pairs,
    fit_windows,
    shape_votes,
)
from daskdeconv.model.limits import MAX_INTENSITY, MAX_MISSING
from daskdeconv.settings import Shape

_GROUP_SIZES = (1, 4, 16, 64, 256)
_CHANNELS_PER_LEVEL = 400_000
_MAX_WINDOWS = 600
_ENOUGH_PEAKS = 40
_ENOUGH_PLACES = 8
_PRECISE = 0.06  # the relative error of a width: peaks that are noisier were partly picked by their luck
_MIN_SNR = 8.0
_MAX_FWHM = 250.0  # in channels: anything broader is taken for a bump in the baseline
_PAIR_WIDTH = 1.5
_MIN_VOTES = 5
_CLEAR = np.array([0.08, 0.08])  # the least Lorentzian fraction and log of the tail that are worth modelling
_SHAPE_BOUNDS = np.array([[0.0, np.log(0.25)], [1.0, np.log(4.0)]])


class Survey(NamedTuple):
    shape: Shape
    channel: np.ndarray
    fwhm: np.ndarray  # in channels
    error: np.ndarray  # relative, of the fwhm


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(below, below[-1] / 2)])


def _complete(sample: np.ndarray) -> np.ndarray:
    """The spectra that can be fitted, with lines across their missing channels."""
    missing, channels = np.isnan(sample), np.arange(sample.shape[1])
    valid = (missing.mean(axis=1) <= MAX_MISSING) & ~(np.abs(sample) > MAX_INTENSITY).any(axis=1)
    spectra = sample[valid].astype(np.float64)
    for y, gaps in zip(spectra, missing[valid], strict=True):
        if gaps.any():
            y[gaps] = np.interp(channels[gaps], channels[~gaps], y[~gaps])
    return spectra


def _levels(spectra: np.ndarray) -> Iterator[np.ndarray]:
    """Single spectra, then means of more and more, which mass drift may widen. Each is scaled to a range of 1."""
    most = max(2, min(24, _CHANNELS_PER_LEVEL // spectra.shape[1]))
    sizes = _GROUP_SIZES[2:] if typical_island(spectra[0]) else _GROUP_SIZES  # counts show a shape only in a mean
    for size in sorted({min(size, len(spectra)) for size in sizes}):
        groups = np.array_split(spectra, len(spectra) // size)
        chosen = np.unique(np.linspace(0, len(groups) - 1, most).round().astype(int))
        means = np.array([groups[index].mean(axis=0) for index in chosen])
        means -= means.min(axis=1, keepdims=True)
        yield means / np.maximum(means.max(axis=1, keepdims=True), 1e-300)


def _isolated(fits: LocalFits) -> np.ndarray:
    """Which fits are of one clear peak. Any wrong shape leaves a misfit, so each is judged beside the others."""
    clear = fits.valid & (fits.snr > _MIN_SNR)
    if not clear.any():
        return clear
    clear &= fits.misfit <= 2 * np.median(fits.misfit[clear]) + 0.005
    if _places(fits, clear) < _ENOUGH_PLACES:  # too few to outvote a close pair, which looks like one wide peak
        clear &= fits.fwhm < _PAIR_WIDTH * np.quantile(fits.fwhm[clear], 0.25)
    return clear


def _windows(spectra: np.ndarray, shape: Shape) -> tuple[Windows, LocalFits]:
    found = [find_candidates(y, _MAX_WINDOWS // max(len(spectra), 6)) for y in spectra]
    rows = np.repeat(np.arange(len(spectra)), [len(candidates.channel) for candidates in found])
    centre, fwhm, _ = (np.concatenate(part).astype(float) for part in zip(*found, strict=True))
    for _ in range(2):  # the first windows are cut to a rough width
        windows = cut_windows(spectra, rows, centre, fwhm)
        fits = fit_windows(windows, shape, centre, fwhm)
        centre, fwhm = np.where(fits.valid, fits.centre, centre), np.where(fits.valid, fits.fwhm, fwhm)
    widest = min(_MAX_FWHM, spectra.shape[1] / 10)
    return windows, fits._replace(valid=fits.valid & (fits.fwhm < widest))


def _places(fits: LocalFits, chosen: np.ndarray) -> int:
    """How many different peaks these are: the same one recurs from spectrum to spectrum."""
    order = np.argsort(fits.centre[chosen])
    return int(chosen.any() + np.sum(np.diff(fits.centre[chosen][order]) > fits.fwhm[chosen][order][1:]))


def _learn_shape(windows: Windows, fits: LocalFits) -> tuple[Shape, LocalFits]:
    """Move the shape to where the peaks' votes put it. It stays Gaussian unless they clearly agree on another."""
    gaussian, shape, learned = fits, Shape(), np.zeros(2)
    for _ in range(5):
        chosen = _isolated(fits)
        if chosen.sum() < _MIN_VOTES:
            return Shape(), gaussian
        votes, errors = (part[chosen].T for part in shape_votes(windows, shape, fits))
        weights = 1 / (errors**2 + 0.05**2)
        step = np.array([weighted_median(*pair) for pair in zip(votes, weights, strict=True)])
        scatter = np.median(np.abs(votes - step[:, np.newaxis]) * np.sqrt(weights), axis=1) / 0.6745
        uncertainty = 1.25 * np.maximum(scatter, 1) / np.sqrt(weights.sum(axis=1))
        learned = np.clip(learned + step, *_SHAPE_BOUNDS)
        learned *= np.abs(learned) > np.maximum(_CLEAR, 3 * uncertainty)
        moved = Shape(lorentzian=round(learned[0], 2), tail=round(np.exp(learned[1]), 2))
        if moved == shape:
            break
        shape, fits = moved, fit_windows(windows, moved, fits.centre, fits.fwhm)
    return shape, fits


def _resolved_widths(windows: Windows, shape: Shape, fits: LocalFits, chosen: np.ndarray) -> np.ndarray:
    """The widths, with that of one peak wherever most spectra show two, for when no plain peaks outvote those."""
    fwhm, is_pair = fit_as_pairs(windows, shape, fits)
    same_place = (np.abs(fits.centre - fits.centre[:, np.newaxis]) < fits.fwhm[:, np.newaxis] / 2) & chosen
    return np.where(2 * (same_place & is_pair).sum(axis=1) > same_place.sum(axis=1), fwhm, fits.fwhm)


def survey_peaks(sample: np.ndarray, mz: np.ndarray, shape: Shape | None, fwhm: np.ndarray | None) -> Survey:
    """Measure the peaks of `sample`, and their shape unless it is given. `fwhm` per channel, if known, picks them."""
    spectra, best, most, best_error = _complete(sample), None, 0, np.inf
    for means in _levels(spectra) if len(spectra) else ():
        windows, fits = _windows(means, shape or Shape())
        if fwhm is not None:
            expected = np.interp(fits.centre, np.arange(len(mz)), fwhm / np.gradient(mz))
            fits = fits._replace(valid=fits.valid & (np.abs(np.log(fits.fwhm / expected)) < np.log(1.5)))
        chosen = _isolated(fits)
        places, error = _places(fits, chosen), np.quantile(fits.error[chosen], 0.25) if chosen.any() else np.inf
        if places > 1.5 * most or (places >= most / 2 and best_error > max(_PRECISE, error)):
            best, most, best_error = (windows, fits), places, error
        if chosen.sum() >= _ENOUGH_PEAKS and most >= _ENOUGH_PLACES and best_error <= _PRECISE:
            break
    if best is None:
        return Survey(shape or Shape(), np.empty(0), np.empty(0), np.empty(0))
    shape, fits = _learn_shape(*best) if shape is None else (shape, best[1])
    chosen = _isolated(fits)
    widths = _resolved_widths(best[0], shape, fits, chosen) if _places(fits, chosen) < _ENOUGH_PLACES else fits.fwhm
    return Survey(shape, fits.centre[chosen], widths[chosen], fits.error[chosen])
