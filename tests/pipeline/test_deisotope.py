import numpy as np
import pytest
import xarray as xr

import daskdeconv
from daskdeconv import InputError, Pipeline, steps
from daskdeconv.cli import main
from daskdeconv.model.compounds.patterns import KINDS, isotope_pattern

FIRST = [885.55, 887.565, 900.0]
SETTINGS = {"fwhm": 0.12, "shape": "gaussian"}


@pytest.fixture(scope="module")
def amounts():
    return np.random.default_rng(0).uniform(200, 2000, (5, 6, len(FIRST)))


@pytest.fixture(scope="module")
def cube(amounts):
    mz = np.arange(880, 910, 0.02)
    offsets, abundances = isotope_pattern(KINDS["lipid"], 890)
    envelopes = [np.exp2(-4 * ((mz[:, None] - first - offsets) / 0.12) ** 2) @ abundances for first in FIRST]
    intensity = np.random.default_rng(1).normal(30 + amounts @ envelopes, 1)
    intensity[0, 0] = np.nan
    return xr.DataArray(intensity, {"y": range(1, 6), "x": range(1, 7), "mz": mz}).chunk(y=2)


def test_the_step_gives_what_the_function_gives(cube, amounts):
    before = [steps.Crop(882, 908), steps.IonImages(**SETTINGS)]
    found = Pipeline(*before, steps.Deisotope("lipid"))(cube).compute()
    xr.testing.assert_allclose(found, daskdeconv.deisotope(Pipeline(*before)(cube), kind="lipid"))
    assert found["mz"].values == pytest.approx(FIRST, abs=0.01)
    assert np.allclose(found[1:], amounts[1:], rtol=0.03, atol=10)


@pytest.mark.parametrize("high", [887, 895, 910])
def test_a_faint_isotope_is_not_taken_for_a_drifted_tall_one(cube, high):
    images = daskdeconv.ion_images(cube.sel(mz=slice(None, high)), **SETTINGS)
    assert images["mz"].values[:2] == pytest.approx([885.55, 886.553], abs=0.005)


def test_the_flag_stores_the_compounds_of_the_stored_ion_images(cube, tmp_path, capsys):
    cube.to_dataset(name="intensity").to_zarr(tmp_path / "cube.zarr", consolidated=False)
    words = ["run", tmp_path / "cube.zarr", tmp_path / "a.zarr", "--deisotope", "lipid", "--max-charge", "2"]
    main([*map(str, words), "--no-cubes", "--fwhm", "0.12", "--workers", "1"], standalone_mode=False)
    assert "in the group compounds" in capsys.readouterr().out
    ions, compounds = (xr.open_zarr(tmp_path / "a.zarr", group=group) for group in ("ions", "compounds"))
    xr.testing.assert_allclose(compounds["amount"], daskdeconv.deisotope(ions["height"], kind="lipid", max_charge=2))
    assert compounds["charge"].values.tolist() == [1, 1, 1]


def test_beside_the_peaks_the_compounds_have_their_own_dimension(cube, tmp_path):
    result = Pipeline(steps.Deconvolve(**SETTINGS), steps.IonImages(), steps.Deisotope("lipid"))(cube)
    assert result["amount"].dims == ("y", "x", "compound")
    daskdeconv.export(result, tmp_path / "a.csv", compounds=True)
    titles = (tmp_path / "a.csv").read_text().splitlines()[0].split(",")
    assert titles[2:] == [f"{mz:.4f}" for mz in result["compound_mz"].values]


def test_an_image_without_features_has_no_compounds(cube):
    found = Pipeline(steps.IonImages(**SETTINGS), steps.Deisotope("lipid"))(cube.sel(mz=slice(880, 884)))
    assert found.compute().shape == (5, 6, 0)


def test_a_pipeline_file_holds_the_step(tmp_path):
    pipeline = Pipeline(steps.IonImages(), steps.Deisotope("C2H4O", max_charge=3))
    pipeline.save(tmp_path / "a.toml")
    assert Pipeline.load(tmp_path / "a.toml") == pipeline


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: steps.Deisotope(), "needs the option kind"),
        (lambda: steps.Deisotope("lipids"), "Give peptide, lipid"),
        (lambda: steps.Deisotope("lipid", max_charge=0), "from 1 to"),
        (lambda: Pipeline(steps.Deconvolve(), steps.Deisotope("lipid")), "Put the step IonImages"),
        (lambda: Pipeline(steps.IonImages(), steps.Deisotope("lipid"), steps.Normalize("tic")), "cannot end in"),
    ],
)
def test_refusals_name_the_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
