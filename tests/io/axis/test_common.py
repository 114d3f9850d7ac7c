import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv import InputError, open_cube
from daskdeconv.io.axis import common as axes
from tests.io.specimens import MZ, assumed, profile, read, write_imzml

CHANNELS = np.arange(3000)
ANALYSERS = {
    "even": 400 + 0.05 * CHANNELS,
    "time of flight": (20 + 0.004 * CHANNELS) ** 2,
    "orbitrap": (0.05 - 4e-6 * CHANNELS) ** -2.0,
    "cyclotron": 1 / (2.5e-3 - 5e-7 * CHANNELS),
}
analysers, seeds = st.sampled_from(sorted(ANALYSERS)), st.integers(0, 10**6)
quick = settings(max_examples=20, phases=[Phase.generate])


def peaks(rng, count=12, sigma=2.5):
    """Whole counts by channel, with zeros between the peaks."""
    centres, heights = rng.uniform(20, 2980, (count, 1)), rng.uniform(100, 1000, (count, 1))
    return np.rint((heights * np.exp(-0.5 * ((CHANNELS - centres) / sigma) ** 2)).sum(axis=0))


@quick
@given(analysers, seeds, st.sampled_from([2, 6, 40]), st.sampled_from([0.6, 2.5]), st.sampled_from(["<f4", "<f8"]))
def test_a_stripped_grid_is_recovered(tmp_path_factory, analyser, seed, count, sigma, mz_dtype):
    rng, mz = np.random.default_rng(seed), ANALYSERS[analyser]
    truth = np.array([peaks(rng, sigma=sigma) for _ in range(count)])
    path = write_imzml(tmp_path_factory.mktemp("grid"), [(mz[y > 0], y[y > 0]) for y in truth], mz_dtype=mz_dtype)
    cube = read(path)
    first, last = np.flatnonzero(truth.any(axis=0))[[0, -1]]
    assert (cube.attrs["spectrum_type"], assumed(cube)) == ("profile", "")
    assert_array_equal(cube[0], truth[:, first : last + 1])
    assert np.abs(np.interp(cube["mz"], mz, CHANNELS) - CHANNELS[first : last + 1]).max() < 0.2


@quick
@given(analysers, seeds, st.sampled_from([0.02, 0.2, 0.5, 0.95]), st.sampled_from([3, 40]))
def test_scattered_counts_stay_in_their_channels(tmp_path_factory, analyser, seed, density, count):
    rng, mz = np.random.default_rng(seed), ANALYSERS[analyser]
    truth = rng.poisson(-np.log(1 - density), (count, len(mz)))
    cube = read(write_imzml(tmp_path_factory.mktemp("counts"), [(mz[y > 0], y[y > 0]) for y in truth]))
    measured = truth.any(axis=0)
    assert_array_equal(cube[0].sel(mz=mz[measured]), truth[:, measured])
    assert cube.sum() == truth.sum()


@quick
@given(analysers, seeds, st.sampled_from([2, 5, 40]), st.sampled_from([1e-6, 0.03, 0.5, 3]))
def test_shifted_axes_are_resampled_at_their_own_spacing(tmp_path_factory, analyser, seed, count, shift):
    rng, mz = np.random.default_rng(seed), ANALYSERS[analyser]
    own = [np.interp(CHANNELS[10:-10] + shift * (i % 3) + 0.01 * shift * (i // 3), CHANNELS, mz) for i in range(count)]
    spectra = [(axis, 500 + peaks(rng)[10:-10]) for axis in own]
    cube = read(write_imzml(tmp_path_factory.mktemp("shifted"), spectra, dtype="<f8"))
    channels = np.interp(cube["mz"], mz, CHANNELS)
    assert_allclose(np.diff(channels), 1, atol=1e-6)
    assert max(axis[0] for axis in own) <= cube["mz"][0] and cube["mz"][-1] <= min(axis[-1] for axis in own)
    assert len(channels) > 2970 and not assumed(cube)
    assert_allclose(cube[0], [np.interp(cube["mz"], *spectrum) for spectrum in spectra])


@quick
@given(analysers, seeds, st.booleans(), st.sampled_from([0.8, 2.5]))
def test_no_line_is_drawn_across_a_gap(tmp_path_factory, analyser, seed, give_axis, sigma):
    rng, mz = np.random.default_rng(seed), ANALYSERS[analyser]
    own = [np.interp(CHANNELS + rng.uniform(), CHANNELS, mz) for _ in range(6)]
    truth = [np.where((y := peaks(rng, sigma=sigma)) > 3, y, 0) for _ in own]
    path = write_imzml(tmp_path_factory.mktemp("gaps"), [(x[y > 0], y[y > 0]) for x, y in zip(own, truth, strict=True)])
    cube = read(path, mz=mz if give_axis else None)
    assert_allclose(np.diff(np.interp(cube["mz"], mz, CHANNELS)), 1, atol=0.15)
    for spectrum, x, y in zip(cube.values[0], own, truth, strict=True):
        inside = (cube["mz"].values >= x[y > 0][0]) & (cube["mz"].values <= x[y > 0][-1])
        assert_allclose(spectrum[inside], np.interp(cube["mz"], x, y)[inside], atol=0.01 * y.max())
        assert not spectrum[np.interp(cube["mz"], x, np.convolve(y, np.ones(3), "same")) == 0].any()
        assert spectrum.sum() == pytest.approx(y.sum(), rel=0.1)


def random_axis(rng):
    return np.sort(rng.uniform(1000, 1050, 600))


def jittered_axis(rng):
    return MZ + rng.uniform(-0.08, 0.08, len(MZ))


def stitched_axis(rng):
    return np.concatenate([np.arange(1000, 1025, 0.05), np.arange(1025, 1050, 0.3)]) + rng.uniform(0, 0.04)


def rounded_axis(rng):
    return np.round(np.arange(1000 + rng.uniform(), 1050, 0.234), 1)


@pytest.mark.parametrize("make", [random_axis, jittered_axis, stitched_axis, rounded_axis])
@pytest.mark.parametrize("count", [2, 6])
@pytest.mark.parametrize("seed", range(3))
def test_uneven_axes_are_not_taken_for_stripped_ones(make, count, seed, tmp_path):
    rng = np.random.default_rng(seed)
    spectra = [(mz := make(rng), profile(i, mz, 50)) for i in range(count)]
    cube = read(write_imzml(tmp_path, spectra))
    assert cube.attrs["spectrum_type"] == "profile"
    assert_allclose(cube[0], [np.interp(cube["mz"], *spectrum) for spectrum in spectra], rtol=1e-6)


def test_every_other_channel_is_a_coarser_axis_and_not_a_comb(tmp_path):
    cube = read(write_imzml(tmp_path, [(MZ, profile(0)), (MZ[::2], profile(1)[::2])]))
    assert_allclose(cube[0, 1], np.interp(MZ[:-1], MZ[::2], profile(1)[::2]))


@pytest.mark.parametrize("shift", [0, 0.1])
def test_a_baseline_is_not_continued_with_zeros(shift, tmp_path):
    cube = read(write_imzml(tmp_path, [(MZ, profile(0)), (MZ[80:] - shift, profile(1)[80:])]))
    assert cube.min() == 5 and cube["mz"][0] > 1019.8
    assert "loses 40%" in assumed(cube)


def test_spectra_with_no_range_in_common_are_refused(tmp_path):
    with pytest.raises(InputError, match="no m/z range in common"):
        open_cube(write_imzml(tmp_path, [(MZ, profile(0)), (MZ + 100.1, profile(0))]))


@pytest.mark.parametrize("odd", [0, 57, 99])
def test_a_peak_in_one_pixel_outside_the_sample_is_kept(odd, tmp_path):
    truth = np.tile(np.pad(profile(0, background=0), (0, 100)), (100, 1))
    truth[odd, 280:283] = 7
    mz = 1000 + 0.25 * np.arange(300)
    cube = read(write_imzml(tmp_path, [(mz[y > 0], y[y > 0]) for y in truth]))
    assert_array_equal(cube.sum("mz")[0], truth.sum(axis=1))


def test_one_stray_axis_puts_no_zeros_into_the_others(tmp_path, monkeypatch):
    spectra = [(MZ + 0.1 * (i == 1), profile(i)) for i in range(100)]
    path = write_imzml(tmp_path, spectra)
    assert read(path).min() == 5
    monkeypatch.setattr(axes, "SURVEY_POINTS", 0)
    with pytest.raises(InputError, match=r"x=2, y=1.*give an axis"):
        read(path)


@pytest.mark.parametrize("continuous", [True, False])
def test_a_falling_axis_is_turned_round(continuous, tmp_path):
    cube = read(write_imzml(tmp_path, [(MZ[::-1], profile(i)[::-1]) for i in range(3)], continuous=continuous))
    assert_array_equal(cube["mz"], MZ)
    assert_array_equal(cube[0], [profile(i) for i in range(3)])


def test_users_may_give_the_axis(tmp_path):
    path, mz = write_imzml(tmp_path), np.linspace(1005, 1045, 301)
    np.savetxt(tmp_path / "axis.txt", mz[::-1], header="m/z")
    for axis in [mz, mz.tolist(), tmp_path / "axis.txt"]:
        cube = read(path, mz=axis)
        assert_array_equal(cube["mz"], mz)
        assert_allclose(cube[1, 2], np.interp(mz, MZ, profile(5)), rtol=1e-6)
        assert not assumed(cube)
    assert "is zero" in assumed(read(path, mz=MZ - 5))
    assert "as coarse" in assumed(read(path, mz=MZ[::8]))


def test_a_given_axis_mends_repeats_and_disorder(tmp_path):
    order = np.random.default_rng(0).permutation(np.r_[:200, 7])
    assert_array_equal(read(write_imzml(tmp_path, [(MZ[order], profile(0)[order])]), mz=MZ)[0, 0], profile(0))


@pytest.mark.parametrize("axis", [[1010], [1010, 1020, 1015], [1010, np.nan], [[1, 2]], 0.5, [1, 2], ["a", "b"]])
def test_a_bad_axis_is_refused(axis, tmp_path):
    with pytest.raises(InputError, match="given m/z axis"):
        open_cube(write_imzml(tmp_path), mz=axis)


def test_a_grid_past_the_limit_is_refused(tmp_path):
    mz = 100 + 1e-6 * np.arange(30)
    with pytest.raises(InputError, match="limit"):
        open_cube(write_imzml(tmp_path, [(np.append(mz, 2000 + i), profile(0)[:31]) for i in range(2)]))


def peak_list(rng, isotopes=1):
    mz = np.sort((rng.uniform(400, 1200, (60, 1)) + 1.00335 * np.arange(isotopes)).ravel())
    return mz, rng.lognormal(5, 1, len(mz))


def binned(rng):
    return MZ, np.where(np.arange(200) % 17 == 3, rng.uniform(50, 500, 200), 0)


def noisy_profile(rng):
    return MZ, profile(0) + rng.normal(0, 3, 200)


@pytest.mark.parametrize("label", ["profile", "centroid", None])
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (peak_list, "centroid"),
        (lambda rng: peak_list(rng, 5), "centroid"),
        (binned, "centroid"),
        (noisy_profile, "profile"),
    ],
)
def test_the_data_outrank_the_label(make, expected, label, tmp_path):
    rng = np.random.default_rng(1)
    path = write_imzml(tmp_path, [make(rng) for _ in range(4)], label=label)
    cube = read(path)
    assert cube.attrs["spectrum_type"] == expected
    assert ("labelled" in assumed(cube)) == (label not in (expected, None))
    assert read(path, spectrum_type="centroid").attrs["spectrum_type"] == "centroid"


@pytest.mark.parametrize("unit", [1, 25, 0.37])
def test_single_ions_are_not_centroids(unit, tmp_path):
    counts = unit * np.random.default_rng(3).poisson(0.02, (4, len(CHANNELS)))
    cube = read(write_imzml(tmp_path, [(ANALYSERS["time of flight"], y) for y in counts]))
    assert (cube.attrs["spectrum_type"], assumed(cube)) == ("profile", "")


def test_centroids_are_never_interpolated(tmp_path):
    rng = np.random.default_rng(2)
    spectra = [peak_list(rng) for _ in range(3)]
    path = write_imzml(tmp_path, spectra, label="centroid", dtype="<f8")
    for axis in [None, np.arange(390.0, 1210)]:
        assert_allclose(read(path, mz=axis).sum("mz")[0], [y.sum() for _, y in spectra])
