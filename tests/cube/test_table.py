import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskdeconv
from daskdeconv import InputError, deconvolve, estimate, peak_table
from daskdeconv.cube import deconvolution
from daskdeconv.cube.table import COLUMNS, peak_blocks
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.pipeline import running
from daskdeconv.results.gathering import gather_result
from daskdeconv.runtime.local import local_client
from daskdeconv.simulation.spectra import simulate_spectra

RELEASED = ["peaks", "peak_offset", "peak_snr", "baseline", "status", "n_peaks", "noise", "residual_rms"]


@pytest.fixture(scope="module")
def cube():
    scene = simulate_spectra(0, spectra=12, channels=3000, peaks=15)
    values = scene.intensity.reshape(3, 4, -1).astype(np.float32)
    values[0, 0] = np.nan
    return xr.DataArray(values, {"y": [5, 6, 7], "x": [1, 2, 3, 4], "mz": scene.mz})


@pytest.fixture(scope="module")
def settings(cube):
    return estimate(cube)


@pytest.fixture(scope="module")
def plain(cube, settings):
    """The table, straight from the fit, with the channel of each peak."""
    peaks = fit_spectra(cube.values.reshape(12, -1), cube["mz"].values, settings).peaks
    return pd.DataFrame({"y": peaks.pixel // 4 + 5, "x": peaks.pixel % 4 + 1} | peaks._asdict())


@pytest.fixture(scope="module")
def results(cube, settings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    with local_client(1):
        stored = daskdeconv.run(cube, folder / "cubes.zarr", settings=settings, progress=False)
        daskdeconv.run(cube, folder / "table.zarr", settings=settings, cubes=False, ion_images=True, progress=False)
    lazy = deconvolve(cube.chunk(y=2), settings=settings)
    return {
        "lazy": lazy,
        "loaded": lazy.compute(),
        "stored": stored,
        "plain xarray": xr.open_zarr(folder / "cubes.zarr"),
        "no cubes": xr.open_zarr(folder / "table.zarr"),
        "for export": gather_result(folder / "cubes.zarr", None).fits,
    }


def assert_same(result, expected):
    table = peak_table(result).compute().sort_values(["y", "x", "mz"])
    assert len(expected)
    np.testing.assert_allclose(table[["y", "x", *COLUMNS]], expected[["y", "x", *COLUMNS]], rtol=1e-6)


@pytest.mark.parametrize("kind", ["lazy", "loaded", "stored", "plain xarray", "no cubes", "for export"])
def test_any_selection_gives_the_peaks_of_the_fit(kind, results, plain):
    result = results[kind]
    assert_same(result, plain)
    assert_same(result.isel(x=[3, 1]).transpose(..., "y"), plain.query("x in (2, 4)"))
    low, high = np.sort(plain["channel"])[[30, -30]]
    assert_same(result.isel(mz=slice(low, high)), plain.query("@low <= channel < @high"))
    assert_same(result.isel(mz=slice(None, None, -2)), plain.query("channel % 2 == 1"))
    assert_same(result.where(result["y"] > 5), plain.query("y > 5"))


@pytest.mark.parametrize("kind", ["loaded", "stored"])
def test_the_table_follows_what_a_user_does_to_the_cubes(kind, results, plain):
    result = results[kind]
    strong = result["peak_snr"] > 20
    assert_same(result.assign(peaks=result["peaks"].where(strong)), plain.query("snr > 20"))
    doubled = plain.assign(**{name: 2 * plain[name] for name in ("height", "area")})
    assert_same(result.assign(peaks=2 * result["peaks"]), doubled)
    changed = result.copy(deep=True)
    changed["peaks"][1] = 0
    assert_same(changed, plain.query("y != 6"))


def test_without_its_table_a_result_gives_the_width_of_the_model(results, plain, settings):
    table = peak_table(results["stored"][RELEASED]).compute()
    np.testing.assert_allclose(table[["mz", "height", "snr"]], plain[["mz", "height", "snr"]], rtol=1e-6)
    np.testing.assert_allclose(table["fwhm"], fwhm_at(settings, table["mz"]))
    assert table[["mz_error", "area_error"]].isna().all(axis=None)


def test_the_store_holds_the_lazy_result(results):
    xr.testing.assert_equal(results["plain xarray"], results["loaded"])
    assert set(results["stored"].dims) == set(results["lazy"].dims) == {"y", "x", "mz"}
    xr.testing.assert_equal(results["no cubes"].drop_vars("mz"), results["for export"].drop_dims("mz"))


def test_the_cubes_and_the_table_give_the_very_same_rows(results):
    tables = [peak_table(results[kind]).compute() for kind in ("stored", "for export")]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.parametrize("kind", ["stored", "for export"])
def test_a_result_can_be_copied(kind, results, tmp_path):
    results[kind].to_zarr(tmp_path / "copy.zarr", consolidated=False)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "copy.zarr", consolidated=False), results[kind])


def test_an_export_reads_the_table_and_not_the_cubes(results):
    graph = peak_table(results["for export"].isel(x=slice(2))).optimize().__dask_graph__()
    assert any("table_mz" in str(key) for key in graph)
    assert not any("peak_offset" in str(key) for key in graph)


@pytest.mark.parametrize("kind", ["lazy", "no cubes"])
def test_blocks_of_peaks_make_up_the_table(kind, results):
    for result in (results[kind], results[kind].isel(y=1, x=1)):
        frames = [block.frame() for block in peak_blocks(result)]
        pd.testing.assert_frame_equal(pd.concat(frames), peak_table(result).compute())


def test_no_peak_is_dropped_for_lack_of_room(cube, settings, monkeypatch):
    monkeypatch.setattr(deconvolution, "most_peaks", lambda *_: 3)
    with pytest.raises(InputError, match="room for 3"):
        deconvolve(cube, settings=settings).compute(scheduler="sync")


def test_a_run_warns_if_the_model_does_not_fit(cube, settings, results, monkeypatch):
    monkeypatch.setattr(running, "misfit_warning", lambda misfit: f"{misfit.size} misfits")
    with local_client(1), pytest.warns(UserWarning, match="12 misfits"):
        daskdeconv.run(cube, results["stored"].encoding["source"], settings=settings, progress=False)


def test_a_pipeline_file_can_leave_out_the_cubes(cube, settings, tmp_path):
    daskdeconv.Pipeline(daskdeconv.steps.Deconvolve(settings=settings, cubes=False)).save(tmp_path / "a.toml")
    assert "cubes = false" in (tmp_path / "a.toml").read_text()
    assert "peaks" not in daskdeconv.Pipeline.load(tmp_path / "a.toml")(cube)
    with pytest.raises(InputError, match="Without a fit"):
        daskdeconv.convert(cube, tmp_path / "cube.zarr", cubes=False)
