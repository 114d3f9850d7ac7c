import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskdeconv
from benchmarks.ions import DRIFTS, scatter, simulate_image
from daskdeconv import InputError, Pipeline, steps
from daskdeconv.model.preprocessing.alignment import Aligner, find_references
from daskdeconv.numerics.resampling import interpolate_cubic
from daskdeconv.simulation.scoring import match_peaks
from daskdeconv.simulation.spectra import Instrument, simulate_tissue


@pytest.mark.parametrize("kind", DRIFTS)
@pytest.mark.parametrize("seed", [20, 21, 22])
def test_a_drift_of_two_widths_leaves_under_a_tenth(seed, kind):
    image = simulate_image(seed, pixels=60, drift=2, kind=kind)
    assert scatter(Pipeline(steps.Align())(image.cube), image) < 0.1 < 0.5 < scatter(image.cube, image)


@pytest.mark.parametrize("references", [1, 4])
def test_recalibration_brings_every_peak_to_its_true_mass(references):
    image = simulate_image(23, pixels=40, drift=1)
    miscalibrated = image.cube.assign_coords(mz=image.cube.mz * 1.002)  # by about half a width
    strongest = np.argsort(-image.heights[:, 4:].mean(axis=0))[:references] + 4
    aligned = Pipeline(steps.Align(image.ion_mz[strongest]))(miscalibrated)
    assert scatter(aligned, image, absolute=True) < 0.1


def test_recalibration_goes_by_the_apex_of_skewed_peaks():
    image = simulate_image(24, pixels=20, drift=1, instrument=Instrument(2500, (2000, 4000), (3, 4), tail=2))
    table = daskdeconv.peak_table(Pipeline(steps.Align(image.ion_mz[4:]), steps.Deconvolve())(image.cube)).compute()
    errors = (table["mz"].to_numpy()[:, None] - image.ion_mz[4:]) / image.fwhm[4:]
    assert abs(np.median(errors[np.abs(errors) < 0.5])) < 0.02


@pytest.mark.parametrize("seed", [2, 3])
def test_regions_that_hold_different_ions_under_one_peak_are_not_pulled_apart(seed):
    tissue = simulate_tissue(seed, shape=(9, 9))
    spectra, mz = np.array([spectrum.intensity for _, spectrum in tissue.pixels()]), tissue.mz

    def width(at):
        return np.interp(at, mz, tissue.fwhm)

    aligner = Aligner(mz, width, find_references(spectra, mz, width, 3), 3)
    assert np.std([aligner.drift(found) / tissue.fwhm for found in aligner.measure(spectra)], mean=0) < 0.03


def test_pixels_without_peaks_stay_as_they_are():
    cube = simulate_image(0, pixels=60, drift=1).cube
    cube[:20] = np.random.default_rng(0).normal(500, 30, cube[:20].shape)
    cube[20], cube[21], cube[22] = 0, 7, np.nan
    cube[23, 100:110] = np.nan
    aligned = Pipeline(steps.Align())(cube).compute()
    assert_array_equal(aligned[:23], cube[:23])
    assert 9 <= aligned[23].isnull().sum() <= 11


def test_heights_survive():
    image = simulate_image(0, pixels=60, drift=2)
    told = Pipeline(steps.Align(image.ion_mz[4:]), steps.IonImages(image.ion_mz[4:]))(image.cube)
    assert_allclose(told.mean("spectrum"), image.heights[:, 4:].mean(axis=0), rtol=0.03)


def test_nothing_to_align_on_is_explained():
    blank = xr.DataArray(np.random.default_rng(0).normal(size=(20, 900)), {"mz": range(900)}, ("spectrum", "mz"))
    with pytest.raises(InputError, match="no strong peak"):
        Pipeline(steps.Align(fwhm=8))(blank)
    with pytest.raises(InputError, match="Check mz and max_shift"):
        Pipeline(steps.Align([300], fwhm=8))(blank)


def test_cubic_interpolation_is_exact_for_a_parabola():
    at = np.linspace(1, 8, 50)
    assert_allclose(interpolate_cubic(np.arange(10.0) ** 2, at), at**2)


def ppm_between_matching_peaks(result):
    table = daskdeconv.peak_table(result).compute()
    lists = [peaks.nlargest(60, "height")["mz"].to_numpy() for _, peaks in table.groupby("spectrum")]
    gaps = []
    for first, second in itertools.combinations(lists, 2):
        one, other = match_peaks(first, second, 1.5e-3 * first)
        gaps.extend(np.abs(first[one] / second[other] - 1) * 1e6)
    return np.median(gaps)


def test_matching_peaks_of_real_replicates_come_closer(data):
    with np.load(data / "bacteria" / "replicates.npz") as file:
        cube = xr.DataArray(file["intensity"][:, 0], {"mz": file["mz"]}, ("spectrum", "mz"))
    before, after = (Pipeline(*first, steps.Deconvolve())(cube) for first in ([], [steps.Align()]))
    assert ppm_between_matching_peaks(after) < 0.7 * ppm_between_matching_peaks(before)
