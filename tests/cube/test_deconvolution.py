import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client

from daskdeconv import InputError, deconvolve, deconvolve_spectrum, estimate, peak_table
from daskdeconv.cube import deconvolution
from daskdeconv.cube.sampling import sample_spectra
from daskdeconv.model.result import Status
from daskdeconv.simulation.spectra import simulate_spectra


@pytest.fixture(scope="module")
def cube():
    scene = simulate_spectra(0, spectra=12, channels=3000, peaks=15)
    values = scene.intensity.reshape(3, 4, -1).astype(np.float32)
    values[0, 0], values[0, 1, 7], values[0, 2, :400], values[0, 3, 100:130] = np.nan, np.inf, np.nan, np.nan
    return xr.DataArray(values, {"y": [5, 6, 7], "x": [1, 2, 3, 4], "mz": scene.mz})


@pytest.fixture(scope="module")
def expected(cube):
    return deconvolve(cube).compute(scheduler="synchronous")


@pytest.fixture
def solved(monkeypatch):
    """The number of spectra in each call of the solver."""
    counts, fit = [], deconvolution.fit_spectra
    monkeypatch.setattr(deconvolution, "fit_spectra", lambda y, *rest: counts.append(len(y)) or fit(y, *rest))
    return counts


def test_each_pixel_is_the_fit_of_its_spectrum(cube, expected):
    one = deconvolve_spectrum(cube[2, 1].values, cube.mz, settings=estimate(cube))
    pixel = expected.isel(y=2, x=1)
    np.testing.assert_array_equal(pixel.peaks, one.peaks.astype(np.float32))
    np.testing.assert_array_equal(pixel.baseline, one.baseline.astype(np.float32))
    np.testing.assert_allclose((pixel.mz + pixel.peak_offset)[one.peaks > 0], one.peak_mz, rtol=1e-9)
    assert pixel.n_peaks == len(one.peak_mz)


def test_bad_pixels_are_flagged_and_the_rest_go_on(expected):
    assert expected.status[0].values.tolist() == [Status.NOT_MEASURED, Status.INVALID, Status.INVALID, Status.SOLVED]
    assert (expected.status[1:] == Status.SOLVED).all()
    for name in ("peaks", "peak_offset", "peak_snr", "baseline", "noise", "residual_rms", "kkt_residual"):
        assert expected[name][0, :3].isnull().all()
        assert expected[name][:, 3].notnull().all()


@pytest.mark.parametrize("chunks", [{"y": 1, "x": 1}, {"x": 3}, {"y": 2, "mz": 700}])
@pytest.mark.parametrize("order", [("y", "x", "mz"), ("mz", "y", "x"), ("x", "mz", "y")])
def test_the_result_is_the_same_for_any_chunking_and_order(cube, expected, chunks, order):
    result = deconvolve(cube.transpose(*order).chunk(chunks)).compute(scheduler="threads")
    xr.testing.assert_identical(result.transpose("y", "x", "mz"), expected)


def test_the_result_is_the_same_on_a_cluster(cube, expected):
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        xr.testing.assert_identical(deconvolve(cube.chunk(x=2)).compute(), expected)


def test_a_falling_axis_and_a_lone_spectrum(cube, expected):
    result = deconvolve(cube[1, 1, ::-1], settings=estimate(cube)).compute()
    xr.testing.assert_identical(result, expected.isel(y=1, x=1))


@pytest.mark.parametrize(
    "use",
    [
        lambda result, path: result.compute(),
        lambda result, path: result.to_zarr(path, consolidated=False),
        lambda result, path: peak_table(result).compute(),
    ],
    ids=["compute", "to_zarr", "peak_table"],
)
def test_each_spectrum_is_solved_once_and_only_when_asked(cube, solved, use, tmp_path):
    result = deconvolve(cube.chunk(y=1, x=2))
    assert solved == []
    use(result, tmp_path / "result.zarr")
    assert solved == [2] * 6


def test_estimated_settings_reproduce_the_run_without_reading(cube, expected):
    settings = estimate(cube)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        result = deconvolve(cube.chunk(x=1), settings=settings)
    xr.testing.assert_identical(result.compute(), expected)


def test_the_table_holds_every_peak(cube, expected):
    table = peak_table(deconvolve(cube.chunk(y=2, x=3))).compute()
    assert list(table.columns) == ["y", "x", "mz", "height", "area", "snr", "fwhm", "mz_error", "area_error"]
    assert len(table) == expected.n_peaks.sum()
    one = deconvolve_spectrum(cube[2, 1].values, cube.mz, settings=estimate(cube))
    rows = table.query("y == 7 and x == 2")
    np.testing.assert_allclose(rows[["mz", "height", "snr"]].T, [one.peak_mz, one.peak_height, one.peak_snr], rtol=1e-6)
    assert rows["area"].sum() == pytest.approx(np.trapezoid(one.fitted, cube.mz), rel=1e-3)


def test_the_table_of_selections_and_of_labelled_spectra(expected):
    assert list(peak_table(expected.isel(y=1, x=1)).compute().columns) == [
        "mz",
        "height",
        "area",
        "snr",
        "fwhm",
        "mz_error",
        "area_error",
    ]
    named = expected.isel(y=1).rename(x="spectrum").assign_coords(spectrum=list("abcd"))
    assert sorted(set(peak_table(named).compute()["spectrum"])) == list("abcd")


def test_the_table_refuses_what_is_unfinished_or_no_result(expected):
    with pytest.raises(InputError, match="unfinished"):
        peak_table(expected.assign(status=expected.status * 0 + 255)).compute()
    with pytest.raises(InputError, match="not a result"):
        peak_table(expected.drop_attrs())


def test_the_sample_of_a_large_image_does_not_depend_on_its_order_or_chunks():
    image = xr.DataArray(np.random.default_rng(0).random((30, 41, 9)), dims=("y", "x", "mz"))
    np.testing.assert_array_equal(sample_spectra(image.transpose("x", "y", "mz").chunk(7)), sample_spectra(image))


def test_the_sample_is_bounded_and_finds_a_small_section_on_a_large_slide():
    reads = []

    def block(block_id=None):
        reads.append(block_id)
        return np.full((1, 100, 50), 1.0 if 400 <= block_id[0] < 403 else np.nan)

    data = da.map_blocks(block, chunks=((1,) * 1000, (100,) * 10, (50,)), meta=np.empty((0, 0, 0)))
    sample = sample_spectra(xr.DataArray(data, dims=("y", "x", "mz")))
    assert 0 < len(sample) <= 128
    assert (sample == 1).all()
    assert len(reads) < 2000


def test_the_sample_is_drawn_from_the_measured_pixels_however_few_they_are():
    slide = np.full((700, 900, 9), np.nan, np.float32)
    slide[:2, :2], slide[-2:, -2:] = 1, 2
    sample = sample_spectra(xr.DataArray(slide, dims=("y", "x", "mz")))
    assert np.unique(sample[:, 0], return_counts=True)[1].tolist() == [4, 4]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cube: cube.values, "Expected an xarray.DataArray"),
        (lambda cube: cube.rename(mz="mass"), "no 'mz'"),
        (lambda cube: cube.astype(complex), "real numbers"),
        (lambda cube: cube[:0], "empty"),
        (lambda cube: cube[..., :4], "too short"),
        (lambda cube: cube.roll(mz=5, roll_coords=True), "not strictly monotonic"),
        (lambda cube: cube.assign_attrs(spectrum_type="centroid"), "centroided"),
        (lambda cube: cube.rename(x="status"), "Rename it"),
    ],
)
def test_bad_cubes_are_refused_with_the_cause(cube, change, message):
    with pytest.raises(InputError, match=message):
        deconvolve(change(cube))
