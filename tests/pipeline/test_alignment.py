import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskdeconv
from benchmarks.ions import DRIFTS, scatter, simulate_image
from daskdeconv import InputError, Pipeline, steps
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.model.preprocessing.moving import without_shifts
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.numerics.shifts import Shifts
from daskdeconv.pipeline.composition import learn_in_turn, prepared
from daskdeconv.simulation.scoring import match_peaks
from daskdeconv.simulation.spectra import Instrument, simulate_tissue

MZ = 500 + 0.05 * np.arange(1200)
FWHM = 0.35
IONS = {510: 1000, 522.3: 400, 535.1: 2000, 548: 700}
LOCK = 528
PIXEL = np.arange(32)
DRIFT = np.random.default_rng(1).normal(0, 0.5 * FWHM, len(PIXEL))


def spectra(ions, errors):
    """Counts of ions, whose heights are one number or one for each pixel. The errors are a gain, given at the lock."""
    gains = 1 + np.broadcast_to(errors, PIXEL.shape)[:, None] / LOCK
    peaks = sum(np.reshape(h, (-1, 1)) * np.exp2(-4 * ((MZ - mz * gains) / FWHM) ** 2) for mz, h in ions.items())
    return np.random.default_rng(0).poisson(50 + peaks).astype(float)


def centroids(ions, errors):
    gains = 1 + np.broadcast_to(errors, PIXEL.shape)[:, None] / LOCK
    mz = np.array(sorted(ions)) * gains + np.random.default_rng(0).normal(0, 0.01 * FWHM, (len(PIXEL), len(ions)))
    heights = np.column_stack([np.broadcast_to(ions[ion], PIXEL.shape) for ion in sorted(ions)])
    rows = np.zeros((len(PIXEL), mz.size))
    rows[PIXEL[:, None], np.argsort(mz, axis=None).argsort().reshape(mz.shape)] = heights
    return rows, np.sort(mz, axis=None)


def aligned(kind, ions, errors, *before):
    """Each pixel's error at the lock mass as the steps find it, and what they say."""
    rows, mz = centroids(ions, errors) if kind == "centroids" else (spectra(ions, errors), MZ)
    source = PreparedSpectra.of(xr.DataArray(rows, {"mz": mz}, ("x", "mz")), as_peak_lists=kind == "centroids")
    chain = prepared(before, source, learn_in_turn(before, source, is_stored=True)).chain
    block = chain.block(rows)
    in_axis = 0 if chain.is_centroided else np.interp(LOCK, MZ, MZ - chain.counts_mz)
    return in_axis + block.shifts.at(PIXEL, LOCK), chain.findings(block.sums)


def lock(*mz, **options):
    return steps.Align(mz or [LOCK], fwhm=FWHM, **options)


kinds = pytest.mark.parametrize("kind", ["profiles", "centroids"])


@kinds
@pytest.mark.parametrize(
    ("others", "error"),
    [
        ({LOCK: 1500 * (PIXEL % 2)}, 0.5),
        ({LOCK: 1500 * (PIXEL < 3)}, -0.7),
        ({LOCK: 500, 529: 3000 * (PIXEL % 4 == 0)}, 0),
        ({LOCK: 500 * (PIXEL % 2), 527.2: 3000}, 0.15),
        ({LOCK: 5000, 527.2: 150}, 0.5),
    ],
    ids=["in half", "in few", "taller neighbour", "only the neighbour", "nearer and faint neighbour"],
)
def test_every_pixel_is_brought_to_the_lock_mass(kind, others, error):
    found, said = aligned(kind, IONS | others, error + DRIFT, lock())
    assert_allclose(found, error + DRIFT, atol=0.1 * FWHM)
    assert not said.warnings


@kinds
def test_a_pixel_that_shares_no_other_ion_finds_the_lock_mass_by_itself(kind):
    ions = {mz: height * (PIXEL > 7) for mz, height in IONS.items()}
    ions |= {LOCK: 800 * (PIXEL > 1), 529: 3000 * ((PIXEL == 1) | (PIXEL > 20))}
    found, said = aligned(kind, ions, 0.2 + DRIFT / 2, lock())
    assert_allclose(found[2:], 0.2 + DRIFT[2:] / 2, atol=0.1 * FWHM)
    assert_allclose(found[:2], 0.2, atol=0.2 * FWHM)
    assert "in 2 of 32 pixels" in said.warnings[0]


@kinds
def test_lock_masses_that_agree_outvote_a_nearer_ion(kind):
    found, _ = aligned(kind, IONS | {LOCK: 500, 527.3: 3000}, 0.7 + DRIFT, lock(LOCK, 548))
    assert_allclose(found, 0.7 + DRIFT, atol=0.1 * FWHM)


@kinds
def test_a_lock_mass_that_is_absent_or_in_doubt_is_named(kind):
    found, said = aligned(kind, IONS, 0.1 + DRIFT, lock(510, 535.8, 548))
    assert_allclose(found, 0.1 + DRIFT, atol=0.1 * FWHM)
    assert "lock mass 535.8, so it is not used" in said.warnings[0]
    _, said = aligned(kind, IONS | {527.5: 900, 528.5: 1000}, 0, lock())
    assert "might as well be a lock mass" in said.warnings[0]


@kinds
def test_max_shift_bounds_what_is_looked_for(kind):
    with pytest.raises(InputError, match="within 3 peak widths"):
        aligned(kind, IONS | {LOCK: 900}, 2, lock())
    for errors in (1 + 5 * DRIFT, 2 + DRIFT - 2 * (PIXEL == 5)):
        assert_allclose(aligned(kind, IONS | {LOCK: 900}, errors, lock(max_shift=10))[0], errors, atol=0.1 * FWHM)


@kinds
def test_a_second_alignment_keeps_the_first(kind):
    found, _ = aligned(kind, IONS | {LOCK: 900}, 0.5 + DRIFT, lock(), steps.Align(fwhm=FWHM))
    assert_allclose(found, 0.5 + DRIFT, atol=0.1 * FWHM)


def test_spectra_with_one_peak_are_aligned_on_it():
    found, _ = aligned("profiles", {LOCK: 900}, DRIFT, steps.Align(fwhm=FWHM))
    assert_allclose(found, DRIFT - DRIFT.mean(), atol=0.1 * FWHM)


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
    rows = np.array([spectrum.intensity for _, spectrum in tissue.pixels()])
    source = PreparedSpectra.of(xr.DataArray(rows, {"mz": tissue.mz}, ("x", "mz")))
    step = steps.Align()
    shifts = step._added_to(source.chain, step._learn(source)).block(rows).shifts
    assert np.std(shifts.at(np.arange(len(rows))[:, None], tissue.mz) / tissue.fwhm, mean=0) < 0.03


def test_pixels_without_peaks_stay_as_they_are():
    cube = simulate_image(0, pixels=60, drift=1).cube
    cube[:20] = np.random.default_rng(0).normal(500, 30, cube[:20].shape)
    cube[20], cube[21], cube[22] = 0, 7, np.nan
    cube[23, 100:110] = np.nan
    with pytest.warns(UserWarning, match="too few reference peaks in 22 of 59 pixels"):
        changed = Pipeline(steps.Align())(cube).compute()
    assert_array_equal(changed[:23], cube[:23])
    assert 9 <= changed[23].isnull().sum() <= 11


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


def test_moving_is_exact_for_a_parabola():
    mz = np.arange(10.0)
    shifts = Shifts(np.array([0.0, 9]), np.array([[0.3, -1.2]]))
    assert_allclose(without_shifts(mz[None] ** 2, shifts, mz, mz[1:9])[0], (mz[1:9] + shifts.at(0, mz[1:9])) ** 2)


@pytest.mark.parametrize("seed", range(5))
def test_points_move_as_rows_do(seed):
    rng = np.random.default_rng(seed)
    mz = np.cumsum(rng.uniform(0.5, 2, 200))
    rows = rng.choice([0, 0, 0, 0, 0, 0, 0, 0, 3, 7, np.nan], (20, 200))
    shifts = Shifts(mz[[0, 90, -1]], rng.normal(0, 4, (20, 3)))
    points = without_shifts(PointLists.of_dense(rows), shifts, mz, mz[3:])
    assert_array_equal(points.dense(), without_shifts(rows, shifts, mz, mz[3:]))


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


def test_a_real_lock_mass_stays_in_its_place_after_a_crop(data):
    cube = daskdeconv.open_cube(data / "imzml" / "tof_tissue.imzML")
    result = Pipeline(steps.Align([4964.5]), steps.Crop(4000, 7000), steps.Deconvolve())(cube)
    assert abs(daskdeconv.peak_table(result).compute().query("4960 < mz < 4968")["mz"].median() - 4964.5) < 0.2
