"""Short ways to make a spectrum, and to score the fit of a simulated scene."""

import numpy as np

from daskdeconv import Settings
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.instrument.estimation import resolve_settings
from daskdeconv.simulation.scoring import Found, score_fits
from tests.model.dense import FWHM_PER_SIGMA, gaussians

EXACT = {
    "width_scatter": 0,
    "tail_scatter": 0,
    "shape_error": 0.001,
    "shot_noise": 0,
    "noise_colour": 1,
    "zero_baseline": False,
}


def peaks(channels, apexes, heights, sigma):
    columns = gaussians(np.arange(channels), apexes, sigma * FWHM_PER_SIGMA)
    return columns @ np.broadcast_to(heights, len(apexes))


def resolved(mz, spectra, **options):
    """With no `spectra`, the instrument is taken to have no traits of its own."""
    traits = EXACT if spectra is None else {}
    return resolve_settings(Settings(**traits | options), mz, lambda: spectra)


def fit_all(mz, spectra, **options):
    fits = fit_spectra(spectra, mz, resolved(mz, spectra, **options))
    rows = (fits.peaks.only(fits.peaks.pixel == row) for row in range(len(spectra)))
    return [Found(own.mz, own.height, baseline) for own, baseline in zip(rows, fits.baseline, strict=True)]


def score(scene, **options):
    return score_fits(
        scene.mz, scene.fwhm, zip(scene.spectra, fit_all(scene.mz, scene.intensity, **options), strict=True)
    )
