import numpy as np
import pytest

from daskdeconv.simulation.scoring import Found, match_peaks, score_fits, score_images
from daskdeconv.simulation.spectra import UNMEASURED, simulate_spectra, simulate_tissue


@pytest.mark.parametrize(("tail", "correlation"), [(1, 0), (1.6, 0.7), (0.6, -0.3)])
def test_the_truth_explains_a_spectrum_down_to_its_noise(tail, correlation):
    scene = simulate_spectra(3, spectra=1, peaks=40, tail=tail, correlation=correlation)
    (truth,) = scene.spectra
    offset = (scene.mz[:, None] - truth.peak_mz) / np.interp(truth.peak_mz, scene.mz, scene.fwhm)
    half_width = np.where(offset > 0, tail, 1) / (1 + tail)
    peaks = 0.5 ** ((offset / half_width) ** 2) @ truth.peak_height
    noise = (truth.intensity - truth.baseline - peaks) / truth.noise
    assert noise.std() == pytest.approx(1, abs=0.03)
    assert np.corrcoef(noise[1:], noise[:-1])[0, 1] == pytest.approx(correlation, abs=0.03)


def test_a_seed_decides_the_spectra():
    first, again, other = (simulate_spectra(seed, spectra=2, channels=500, peaks=3).intensity for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_scene_may_be_pure_noise():
    assert len(simulate_spectra(spectra=1, channels=300, peaks=0).spectra[0].peak_mz) == 0


def test_tissue_has_regions_overlaps_and_unmeasured_corners():
    tissue = simulate_tissue(shape=(18, 24), channels=1500, peaks=15)
    cube = tissue.intensity
    assert set(np.unique(tissue.regions)) == {UNMEASURED, 0, 1, 2, 3}
    assert np.array_equal(np.isnan(cube).all(axis=-1), tissue.regions == UNMEASURED)
    assert np.array_equal(cube[9, 12], tissue.spectrum(9, 12).intensity.astype(np.float32))
    assert (np.diff(tissue.ion_mz) < 1.5 * np.interp(tissue.ion_mz[1:], tissue.mz, tissue.fwhm)).any()


def test_each_peak_is_matched_once_and_the_closest_wins():
    true, found = match_peaks(np.array([10.0, 10.6, 20.0]), np.array([21.5, 10.5]), np.ones(3))
    assert (true.tolist(), found.tolist()) == ([1], [1])


def test_scores_count_misses_false_peaks_and_errors():
    scene = simulate_spectra(spectra=1, channels=4000, peaks=10)
    (truth,) = scene.spectra
    count = len(truth.peak_mz)
    found = Found(
        np.r_[truth.peak_mz[1:], scene.mz[0]], np.r_[1.1 * truth.peak_height[1:], 1], truth.baseline + truth.noise / 2
    )
    share = (count - 1) / count
    assert score_fits(scene.mz, scene.fwhm, [(truth, found)]) == pytest.approx((share, share, 1, 0.1, 0.5))


def test_a_tissue_drifts_as_it_says_and_hides_a_second_ion():
    plain, tissue = (
        simulate_tissue(shape=(12, 16), channels=1500, peaks=12, **options)
        for options in ({}, {"drift": 1, "hidden": [0.4]})
    )
    (new,) = np.flatnonzero(~np.isin(tissue.centres, plain.centres))
    assert np.diff(tissue.centres)[new - 1] == pytest.approx(
        0.4 * tissue.instrument.fwhm_channels(tissue.centres[new - 1])
    )
    errors = []
    for pixel, spectrum in tissue.pixels():
        present = tissue.amounts[tissue.regions[pixel]] > 0
        errors.append(tissue.mass_error(*pixel))
        assert spectrum.peak_mz == pytest.approx(tissue.ion_mz[present] * (1 + errors[-1]))
    assert np.std(errors) * tissue.mz[750] / tissue.fwhm[750] == pytest.approx(1, abs=0.15)


def test_images_are_scored_by_their_ions():
    tissue = simulate_tissue(shape=(6, 8), channels=1500, peaks=12)
    pixel, spectrum = next(tissue.pixels())
    assert np.array_equal(np.trim_zeros(np.sort(tissue.ion_images[pixel])), np.sort(spectrum.peak_height))
    score = score_images(tissue, np.r_[tissue.mz[0], tissue.ion_mz[1:]], 3 * tissue.ion_images)
    assert score.false_features == 1
    assert score.correlation == pytest.approx(np.sign(np.arange(len(tissue.ion_mz))))
    assert score.error == pytest.approx(1 - score.correlation)
