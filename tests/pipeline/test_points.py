"""The path that reads spectra as points must give what the dense one gives."""

import numpy as np
import pytest
import xarray as xr

import daskdeconv
from daskdeconv import Pipeline, peak_table, steps
from daskdeconv.cube import reading
from daskdeconv.cube.deconvolution import deconvolution_map
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.io.store.reading import describe_result
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.runtime.local import local_client
from daskdeconv.simulation.orbitrap import simulate_orbitrap
from tests.io.specimens import write_imzml

PIXELS = [(x, y) for y in range(1, 5) for x in range(1, 7)][1:]


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


def orbitrap(seed):
    return simulate_orbitrap(25, (400, 440), 40_000, seed)


def counts(seed):
    """A time of flight that counts ions, with stray ones, and with its zeros stripped."""
    rng = np.random.default_rng(seed)
    mz = np.linspace(20, 21, 12_000) ** 2
    apexes = rng.uniform(400, 441, (20, 1))
    shapes = np.exp2(-4 * ((mz - apexes) / 0.016) ** 2)
    rows = rng.poisson(rng.lognormal(4, 1, (len(PIXELS), 20)) @ shapes + 0.002).astype(float)
    return [(mz[y > 0], y[y > 0]) for y in rows]


def with_faults(spectra):
    spectra[3][1][spectra[3][1].argmax() + 1] = np.nan
    spectra[5][1][spectra[5][1].argmax()] = np.inf
    return spectra


@pytest.mark.parametrize(
    "make",
    [
        lambda ion: steps.Crop(410, 430),
        lambda ion: steps.Mask(min_tic=5.5e5),
        lambda ion: steps.Transform("sqrt"),
        lambda ion: steps.Normalize("tic"),
        lambda ion: steps.Normalize("rms"),
        lambda ion: steps.Normalize("reference", mz=ion, tolerance=0.02),
        lambda ion: steps.Align(fwhm=0.015),
    ],
)
def test_a_step_does_to_points_what_it_does_to_rows(make, tmp_path):
    image = orbitrap(0)
    drifts = np.random.default_rng(0).normal(1, 2e-5, len(PIXELS))
    spectra = [(mz * drift, y) for (mz, y), drift in zip(image.spectra(len(PIXELS)), drifts, strict=True)]
    cube = daskdeconv.open_cube(write_imzml(tmp_path, with_faults(spectra), pixels=PIXELS)).compute()
    step = make(image.ions[image.heights.argmax()])
    source = PreparedSpectra.of(cube)
    chain = step._added_to(source.chain, step._learn(source))
    rows = cube.values.reshape(24, -1)
    rows[7] = 0
    expected = chain.changed(chain.block(rows))
    assert not np.array_equal(expected, rows, equal_nan=True)
    np.testing.assert_allclose(chain.changed(chain.block(PointLists.of_dense(rows))).dense(), expected, rtol=1e-5)


@pytest.mark.usefixtures("client")
@pytest.mark.parametrize(
    ("spectra", "before"),
    [
        (lambda: with_faults(list(orbitrap(0).spectra(len(PIXELS)))), []),
        (lambda: counts(2), [steps.Mask(region={"x": (1, 5)}), steps.Crop(405, 435), steps.Normalize(), steps.Align()]),
    ],
)
def test_the_sparse_path_gives_the_store_of_the_dense_one(spectra, before, tmp_path, monkeypatch):
    source = write_imzml(tmp_path, spectra(), pixels=PIXELS)
    pipeline = Pipeline(*before, steps.Deconvolve(), steps.IonImages(), steps.Deisotope("lipid"))
    rows = reading.ChunkParts
    dense = pipeline.run(daskdeconv.open_cube(source).compute(), tmp_path / "dense.zarr", progress=False)
    with monkeypatch.context() as patch:
        patch.setattr(
            reading, "ChunkParts", lambda data: pytest.fail("read as rows") if data.shape[-1] > 999 else rows(data)
        )
        sparse = pipeline.run(source, tmp_path / "sparse.zarr", progress=False)
    assert sparse.attrs["settings"] == dense.attrs["settings"]
    assert float(abs(sparse["baseline"]).max()) == 0
    assert int(sparse["n_peaks"].sum()) > 150
    for group in (None, "table", "summary", "ions", "compounds"):
        both = (xr.open_zarr(tmp_path / f"{name}.zarr", group=group, chunks=None) for name in ("sparse", "dense"))
        xr.testing.assert_allclose(*both, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_of_points_is_the_fit_of_rows(seed, tmp_path):
    spectra = counts(seed) if seed % 2 else list(orbitrap(seed).spectra(len(PIXELS)))
    cube = daskdeconv.open_cube(write_imzml(tmp_path, with_faults(spectra), pixels=PIXELS))
    settings = daskdeconv.estimate(cube)
    assert settings.zero_baseline
    fit = deconvolution_map(cube["mz"].values, settings)
    rows = cube.values.reshape(24, -1)
    sparse, dense = fit(PointLists.of_dense(rows)), fit(rows)
    np.testing.assert_array_equal(sparse["status"], dense["status"])
    for name in ("peaks", "table_mz", "table_area", "table_mz_error"):
        np.testing.assert_array_equal(sparse[name].dense(float), dense[name].dense(float))


@pytest.mark.usefixtures("client")
def test_a_step_without_a_form_for_points_takes_the_dense_path(tmp_path):
    source = write_imzml(tmp_path, counts(0), pixels=PIXELS)
    pipeline = Pipeline(steps.Apply(lambda y, mz: 2 * y, name="double"), steps.Deconvolve(cubes=False))
    stored = peak_table(pipeline.run(source, tmp_path / "out.zarr", progress=False)).compute()
    np.testing.assert_array_equal(stored, peak_table(pipeline(daskdeconv.open_cube(source))).compute())
    assert describe_result(tmp_path / "out.zarr")["status"]["solved"] == len(PIXELS)
