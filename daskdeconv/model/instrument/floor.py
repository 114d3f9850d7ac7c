"""The floor of the noise. Each fit measures its own, and starts from the level of its spectrum times a colour."""

import numpy as np

from daskdeconv.model.fit.binned import binned_axis
from daskdeconv.model.fit.fitting import solve_spectra
from daskdeconv.model.fit.solver import Solution
from daskdeconv.model.instrument.first_look import BELOW_CUT_OFF, first_colour
from daskdeconv.model.instrument.sample import without_voids
from daskdeconv.model.instrument.single_ions import lowest_islands, single_ions
from daskdeconv.model.limits import channel_spacing, default_mu
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.settings import Settings, with_changes

_CUT_OFF_SNR = 1.6  # the height of the lowest islands that an instrument keeps, over its noise
_PASSES = 5
_NO_NOISE = 30.0  # so high a colour comes of a bent baseline, which must not be made stiffer
_FIRST_GUESS_BINS = 400  # the number of bins that the first guess at the colour counts as


def with_mu(settings: Settings, mz: np.ndarray) -> Settings:
    if settings.mu is not None:
        return settings
    colour = settings.noise_colour or 1
    bumpy = colour if colour < _NO_NOISE else None
    return with_changes(settings, mu=default_mu(mz, fwhm_at(settings, mz), settings.order, bumpy))


def solve_sample(spectra: Rows, mz: np.ndarray, settings: Settings) -> list[Solution]:
    """The default fit, with the noise that it measures."""
    fitting = with_changes(with_mu(settings, mz), snr=4, lambda1=None, min_height=0, refine=True, debias=True)
    baselines = np.zeros((0, 0) if settings.zero_baseline else (len(spectra), len(mz)))
    return solve_spectra(spectra, mz, fitting, baselines, learning=True)


def noise_among_zeros(spectra: Rows, mz: np.ndarray, settings: Settings) -> tuple[float, float]:
    """The least shot noise, which is that of single ions, and the colour that they or else the lowest islands show."""
    levels = np.maximum([solution.level for solution in solve_sample(spectra, mz, settings)], 1e-300)
    rows = [without_voids(spectra, row)[1] for row in range(len(spectra))]
    areas, counts = np.transpose([single_ions(y) for y in rows])
    if shot_noise := np.median(areas / levels):
        return shot_noise, max(np.median(areas / levels * np.sqrt(counts / len(mz))), BELOW_CUT_OFF)
    return 0.0, np.clip(np.median([lowest_islands(y) for y in rows] / levels) / _CUT_OFF_SNR, 0.1, 1)


def colour_over_baseline(spectra: Rows, mz: np.ndarray, settings: Settings) -> float:
    """The colour in which the fit of a typical spectrum finds little to correct."""
    in_channels = np.median(fwhm_at(settings, mz) / channel_spacing(mz))
    bins = binned_axis(mz, with_mu(settings, mz)).bins
    box = int(np.median(bins.box[bins.of_channel]))
    colour = first = np.median(
        [first_colour(without_voids(spectra, row)[1], in_channels, box) for row in range(len(spectra))]
    )
    for _ in range(_PASSES):
        solutions = solve_sample(spectra, mz, with_changes(settings, noise_colour=colour))
        measured = np.median([solution.noise / solution.level for solution in solutions])
        count = sum(len(solution.floor) for solution in solutions)
        colour = first * (measured / first) ** (count / (count + _FIRST_GUESS_BINS))
    return float(colour)
