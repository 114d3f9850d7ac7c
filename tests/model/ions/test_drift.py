from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.ions.pixels import pixels_of
from daskdeconv.model.ions.survey import Survey, aligned_sum, survey_of
from daskdeconv.numerics.shifts import Shifts
from tests.model.ions.scenes import DENSE, FWHM, KINDS, MZ, PLACES, image_errors, measured, modelled, peaks, pictures

each_kind = pytest.mark.parametrize("settings", KINDS.values(), ids=KINDS)


def drifting(seed, settings, widths=2.0, pixels=60):
    """A drift that changes along the axis, and a swell. It gives the spectra, the amounts, and the drift at 530."""
    rng = np.random.default_rng(seed)
    offset, slope, log_swell = rng.normal(0, (widths * FWHM, widths * FWHM / 100, 0.15), (pixels, 3)).T
    offset, slope, log_swell = (each - each.mean() for each in (offset, slope, log_swell))
    amounts = pictures(rng, pixels)
    places = PLACES + offset[:, None] + slope[:, None] * (PLACES - 530)
    return measured(rng, peaks(places, amounts, np.exp(log_swell)), settings), amounts, offset


@each_kind
@pytest.mark.parametrize("seed", [0, 1])
def test_a_drift_of_some_widths_and_a_swell_are_followed(settings, seed):
    block, amounts, offset = drifting(seed, settings)
    model = modelled(block, settings)
    assert_allclose(model.ions.mz, PLACES, atol=0.03 * FWHM)
    images = model.fit(block)
    assert_allclose(images.drift_ppm * 530e-6, offset, atol=0.04 * FWHM)
    assert image_errors(images.amounts * model.fwhm / FWHM, amounts).max() < 0.045
    held = replace(model, follow_drift=False).fit(block)
    assert image_errors(held.amounts, amounts).min() > 0.5


@each_kind
def test_a_pixel_without_the_ions_shows_no_drift_and_does_not_jump(settings):
    model = modelled(drifting(2, settings)[0], settings)
    rng = np.random.default_rng(3)
    strays = peaks(rng.uniform(500, 560, (200, 6)), np.full((200, 6), 100.0))
    assert np.isnan(model.fit(measured(rng, strays, settings)).drift_ppm).mean() > 0.97


@pytest.mark.parametrize("ions", [3, 5])
def test_a_few_ions_show_the_drift(ions):
    rng = np.random.default_rng(9)
    offsets = rng.normal(0, FWHM, (40, 1))
    model = modelled(measured(rng, peaks(PLACES[::2][:ions] + offsets - offsets.mean(), pictures(rng, 40, ions))))
    assert_allclose(model.ions.mz, PLACES[::2][:ions], atol=0.1 * FWHM)


def test_an_ion_that_drifts_off_the_axis_is_nan_there_and_misleads_nothing():
    rng = np.random.default_rng(10)
    offsets = np.linspace(-2, 2, 40)[:, None] * FWHM
    amounts = pictures(rng, 40, 13)
    block = measured(rng, peaks(np.r_[MZ[0] + FWHM, PLACES] + offsets, amounts))
    found = modelled(block).with_listed(np.r_[MZ[0] + FWHM, PLACES]).fit(block).amounts
    assert_array_equal(np.argwhere(np.isnan(found)), [[row, 0] for row in range(5)])
    assert image_errors(found[:, 1:], amounts[:, 1:]).max() < 0.045


def test_one_pixel_far_from_all_of_the_sample_is_followed():
    model = modelled(drifting(4, DENSE, widths=0)[0])
    rng = np.random.default_rng(5)
    amounts = pictures(rng, 2)
    images = model.fit(measured(rng, peaks(PLACES * (1 + np.c_[[1e-3, -4e-3]]), amounts)))
    assert_allclose(images.drift_ppm, [1000, -4000], atol=20)
    assert_allclose(images.amounts, amounts, rtol=0.12)


@each_kind
def test_known_shifts_correct_the_places_and_count_in_the_drift(settings):
    rng = np.random.default_rng(6)
    errors = rng.uniform(1, 3, (30, 1))
    amounts = pictures(rng, 30)
    block = measured(rng, peaks(PLACES + errors, amounts), settings)
    rough = errors + 0.1 * (-1) ** np.arange(30)[:, None]
    known = Shifts(np.array([510.0, 520.0]), rough.repeat(2, axis=1))
    model = modelled(block, settings, known)
    assert_allclose(model.ions.mz, PLACES, atol=0.03 * FWHM)
    images = model.fit(block, known)
    assert_allclose(images.drift_ppm * 530e-6, errors[:, 0], atol=0.04 * FWHM)
    assert image_errors(images.amounts, amounts).max() < 0.045


@each_kind
def test_blocks_change_nothing(settings):
    block = drifting(7, settings, pixels=23)[0]
    model = modelled(block, settings)
    parts = [block[first : first + size] for first, size in ((0, 1), (1, 15), (16, 7))]

    def sums(rows):
        found = fit_spectra(rows, MZ, settings).peaks
        return survey_of(rows, found, MZ, settings, model.reference).as_sums(sparse=settings.zero_baseline)

    whole = sums(block)
    each = [sums(part) for part in parts]
    added = Survey.of_sums({name: each[0][name] + each[1][name] + each[2][name] for name in whole})
    for ours, expected in zip(added, Survey.of_sums(whole), strict=True):
        assert_allclose(ours, expected, rtol=1e-12, atol=1e-9)
    for ours, expected in zip(zip(*map(model.fit, parts), strict=True), model.fit(block), strict=True):
        assert_array_equal(np.concatenate(ours), expected)


@each_kind
def test_the_aligned_sum_is_that_of_interpolated_spectra(settings):
    block = peaks(PLACES, pictures(np.random.default_rng(8), 3)) + (0 if settings.zero_baseline else MZ)
    offsets = np.array([0.0, 0.93, -1.71])
    total = aligned_sum(pixels_of(block, MZ, settings), Shifts(MZ[[0, -1]], np.c_[offsets, offsets]))
    assert_allclose(
        total, sum(np.interp(MZ + offset, MZ, y) for offset, y in zip(offsets, block, strict=True)), atol=0.01
    )
