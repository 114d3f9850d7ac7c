"""Axes with stripped zeros, overlaps and drift."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv import InputError, open_cube
from daskdeconv.cube.points import point_reader
from daskdeconv.io.axis import common
from daskdeconv.numerics.resampling import resample, resampling_matrix
from tests.io.axis.test_common import ANALYSERS, CHANNELS, analysers, peak_list, peaks, quick, seeds
from tests.io.specimens import MZ, assumed, profile, read, write_imzml, write_mzml, write_mzxml, write_text


def write_zarr(path, mz, y):
    xr.DataArray([y], {"mz": mz}, ("x", "mz"), "intensity").to_zarr(path, zarr_format=2)
    return path


WRITERS = {
    "text": lambda folder, mz, y: write_text(folder / "a.txt", mz, y),
    "mzML": lambda folder, mz, y: write_mzml(folder / "a.mzML", [(mz, y)]),
    "mzXML": lambda folder, mz, y: write_mzxml(folder / "a.mzXML", [(mz, y)]),
    "imzML": lambda folder, mz, y: write_imzml(folder, [(mz, y)] * 3, continuous=True),
    "zarr": lambda folder, mz, y: write_zarr(folder / "a.zarr", mz, y),
}


def first_spectrum(cube):
    return cube.values.reshape(-1, cube.sizes["mz"])[0]


@quick
@given(analysers, seeds, st.sampled_from(sorted(WRITERS)), st.sampled_from([0, 0.05, 0.5]), st.sampled_from([0, 4]))
def test_one_axis_gets_its_zeros_back(tmp_path_factory, analyser, seed, writer, stray, padding):
    rng, mz = np.random.default_rng(seed), ANALYSERS[analyser]
    y = rng.poisson(peaks(rng) + stray * (not padding)).astype(float)
    kept = np.convolve(y > 0, np.ones(2 * padding + 1), "same") > 0
    cube = read(WRITERS[writer](tmp_path_factory.mktemp("one"), mz[kept], y[kept]))
    first, last = np.flatnonzero(kept)[[0, -1]]
    assert_array_equal(first_spectrum(cube), y[first : last + 1])
    assert "stripped zeros" in assumed(cube)


@pytest.mark.parametrize("analyser", ANALYSERS)
def test_values_under_a_threshold_come_back_as_zeros(analyser, tmp_path):
    y = peaks(np.random.default_rng(0), sigma=4) + 1000
    kept = y > 1050
    cube = read(write_text(tmp_path / "a.txt", ANALYSERS[analyser][kept], y[kept]))
    assert_array_equal(cube, np.trim_zeros(y * kept))


@pytest.mark.parametrize("level", [0, 50])
def test_a_rounded_axis_gets_no_zeros(level, tmp_path):
    mz = np.round((30 + 2e-4 * CHANNELS + 5e-8 * CHANNELS**2) ** 2, 2)
    y = level + peaks(np.random.default_rng(0))
    assert_array_equal(read(write_text(tmp_path / "a.txt", mz, y)).sel(mz=mz), y)
    assert read(tmp_path / "a.txt").sizes["mz"] == len(mz)


def test_a_rounded_and_stripped_axis_gets_no_zeros_inside_its_peaks(tmp_path):
    mz = np.round(500 + 0.014 * CHANNELS, 2)
    y = peaks(np.random.default_rng(0), sigma=5)
    cube = read(write_text(tmp_path / "a.txt", mz[y > 0], y[y > 0]))
    assert "stripped zeros" in assumed(cube)
    assert (cube.values[np.interp(cube["mz"], mz, y) >= 1] > 0).all()


def test_a_range_that_was_cut_out_gets_no_zeros(tmp_path):
    kept = np.r_[:1000, 1400:2000, 2100:3000]
    y = np.random.default_rng(0).poisson(60, len(kept))
    assert_array_equal(read(write_text(tmp_path / "a.txt", ANALYSERS["even"][kept], y)), y)


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("behind", [0, 0.2, 2.1])
def test_overlapping_padding_leaves_the_peaks_as_they_are(writer, behind, tmp_path):
    y = profile(0, background=0)
    at = np.flatnonzero(y)[-1]
    mz = np.insert(MZ, at + 1, MZ[at] - 0.25 * behind)
    cube = read(WRITERS[writer](tmp_path, mz, np.insert(y, at + 1, 0)))
    assert_array_equal(cube["mz"], MZ)
    assert_array_equal(first_spectrum(cube), y)
    assert "repeat or step back" in assumed(cube)


def test_a_repeat_outside_the_sample_is_mended_and_noted(tmp_path):
    spectra = [(MZ, profile(i)) for i in range(100)]
    spectra[1] = (np.insert(MZ, 9, MZ[9]), np.insert(profile(1), 9, 0))
    cube = read(write_imzml(tmp_path, spectra))
    assert_array_equal(cube[0], [profile(i) for i in range(100)])
    assert "repeat" in assumed(cube)


@pytest.mark.parametrize(
    "mz", [np.round(MZ), np.where(np.arange(200) == 195, 10_000, MZ), MZ[np.r_[:30, 31, 30, 32:200]]]
)
def test_worse_disorder_is_refused(mz, tmp_path):
    with pytest.raises(InputError, match="not strictly monotonic"):
        open_cube(write_text(tmp_path / "a.txt", mz, profile(0)))


@pytest.mark.parametrize(
    ("name", "apex"), [("mzml/orbitrap_repeats.mzML", 562.7406), ("instruments/orbitrap_peg.txt", 1581.917)]
)
def test_the_public_orbitrap_files_open(name, apex, data):
    assert float(read(data / name).idxmax()) == pytest.approx(apex, rel=2e-5)


@quick
@given(analysers, seeds, st.sampled_from([0.02, 0.2, 1]), st.sampled_from([0, 0.01, 1]), st.sampled_from([6, 40]))
def test_drifting_counts_keep_their_step_and_their_sum(tmp_path_factory, analyser, seed, stray, height, count):
    rng, mz = np.random.default_rng(seed), ANALYSERS[analyser]
    truth = rng.poisson(height * peaks(rng, 4) + stray, (count, len(mz)))
    truth[:, :3] = truth[:, -3:] = 0
    spectra = [(mz[y > 0] * (1 + rng.normal(0, 5e-6)), y[y > 0]) for y in truth]
    cube = read(write_imzml(tmp_path_factory.mktemp("drift"), spectra))
    assert_allclose(np.diff(np.interp(cube["mz"], mz, CHANNELS)), 1, atol=0.02)
    assert_allclose(cube.sum("mz")[0], truth.sum(axis=1), rtol=0.02)
    if stray < 0.1 and not height:
        assert_array_equal(cube, np.rint(cube))


@quick
@given(analysers, seeds, st.sampled_from([3, 7, 20]), st.booleans())
def test_a_coarser_axis_keeps_the_area(tmp_path_factory, analyser, seed, every, stripped):
    mz, y = ANALYSERS[analyser], peaks(np.random.default_rng(seed), sigma=1.2)
    y[:60] = y[-60:] = 0
    kept = y > 0 if stripped else slice(None)
    coarse = mz[2::every]
    cube = read(write_text(tmp_path_factory.mktemp("coarse") / "a.txt", mz[kept], y[kept]), mz=coarse)
    assert float(cube.integrate("mz")) == pytest.approx(np.trapezoid(y, mz), rel=0.02)
    step = resample(resampling_matrix(mz, coarse), y[np.newaxis])[0]
    assert_allclose(cube, step, atol=0.02 * step.max() if stripped else 1e-9)


@pytest.mark.parametrize("count", [3, 100])
def test_the_limit_on_centroids_is_exact(count, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    path = write_imzml(tmp_path, [peak_list(rng) for _ in range(count)], label="centroid")
    monkeypatch.setattr(common, "MAX_CENTROIDS", 60 * count)
    assert open_cube(path).sizes["mz"] == 60 * count
    monkeypatch.setattr(common, "MAX_CENTROIDS", 60 * count - 1)
    with pytest.raises(InputError, match="too many different"):
        open_cube(path)


@quick
@given(seeds, st.sampled_from(["centroid", None]))
def test_centroids_that_are_written_twice_or_out_of_order_are_kept_once(tmp_path_factory, seed, label):
    rng = np.random.default_rng(seed)
    lists = [peak_list(rng) for _ in range(4)]
    written = []
    for mz, height in lists:
        order = np.sort(np.r_[: len(mz), rng.integers(len(mz), size=20)])
        order = rng.permutation(order) if label else order
        written.append((mz[order], height[order]))
    with pytest.warns(UserWarning, match="kept once") as caught:
        cube = open_cube(write_imzml(tmp_path_factory.mktemp("twice"), written, label=label, dtype="<f8"))
    assert len(caught) == 1
    as_points = point_reader(cube).part(np.arange(4))(None)
    for expected, row, points in zip(lists, cube.values[0], as_points.lists(), strict=True):
        assert_array_equal([cube["mz"][row > 0], row[row > 0]], expected)
        assert_array_equal(points, expected)


def test_jumbled_values_are_centroids_only_if_somebody_says_so(tmp_path):
    mz, height = peak_list(np.random.default_rng(0))
    path = write_text(tmp_path / "a.txt", mz[np.argsort(height)], np.sort(height))
    with pytest.raises(InputError, match="--spectrum-type centroid"):
        open_cube(path)
    assert_array_equal(read(path, spectrum_type="centroid"), height)


def test_different_heights_at_one_mz_are_added(tmp_path):
    spectrum = np.array([500.0, 400, 500, 500, 600]), np.array([1.0, 7, 2, 1, 9])
    assert read(write_imzml(tmp_path, [spectrum], label="centroid")).values.ravel().tolist() == [7, 3, 9]


@pytest.mark.parametrize("label", ["centroid", None])
def test_centroids_with_zeros_around_them_are_centroids(label, tmp_path):
    mz, height = peak_list(np.random.default_rng(0))
    padded = np.add.outer(mz, [-9e-4, -8e-4, -7e-4, -6e-4, 0, 6e-4, 7e-4, 8e-4, 9e-4]).ravel()
    cube = read(write_imzml(tmp_path, [(padded, np.outer(height, np.arange(9) == 4).ravel())], label=label))
    assert cube.attrs["spectrum_type"] == "centroid"


@pytest.mark.parametrize(("name", "peaks"), [("mzml/padded_centroids.mzML", 2689), ("study/WT_rep6.imzML", 152_679)])
def test_the_public_centroids_open(name, peaks, data):
    cube = read(data / name)
    assert (cube.attrs["spectrum_type"], int((cube > 0).sum())) == ("centroid", peaks)
