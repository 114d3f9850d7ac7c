import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskdeconv
from daskdeconv import InputError, Pipeline, steps
from daskdeconv.pipeline.file import from_toml
from daskdeconv.runtime.errors import RunError
from tests.pipeline.slides import write_slide

PREPARE = Pipeline(steps.Crop(2200, 5800), steps.Mask(region={"x": (2, 10)}), steps.Align(), steps.Normalize())
WHOLE = Pipeline(*PREPARE, steps.Deconvolve(snr=5), steps.IonImages())


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("options", [{}, {"fwhm": (20, 30), "boundary": (900, 700)}])
def test_one_step_is_the_plain_function(slide, direction, options):
    cube = slide[3:5, 3:6, ::direction]
    xr.testing.assert_equal(Pipeline(steps.Deconvolve(**options))(cube), daskdeconv.deconvolve(cube, **options))
    xr.testing.assert_equal(Pipeline(steps.IonImages(**options))(cube), daskdeconv.ion_images(cube, **options))


def test_a_pipeline_is_its_steps_in_turn(slide):
    cube = slide
    for step in PREPARE:
        cube = Pipeline(step)(cube).compute()
    assert (cube.name, cube.attrs["name"]) == ("intensity", "slide")
    xr.testing.assert_allclose(PREPARE(slide), cube, rtol=1e-5)
    result, images = WHOLE(slide).compute(), daskdeconv.ion_images(cube, snr=5)
    strongest = images.isel(feature=images.mean(["y", "x"]).values.argsort()[-5:])
    own = result["height"].swap_dims(feature="feature_mz").sel(feature_mz=strongest["mz"], method="nearest")
    assert_allclose(own.mean(["y", "x"]), strongest.mean(["y", "x"]), rtol=0.02)


def test_chunks_and_dimension_order_change_nothing(slide):
    turned = slide.transpose("y", "mz", "x").chunk(y=3, x=1, mz=400)
    xr.testing.assert_identical(WHOLE(turned).compute(), WHOLE(slide).compute())


def test_a_single_spectrum_is_a_cube_too(slide):
    result = Pipeline(steps.Crop(2200), steps.Align(), steps.Deconvolve(), steps.IonImages())(slide[4, 4]).compute()
    assert result["height"].dims == ("feature",)
    assert result["n_peaks"] >= result.sizes["feature"] >= 5


def test_pipelines_and_steps_are_values():
    assert WHOLE[:4] == PREPARE != WHOLE[1:5]
    assert len({steps.Crop(1), steps.Crop(low=1.0), steps.Crop(2), steps.Apply(np.add)}) == 3
    with pytest.raises(AttributeError):
        WHOLE.steps = ()
    with pytest.raises(ValueError, match="frozen"):
        WHOLE[0].low = 3


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([steps.Deconvolve(), steps.Crop(1)], "cannot end in Deconvolve, Crop"),
        ([steps.Deconvolve(), steps.IonImages(snr=9)], "Give them to Deconvolve"),
        ([steps.Align], r"Call it: Align\(\)"),
        ([np.add], "steps.Apply"),
        ([[steps.Align()]], "one by one"),
    ],
)
def test_a_wrong_composition_is_explained(items, message):
    with pytest.raises(InputError, match=message):
        Pipeline(*items)


def test_a_run_stores_the_lazy_result_its_recipe_and_the_changed_spectra(slide, tmp_path):
    stored, lazy = WHOLE.run(slide, tmp_path / "out.zarr"), WHOLE(slide).compute()

    xr.testing.assert_equal(stored, lazy.drop_dims("feature").drop_vars("drift_ppm"))
    ions, summary = (xr.open_zarr(tmp_path / "out.zarr", group=group) for group in ("ions", "summary"))
    xr.testing.assert_equal(ions["height"], lazy["height"].rename(feature_mz="mz"))
    assert Pipeline(*from_toml(stored.attrs["pipeline"])) == WHOLE
    assert float(summary["mean_spectrum"].sum()) == pytest.approx(1, rel=1e-5)


def test_runs_that_do_not_deconvolve(slide, tmp_path):
    xr.testing.assert_equal(PREPARE.run(slide, tmp_path / "cube.zarr")["intensity"], PREPARE(slide))
    images = Pipeline(steps.IonImages([3000, 2500]))
    xr.testing.assert_equal(images.run(slide, tmp_path / "ions.zarr")["height"], images(slide))


def test_run_and_convert_from_a_file(tmp_path):
    source = write_slide(tmp_path / "tissue.imzML")
    reader = {"mz": np.linspace(2100, 5900, 3000)}
    cube = daskdeconv.open_cube(source, **reader)

    converted = daskdeconv.convert(source, tmp_path / "cube.zarr", reader_options=reader)
    result = daskdeconv.run(tmp_path / "cube.zarr", tmp_path / "out.zarr", snr=6, baseline=False, ion_images=True)

    xr.testing.assert_equal(converted["intensity"], cube)
    xr.testing.assert_equal(result, daskdeconv.deconvolve(cube, snr=6).drop_vars("baseline"))
    xr.testing.assert_equal(
        xr.open_zarr(tmp_path / "out.zarr", group="ions")["height"], daskdeconv.ion_images(cube, snr=6)
    )
    with pytest.raises(InputError, match=r"deconvolve\.snr was 6\.0 and is now 7\.0"):
        daskdeconv.run(tmp_path / "cube.zarr", tmp_path / "out.zarr", snr=7, baseline=False, ion_images=True)
    with pytest.raises(InputError, match="another source"):
        daskdeconv.convert(source, tmp_path / "cube.zarr")
    with pytest.raises(InputError, match="Did you mean 'duplicates'"):
        daskdeconv.convert(source, tmp_path / "other.zarr", reader_options={"duplicate": "mean"})


def test_a_blank_image_is_stored_without_features(tmp_path):
    blank = xr.DataArray(np.random.default_rng(0).normal(100, 1, (20, 500)), {"mz": range(500)}, ("spectrum", "mz"))
    daskdeconv.run(blank, tmp_path / "out.zarr", fwhm=8, ion_images=True)
    assert xr.open_zarr(tmp_path / "out.zarr", group="ions")["height"].values.shape == (20, 0)


def test_a_resumed_run_uses_what_was_learned_and_compares_versions(slide, tmp_path, monkeypatch):
    broken, target = tmp_path / "broken", tmp_path / "out.zarr"

    def fragile(intensity, mz):
        if broken.exists():
            raise ArithmeticError("not today")
        return intensity

    def pipeline(version):
        return Pipeline(steps.Align(), steps.Smooth(), steps.Apply(fragile, version=version))

    expected = pipeline(1)(slide).compute()
    broken.touch()
    with pytest.raises(RunError, match="not today"):
        pipeline(1).run(slide, target)
    broken.unlink()
    monkeypatch.setattr("daskdeconv.pipeline.stages.PeakStage.learn", lambda *_: pytest.fail("learned again"))

    with pytest.raises(InputError, match=r"apply\.version was 1 and is now 2"):
        pipeline(2).run(slide, target)
    assert_array_equal(pipeline(1).run(slide, target)["intensity"], expected)


@pytest.mark.parametrize(
    "pipeline", [Pipeline(steps.Crop(9000)), Pipeline(steps.Mask(min_tic=1e30), steps.Deconvolve())], ids=repr
)
def test_a_step_that_refuses_leaves_nothing_behind(slide, tmp_path, pipeline):
    with pytest.raises(InputError, match="In the step"):
        pipeline.run(slide, tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())
