"""Short ways to make a spectrum, and to score the fit of a simulated scene."""

import numpy as np

from daskdeconv import Settings
from daskdeconv.model.fit.fitting import solve_spectra
from daskdeconv.model.instrument.estimation import resolve_settings
from daskdeconv.simulation.scoring import Found, score_fits
from tests.model.dense import FWHM_PER_SIGMA, gaussians


def peaks(channels, apexes, heights, sigma):
    columns = gaussians(np.arange(channels), apexes, sigma * FWHM_PER_SIGMA)
    return columns @ np.broadcast_to(heights, len(apexes))


def resolved(mz, spectra, **options):
    return resolve_settings(Settings(**options), mz, lambda: spectra)


def fit_all(mz, spectra, **options):
    solutions = solve_spectra(spectra, mz, resolved(mz, spectra, **options))
    return [Found(solution.apexes, solution.heights, baseline.copy()) for solution, baseline in solutions]


def score(scene, **options):
    return score_fits(
        scene.mz, scene.fwhm, zip(scene.spectra, fit_all(scene.mz, scene.intensity, **options), strict=True)
    )
