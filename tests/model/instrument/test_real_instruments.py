"""Public spectra, with no settings. A known ion has peaks at its isotopes and nowhere between them."""

import json

import numpy as np
import pytest

from daskdeconv import deconvolve_spectrum
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.misfit import misfit_warning
from tests.model.scenes import resolved


def load(data, name):
    arrays = np.load(data / "instruments" / f"{name}.npz")
    return arrays["mz"], arrays["intensity"].astype(float)


@pytest.mark.parametrize(("name", "most_ghosts"), [("myoglobin", 2), ("polylysine", 8), ("orbitrap_peg", 0)])
def test_known_ions_have_their_isotopes_and_next_to_no_ghosts(data, name, most_ghosts):
    mz, spectra = load(data, name)
    fit = deconvolve_spectrum(spectra[0], mz)
    missed = ghosts = 0
    for envelope in json.loads((data / "instruments" / "envelopes.json").read_text())[name]:
        isotopes = np.array(envelope["mz"])
        inside = (fit.peak_mz > isotopes[0] - 0.5) & (fit.peak_mz < isotopes[-1] + 0.5)
        apexes = fit.peak_mz[inside & (fit.peak_area > 0.02 * fit.peak_area[inside].max())]
        found = np.sum(np.abs(apexes - isotopes[:, None]).min(axis=1) < 0.25)
        missed += len(isotopes) - found
        ghosts += len(apexes) - found
    assert missed <= 1
    assert ghosts <= most_ghosts
    assert (fit.settings.shape.decay > 0) == (name != "orbitrap_peg")


def test_the_side_lobes_that_only_strong_orbitrap_peaks_keep_are_part_of_the_shape(data):
    mz, spectra = load(data, "orbitrap_peg")
    fit = deconvolve_spectrum(spectra[0], mz)
    strongest = np.argsort(-fit.peak_height)[:20]
    is_near = np.abs(fit.peak_mz - fit.peak_mz[strongest, None]) < 2 * fit.peak_fwhm[strongest, None]
    assert is_near.sum() - len(strongest) <= 6  # of 40 lobes


@pytest.mark.parametrize("name", ["fticr", "ion_trap", "linear_peptides", "lipids", "seldi", "tofsims"])
def test_every_instrument_fits(data, name):
    mz, spectra = load(data, name)
    fits = fit_spectra(spectra[:2], mz, resolved(mz, spectra[:2]))
    assert not fits.status.any()
    assert fits.n_peaks.min() > 10
    assert fits.baseline.min() >= 0 or spectra.min() < 0
    assert misfit_warning(fits.misfit) is None or name == "seldi"  # whose narrow and broad peaks share no shape


def test_the_strong_peaks_of_sparse_counts_are_neither_missed_nor_split(data):
    arrays = np.load(data / "instruments" / "timstof.npz")
    busiest = np.argsort(-np.bincount(arrays["pixel"], arrays["value"]))[:8]
    spectra = np.zeros((len(busiest), len(arrays["mz"])))
    for row, pixel in enumerate(busiest):
        spectra[row, arrays["channel"][arrays["pixel"] == pixel]] = arrays["value"][arrays["pixel"] == pixel]
    settings = resolved(arrays["mz"], spectra)
    peaks = fit_spectra(spectra, arrays["mz"], settings).peaks
    counts = []
    for row, pixel in enumerate(busiest):
        vendors = arrays["vendor_mz"][(arrays["vendor_pixel"] == pixel) & (arrays["vendor_height"] >= 200)]
        counts += list((np.abs(peaks.mz[peaks.pixel == row] / vendors[:, None] - 1) < 12e-6).sum(axis=1))
    assert settings.zero_baseline
    assert np.mean(np.equal(counts, 1)) > 0.95
