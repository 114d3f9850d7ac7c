"""Images written down plainly, on an axis of 1,200 channels with peaks six channels wide, and their whole fit."""

import numpy as np

from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.ions.image import ImageModel, choose_ions
from daskdeconv.model.ions.pixels import pixels_of
from daskdeconv.model.ions.reference import learn_reference
from daskdeconv.model.ions.survey import survey_of
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.settings import Settings, with_changes

MZ = np.linspace(500, 560, 1201)[:-1]
FWHM = 0.3
PLACES = np.linspace(504, 556, 12) + np.random.default_rng(0).uniform(-0.8, 0.8, 12)
HABITS = {"width_scatter": 0.03, "tail_scatter": 0.0, "shape_error": 0.003, "noise_colour": 1.0}
DENSE = Settings(fwhm=[(500, FWHM)], shape="gaussian", mu=4e4, shot_noise=0.2, zero_baseline=False, **HABITS)
SPARSE = with_changes(DENSE, zero_baseline=True, shot_noise=0.1)
KINDS = {"dense": DENSE, "sparse": SPARSE}


def pictures(rng, pixels, ions=12):
    return rng.uniform(300, 1500, ions) * rng.lognormal(0, 0.6, (pixels, ions))


def peaks(places, amounts, swell=1.0):
    """`places` and `swell` may differ between pixels. An amount is the height at the usual width."""
    swell = np.reshape(swell, (-1, 1, 1))
    offsets = (MZ - np.broadcast_to(places, amounts.shape)[..., None]) / (FWHM * swell)
    return (amounts[..., None] / swell * np.exp2(-4 * offsets**2)).sum(axis=1)


def measured(rng, signal, settings=DENSE):
    noisy = rng.normal(signal, np.sqrt(25 + signal))
    if settings.zero_baseline:
        return PointLists.of_dense(noisy * (noisy > 18))
    return noisy + 40 + 100 * np.exp((500 - MZ) / 30)


def modelled(block, settings=DENSE, known=None):
    sample = pixels_of(block, MZ, settings, known)
    reference = learn_reference(sample)
    sums = survey_of(block, fit_spectra(block, MZ, settings).peaks, MZ, settings, reference, known)
    ions, reference = choose_ions(sums, sample, reference)
    return ImageModel(MZ, settings, reference, ions)


def image_errors(found, truth):
    return np.sqrt(((found - truth) ** 2).mean(axis=0)) / truth.mean(axis=0)
