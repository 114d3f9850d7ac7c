import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv.model.ions.drift import without_drift
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.ions.pictures import told_apart
from daskdeconv.model.ions.pixels import pixels_of
from daskdeconv.settings import with_changes
from tests.model.ions.scenes import DENSE, FWHM, KINDS, MZ, PLACES, image_errors, measured, modelled, peaks, pictures

HOST = PLACES[5]
PIXELS = 80


def near_host(model):
    return np.flatnonzero(np.abs(model.ions.mz - HOST) < 2 * FWHM)


def with_neighbour(rng, gap, amounts, settings=DENSE, drift=0.4):
    """The last of the `amounts` is the neighbour's."""
    offsets = rng.normal(0, drift * FWHM, (len(amounts), 1))
    return measured(rng, peaks(np.r_[PLACES, HOST + gap * FWHM] + offsets - offsets.mean(), amounts), settings)


@pytest.mark.parametrize("settings", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("gap", [0.3, 0.5, 0.8])
def test_two_ions_under_one_peak_are_parted_by_their_pictures(gap, settings):
    rng = np.random.default_rng(0)
    amounts = pictures(rng, PIXELS, 13)
    block = with_neighbour(rng, gap, amounts, settings)
    model = modelled(block, settings)
    assert len(model.ions.mz) == 13
    assert_allclose(model.ions.mz[5:7], [HOST, HOST + gap * FWHM], atol=0.08 * FWHM)
    assert image_errors(model.fit(block).amounts[:, 5:7], amounts[:, [5, 12]]).max() < 0.2
    assert_allclose(model.ions.height[5:7], amounts[:, [5, 12]].mean(axis=0), rtol=0.2)


def test_a_neighbour_that_is_the_same_everywhere_is_an_ion():
    rng = np.random.default_rng(1)
    amounts = np.c_[pictures(rng, PIXELS), np.full(PIXELS, 600)]
    assert len(near_host(modelled(with_neighbour(rng, 0.4, amounts)))) == 2


@pytest.mark.parametrize("gap", [0.4, 0.8])
@pytest.mark.parametrize("levels", [[(2000, 0), (0, 700)], [(1300, 0), (2200, 1100), (1100, 5000), (0, 0)]])
def test_ions_with_regions_of_their_own_are_two_though_the_regions_differ_in_height(gap, levels):
    rng = np.random.default_rng(9)
    amounts = pictures(rng, PIXELS, 13)
    amounts[:, [5, 12]] = np.resize(levels, (PIXELS, 2)) * rng.lognormal(0, 0.15, (PIXELS, 2))
    assert len(near_host(modelled(with_neighbour(rng, gap, amounts)))) == 2


@pytest.mark.parametrize(("gap", "share"), [(0.8, 1.0), (-0.9, 0.3), (1.1, 0.15)])
def test_a_shoulder_with_its_neighbours_picture_is_no_ion(gap, share):
    rng = np.random.default_rng(2)
    amounts = pictures(rng, PIXELS)
    block = with_neighbour(rng, gap, np.c_[amounts, share * amounts[:, 5]])
    model = modelled(block)
    assert len(model.ions.mz) == 12
    assert np.corrcoef(model.fit(block).amounts[:, 5], amounts[:, 5])[0, 1] > 0.995


def test_the_noise_of_a_tall_neighbour_is_no_second_ion():
    rng = np.random.default_rng(10)
    amounts = pictures(rng, PIXELS, 13)
    amounts[:, 12] = 20 * amounts[:, 0]
    wing = peaks(HOST + FWHM * np.array([0.6]), 0.01 * amounts[:, 12:])
    block = measured(rng, wing + peaks(np.r_[PLACES, HOST + 1.7 * FWHM], amounts))
    model = modelled(block)
    assert len(model.ions.mz) == 13


def test_a_peak_of_its_own_stays_whatever_its_picture():
    rng = np.random.default_rng(3)
    amounts = pictures(rng, PIXELS)
    assert len(near_host(modelled(with_neighbour(rng, 1.3, np.c_[amounts, amounts[:, 5]])))) == 2


@pytest.mark.parametrize(("gap", "features"), [(1.0, 2), (1.2, 1)])
def test_isotopes_stay_apart_though_they_share_a_peak_and_a_picture(gap, features):
    rng = np.random.default_rng(11)
    signal = pictures(rng, 30, 1) * np.exp2(-4 * ((MZ - np.c_[[HOST, HOST + gap]]) / 1.4) ** 2).sum(axis=0)
    first = Ions(np.array([HOST, HOST + gap]), np.full(2, 1.4), np.ones(2), np.ones(2))
    sample = pixels_of(measured(rng, signal), MZ, with_changes(DENSE, fwhm=[(500, 1.4)], mu=2e7))
    assert len(told_apart(first, sample, without_drift(sample)).mz) == features


@pytest.mark.parametrize("others", [0, 2, 3])
def test_a_pair_among_few_ions_is_not_taken_for_drift(others):
    rng = np.random.default_rng(12)
    places = np.r_[HOST, HOST + 0.5 * FWHM, PLACES[[7, 9, 11]][:others]]
    model = modelled(measured(rng, peaks(places, pictures(rng, PIXELS, len(places)))))
    assert_allclose(model.ions.mz, places, atol=0.1 * FWHM)


def test_one_spectrum_has_no_pictures_and_keeps_its_peaks():
    rng = np.random.default_rng(4)
    block = with_neighbour(rng, 0.8, np.full((1, 13), 1000.0))
    model = modelled(block)
    images = model.fit(block)
    assert_allclose(images.amounts, np.full((1, 13), 1000), rtol=0.1)
    assert np.isnan(images.drift_ppm).all()


@pytest.mark.parametrize("law", [lambda a: a / 8000, lambda a: 0.15 * np.log(a / 800)], ids=["linear", "logarithmic"])
@pytest.mark.parametrize("moved", [[5], range(12)], ids=["one", "all"])
def test_a_shift_that_follows_the_height_is_no_second_ion(law, moved):
    rng = np.random.default_rng(5)
    amounts = pictures(rng, PIXELS)
    places = PLACES + FWHM * law(amounts) * np.isin(range(12), moved)
    assert len(modelled(measured(rng, peaks(places, amounts))).ions.mz) == 12


@pytest.mark.parametrize("spread", [0, 0.4])
def test_a_saturated_ion_is_one_feature(spread):
    rng = np.random.default_rng(6)
    amounts = pictures(rng, 20).clip(0, 3000)
    amounts[:, 5] = 8000 * rng.lognormal(0, spread, 20)
    assert len(near_host(modelled(np.minimum(measured(rng, peaks(PLACES, amounts)), 4095)))) == 1


@pytest.mark.parametrize("settings", KINDS.values(), ids=KINDS)
def test_listed_ions_have_the_amounts_of_the_full_list(settings):
    rng = np.random.default_rng(7)
    block = with_neighbour(rng, 0.6, pictures(rng, 40, 13), settings)
    model = modelled(block, settings)
    found = model.ions.mz
    absent = [found[2] + 0.4 * FWHM, (found[9] + found[10]) / 2]
    listed = model.with_listed(np.r_[found[8] - 0.4 * FWHM, found[[6, 2]] + 0.1 * FWHM, absent, 499.0])
    amounts = listed.fit(block).amounts
    assert_array_equal(amounts[:, :3], model.fit(block).amounts[:, [8, 6, 2]])
    assert_array_equal(listed.fwhm[:3], model.fwhm[[8, 6, 2]])
    assert (amounts[:, 3:5].mean(axis=0) < [25, 3]).all()
    assert np.isnan(amounts[:, 5]).all()


def test_two_listed_values_share_a_peak_that_the_pictures_could_not_part():
    rng = np.random.default_rng(8)
    amounts = pictures(rng, 40)
    block = with_neighbour(rng, 0.45, np.c_[amounts, amounts[:, 5] * 0.7])
    found = modelled(block).with_listed(np.array([HOST, HOST + 0.45 * FWHM])).fit(block).amounts
    assert_allclose(found.mean(axis=0) / amounts[:, 5].mean(), [1, 0.7], atol=0.05)
