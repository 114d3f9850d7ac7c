"""Spectra that are read as points must be those of the cube."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from daskdeconv import open_cube
from daskdeconv.cube.points import point_reader
from daskdeconv.numerics.resampling import GridShifter, SpectrumResampler
from daskdeconv.simulation.orbitrap import simulate_orbitrap
from tests.io.specimens import write_imzml

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PIXELS = [(1, 1), (3, 2), (2, 1), (1, 2), (3, 2)]  # out of order, with holes and a duplicate


def own_axes(seed):
    return list(simulate_orbitrap(20, (400, 410), 30_000, seed).spectra(len(PIXELS)))


def without_zeros(seed):
    return [(mz[y > 0], y[y > 0]) for mz, y in own_axes(seed)]


def one_grid(seed):
    rng = np.random.default_rng(seed)
    mz = np.linspace(20, 22, 3000) ** 2
    peaks = np.exp2(-4 * ((mz - rng.uniform(400, 484, (12, 1))) / 0.1) ** 2).sum(axis=0)
    return [(mz[y > 0], y[y > 0]) for y in rng.poisson(300 * peaks, (len(PIXELS), len(mz)))]


def drifting_and_dense(seed):
    rng = np.random.default_rng(seed)
    mz = np.linspace(400, 410, 500)
    return [(mz + rng.uniform(0, 0.02), 5 + np.sin(mz * 3) ** 2 * rng.uniform(50, 90)) for _ in PIXELS]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("given", [None, 300, 20_000])
@pytest.mark.parametrize("make", [own_axes, without_zeros, one_grid, drifting_and_dense])
def test_points_are_the_values_of_the_cube(make, given, seed, tmp_path):
    spectra = make(seed)
    spectra[2][1][5] = 0
    mz = None if given is None else np.linspace(401, 409, given)
    cube = open_cube(write_imzml(tmp_path, spectra, pixels=PIXELS), mz=mz, duplicates="mean")
    reader = point_reader(cube)
    wanted = np.array([5, 0, 2, 3, 1])
    points = reader.part(wanted)(reader.axis)
    assert_allclose(points.dense(), cube.values.reshape(6, -1)[wanted], rtol=1e-6)
    assert points.measured.tolist() == [True, True, False, True, True]
    assert points.value.all()
    assert all((np.diff(channels) > 0).all() for channels, _ in points.lists())


@pytest.mark.parametrize("stripped", [False, True])
@pytest.mark.parametrize("channels", [30, 400, 5000])
def test_resampling_only_near_the_points_misses_nothing(channels, stripped):
    rng = np.random.default_rng(channels)
    new_mz = np.linspace(99, 201, channels)
    resampler = SpectrumResampler(new_mz, np.full(channels, 0.25))
    for _ in range(50):
        mz = np.linspace(100, 200, 400) + rng.uniform(-2, 2)
        intensity = rng.normal(size=400) * (rng.uniform(size=400) < rng.choice([0, 0.02, 0.5]))
        near, values = resampler.points(mz, intensity, stripped=stripped)
        assert (np.bincount(near, values, channels) == resampler(mz, intensity, stripped=stripped)).all()


@pytest.mark.parametrize("power", [1, 2, -2])
def test_a_shifted_grid_is_interpolated_as_any_other(power):
    def axis(channels):
        return 500 * (1 + np.sign(power) * 2e-5 * channels) ** power

    rng = np.random.default_rng(0)
    new_mz = axis(np.arange(3000))
    for _ in range(20):
        intensity = np.pad(np.repeat(rng.uniform(size=595) < 0.3, 5) * rng.uniform(1, 2, 2975), 5)
        intensity[rng.integers(2985, size=50)] = 0
        is_inner = np.convolve(intensity > 0, np.ones(3), "same") == 3
        jitter = rng.uniform(-0.24, 0.24, 2985) * (is_inner & (rng.uniform(size=2985) < 0.1))
        mz = axis(np.arange(5, 2990) + rng.uniform(-2, 2) + jitter * (np.abs(jitter) > 0.15) * (np.arange(2985) % 2))
        channels, values = GridShifter(new_mz).points(mz[intensity > 0], intensity[intensity > 0])
        assert (np.diff(channels) > 0).all()
        assert_allclose(np.bincount(channels, values, 3000), np.interp(new_mz, mz, intensity), atol=0.01)
    for step in (0.5, 1.2, 2):
        assert GridShifter(new_mz).points(axis(step * np.arange(1000)), np.ones(1000)) is None


def test_a_changed_cube_is_not_read_as_its_file(tmp_path):
    cube = open_cube(write_imzml(tmp_path, one_grid(0)))
    assert point_reader(cube.copy(deep=True))
    in_place = cube.copy()
    in_place[0, 0] = 0
    shifted = cube.assign_coords(mz=cube["mz"] + 1)
    for changed in (cube * 2, cube[:, 1:], cube.T, in_place, shifted, cube.assign_attrs(spectrum_type="centroid")):
        assert point_reader(changed) is None
