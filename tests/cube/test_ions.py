import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskdeconv
from benchmarks.ions import score_ions, simulate_image
from daskdeconv import InputError, Pipeline, Settings, ion_images, steps
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.cube.profiles import Profiles
from daskdeconv.io.store.reading import describe_result
from daskdeconv.simulation.scoring import score_images
from daskdeconv.simulation.spectra import DEMO, Instrument, simulate_tissue
from tests.pipeline.slides import make_slide


@pytest.mark.parametrize("seed", [10, 11])
def test_faint_rare_and_paired_ions_are_found(seed):
    score = score_ions(simulate_image(seed))
    assert score.missed == []
    assert score.false <= 1
    assert score.error_ratio <= 1.2


@pytest.mark.parametrize(
    "hardship",
    [{"drift": 1 / 3}, {"rare": (0.002, 7)}, {"instrument": Instrument(1500, (2000, 4000), (3, 4.5), tail=1.6)}],
    ids=["drift", "too rare for the mean", "tailing"],
)
def test_harder_images(hardship):
    score = score_ions(simulate_image(13, **hardship))
    assert score.missed == []
    assert score.false <= 1


def test_a_tissue_of_few_regions_gives_each_ion_once():
    """Where an ion is absent, the misfit of its close neighbour must not pass for a third one."""
    tissue = simulate_tissue(1, shape=(24, 32), **DEMO | {"drift": 0, "hidden": [0.3, 0.4, 0.5, 0.6] * 2})
    images = ion_images(xr.DataArray(tissue.intensity, {"mz": tissue.mz}, ("y", "x", "mz")))
    score = score_images(tissue, images["mz"].values, images.values)
    assert score.false_features == 0
    assert score.correlation.min() > 0.85


def test_the_sample_of_a_large_image_reaches_its_small_regions():
    cube = xr.DataArray(
        np.indices((120, 120, 8))[0] * 120 + np.arange(120)[:, None], {"mz": np.arange(8.0)}, ("y", "x", "mz")
    )
    sample = Profiles(PreparedSpectra.of(cube))._sample(Settings(fwhm=[(0, 2)], zero_baseline=False), 256)
    rows, columns = np.divmod([int(spectrum.values[0]) for spectrum in sample.spectra], 120)
    assert len({*zip(rows // 20, columns // 20, strict=True)}) == 36


def test_a_pair_near_the_end_of_the_axis_bends_no_drift():
    slide = make_slide().sel(mz=slice(2200, 5800), x=slice(2, 10))
    found = Pipeline(steps.Align(), steps.IonImages())(slide)["mz"].values
    truth = simulate_tissue(shape=(8, 10), channels=1500, peaks=12).ion_mz[1:5]
    assert_allclose(found[:4], truth, atol=0.5)


def test_a_wrong_width_gives_no_satellites():
    image = simulate_image(14, pixels=500, rare=(0.02, 10))
    for factor in (0.9, 1.15):
        found = ion_images(image.cube, fwhm=factor * image.instrument.fwhm[[0, -1]], shape="gaussian")["mz"].values
        assert (np.abs(found[:, None] - image.ion_mz) > image.fwhm / 3).all(axis=1).sum() <= 1
        assert len(image.ion_mz) - 1 <= len(found) <= len(image.ion_mz) + 1


def test_noise_on_a_bent_baseline_has_no_features():
    mz = np.arange(1000.0)
    baseline = 300 * np.exp(-mz / 200) + 20 * np.exp(-(((mz - 600) / 70) ** 2))
    cube = xr.DataArray(np.random.default_rng(0).normal(baseline, 1, (600, 1000)), {"mz": mz}, ("spectrum", "mz"))
    assert ion_images(cube, fwhm=8, shape="gaussian").shape == (600, 0)


@pytest.mark.parametrize("breadth", [1.5, 2.5, 3.5])
def test_a_peak_far_broader_than_the_others_is_not_lost(breadth):
    mz = np.arange(1000.0)
    signal = 30 * np.exp2(-4 * ((mz[:, None] - [150, 300, 500, 700, 850]) / [8, 8, 8 * breadth, 8, 8]) ** 2).sum(axis=1)
    cube = xr.DataArray(np.random.default_rng(0).normal(signal, 1, (60, 1000)), {"mz": mz}, ("spectrum", "mz"))
    assert np.abs(ion_images(cube, fwhm=8, shape="gaussian")["mz"] - 500).min() < 8 * breadth / 3


def test_listed_features_keep_their_order_and_one_outside_the_axis_is_nan():
    slide = make_slide()
    everything = ion_images(slide)
    listed = [float(everything["mz"][9]) + 1, 10.0, float(everything["mz"][3]) - 1]
    with pytest.warns(UserWarning, match="m/z 10 lies outside the axis, 2000 to 6000, so its image is NaN"):
        images = ion_images(slide.chunk(y=3), mz=listed)
    assert images.chunks is not None
    assert_array_equal(images["mz"], listed)
    assert_array_equal(images[..., [0, 2]], everything[..., [9, 3]])
    assert_array_equal(images["fwhm"][[0, 2]], everything["fwhm"][[9, 3]])
    assert images[..., 1].isnull().all()


def test_the_search_reads_each_block_once_beside_its_two_samples():
    slide, reads = make_slide(), []
    counted = slide.copy(
        data=slide.chunk(y=1).data.map_blocks(lambda block: reads.append(1) or block, meta=slide.data[:0])
    )
    ion_images(counted, settings=daskdeconv.estimate(slide))
    assert len(reads) == 3 * slide.sizes["y"]  # so small a slide is all in each sample


def test_a_run_stores_the_drift_and_says_how_large_it_was(tmp_path):
    tissue = simulate_tissue(shape=(8, 10), channels=1500, peaks=12, drift=1)
    cube = xr.DataArray(tissue.intensity, {"mz": tissue.mz}, ("y", "x", "mz"))
    cube[4, 4] = np.random.default_rng(0).normal(500, 40, 1500)
    daskdeconv.run(cube, tmp_path / "r.zarr", ion_images=True, progress=False)
    ions = xr.open_zarr(tmp_path / "r.zarr", group="ions").load()
    truth = 1e6 * np.vectorize(tissue.mass_error)(*np.indices((8, 10)))
    truth[cube[..., 0].isnull()] = truth[4, 4] = np.nan
    assert_allclose(ions["drift_ppm"], truth - np.nanmean(truth), atol=0.05 * np.nanstd(truth))
    assert_allclose(ions["fwhm"], np.interp(ions["mz"], tissue.mz, tissue.fwhm), rtol=0.15)
    (note,) = describe_result(tmp_path / "r.zarr")["notes"]
    assert float(re.search(r"drift by ([\d.]+) ppm", note)[1]) == pytest.approx(np.nanstd(truth), rel=0.02)
    assert f"1 of {np.isfinite(truth).sum() + 1} pixels could not show theirs" in note
    lazy = ion_images(cube.chunk(x=3))
    assert_array_equal(lazy, ions["height"])
    held = ion_images(cube, follow_drift=False)
    assert_array_equal(held["mz"], lazy["mz"])
    assert np.nanmedian(abs(held - lazy) / lazy.mean(["y", "x"])) > 0.2


def test_bad_pixels_are_nan_and_spoil_nothing():
    slide = make_slide()
    clean = ion_images(slide)
    slide[4, 4, 100], slide[3, 3, 500:520], slide[5, 5, 200:] = np.inf, np.nan, np.nan
    images = ion_images(slide).compute()
    assert_allclose(images["mz"], clean["mz"], atol=1)
    assert_array_equal(np.argwhere(images[..., 0].isnull().values & clean[..., 0].notnull().values), [[4, 4], [5, 5]])


@pytest.mark.parametrize(
    ("mz", "message"),
    [([], "one or more"), (["a"], "numbers"), ([np.nan], "finite"), ([10], "outside"), ([[3000]], "list")],
)
def test_a_bad_list_is_explained(mz, message):
    with pytest.raises(InputError, match=message):
        ion_images(make_slide(), mz=mz)


def test_an_image_with_no_measured_pixel_is_explained():
    with pytest.raises(InputError, match="No measured pixel"):
        ion_images(make_slide() * np.nan, fwhm=20, shape="gaussian")


@pytest.mark.parametrize("seed", [0, 1])
def test_a_hump_under_strong_peaks_is_no_row_of_features(seed):
    tissue = simulate_tissue(seed, shape=(60, 80), channels=1500, peaks=12)
    found = ion_images(xr.DataArray(tissue.intensity, {"mz": tissue.mz}, ("y", "x", "mz")))["mz"].values
    assert len(tissue.ion_mz) <= len(found) <= len(tissue.ion_mz) + 1
