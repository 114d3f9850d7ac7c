import shutil

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import daskdeconv
from daskdeconv import InputError, Pipeline, RunError, run_study, steps
from daskdeconv.cli import main
from daskdeconv.io.export.imzml import write_profile_imzml
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.store.study import read_study
from daskdeconv.pipeline.stages import PeakStage
from daskdeconv.runtime.local import local_client
from tests.runtime.toy import files_of

IONS = {510.0: 400, 511.003: 130, 530.0: 900, 547.5: 300, 561.0: 700, 575.0: 500, 590.0: 600}
RARE = 538.0
OPTIONS = {"snr": 6, "cubes": False, "progress": False}


def section(ppm=0.0, ions=IONS, high=600.0, step=0.04, fwhm=0.25, pixels=6, seed=0):
    mz = np.arange(500, high, step)
    clean = sum(height * np.exp2(-4 * ((mz - at * (1 + 1e-6 * ppm)) / fwhm) ** 2) for at, height in ions.items())
    spectra = np.random.default_rng(seed).normal(40 + clean, 2, (2, pixels // 2, len(mz))).astype("float32")
    return xr.DataArray(spectra, {"y": [1, 2], "x": 1 + np.arange(pixels // 2), "mz": mz}, ("y", "x", "mz"))


SECTIONS = {
    "a": section(),
    "short": section(400, high=580, step=0.05, pixels=4, seed=1),
    "last": section(-300, IONS | {RARE: 250}, fwhm=0.3, seed=2),
}


@pytest.fixture(scope="module", autouse=True)
def client():
    with local_client(2):
        yield


@pytest.fixture(scope="module")
def whole(client, tmp_path_factory):
    target = tmp_path_factory.mktemp("whole") / "study.zarr"
    return target, run_study(SECTIONS, target, deisotope="lipid", **OPTIONS)


def times_of(folder):
    return {file: file.stat().st_mtime_ns for file in folder.rglob("*") if file.is_file()}


def test_sections_that_differ_in_calibration_axis_and_size_get_one_list(whole):
    target, study = whole
    expected = dict(sorted((IONS | {RARE: 0}).items()))
    for name, changes in {"a": {}, "short": {590.0: np.nan}, "last": {RARE: 250}}.items():
        np.testing.assert_allclose(study[name]["feature_mz"], list(expected), atol=0.02)
        means = study[name]["height"].mean(["y", "x"])
        np.testing.assert_allclose(means, list((expected | changes).values()), rtol=0.03, atol=3)
    offsets = [each.offset_ppm for each in read_study(locate(target)).sections]
    np.testing.assert_allclose(offsets, [0, 400, -300], atol=10)


def test_all_sections_have_the_same_compounds_and_each_is_an_ordinary_result(whole):
    target, study = whole
    compounds = [xr.open_zarr(target / name, group="compounds")["mz"].values.tolist() for name in SECTIONS]
    assert compounds[0] == compounds[1] == compounds[2]
    assert len(compounds[0]) == len(IONS)
    assert study["short"]["amount"][..., -1].isnull().all()
    assert len(daskdeconv.peak_table(xr.open_zarr(target / "a"))) == 6 * len(IONS)


def test_an_added_section_costs_no_other_fit_and_ends_in_the_same_study(whole, tmp_path):
    target = tmp_path / "study.zarr"
    run_study({name: SECTIONS[name] for name in ("a", "short")}, target, **OPTIONS)
    fitted = times_of(target / "a" / "table_mz" / "c")
    run_study(SECTIONS, target, deisotope="lipid", **OPTIONS)
    assert times_of(target / "a" / "table_mz" / "c") == fitted
    assert files_of(target) == files_of(whole[0])


def test_a_finished_study_is_mended_and_else_left_alone(whole, tmp_path):
    target = shutil.copytree(whole[0], tmp_path / "study.zarr")
    (target / "last/ions/height/c/0/0/0").unlink()
    (target / "short/daskdeconv/own-ions/learned").unlink()
    before = times_of(target / "a")
    run_study(SECTIONS, target, deisotope="lipid", **OPTIONS)
    assert times_of(target / "a") == before
    assert files_of(target) == files_of(whole[0])


def test_a_study_that_stops_names_the_section_and_resumes(whole, tmp_path, monkeypatch):
    def learn(self, earlier, own=PeakStage.learn):
        if self.spectra.cube.sizes["x"] == 2:
            raise RunError("Not today.")
        return own(self, earlier)

    target = tmp_path / "study.zarr"
    with monkeypatch.context() as patch, pytest.raises(RunError, match=r"Section short: Not today.\n.*to resume"):
        patch.setattr(PeakStage, "learn", learn)
        run_study(SECTIONS, target, deisotope="lipid", **OPTIONS)
    assert not read_study(locate(target)).complete
    run_study(SECTIONS, target, deisotope="lipid", **OPTIONS)
    assert files_of(target) == files_of(whole[0])


def test_listed_ions_follow_each_sections_calibration(whole, tmp_path):
    target = shutil.copytree(whole[0], tmp_path / "study.zarr")
    listed = Pipeline(steps.Deconvolve(snr=6), steps.IonImages([561, 530]))
    study = run_study(SECTIONS, target, pipeline=listed, cubes=False, progress=False)
    for name in SECTIONS:
        np.testing.assert_allclose(study[name]["height"].mean(["y", "x"]), [700, 900], rtol=0.03)


def test_an_ion_just_outside_a_crop_is_no_feature(tmp_path):
    cropped = Pipeline(steps.Align(fwhm=0.25), steps.Crop(510.5, 561.5))
    study = run_study({"a": SECTIONS["a"]}, tmp_path / "study.zarr", pipeline=cropped, **OPTIONS)
    np.testing.assert_allclose(study["a"]["feature_mz"], [511.003, 530, 547.5, 561], atol=0.02)


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"a": {"polarity": "positive"}, "b": {}, "c": {"polarity": "negative"}}, r"\(positive: a; negative: c\)"),
        ({"a": {}, "b": {"spectrum_type": "centroid"}}, r"\(profile: a; centroided: b\)"),
        ({"a": {}, "A": {}}, "would share a folder"),
        ({"../a": {}}, "not safe for a folder"),
        ({}, "no section"),
    ],
)
def test_sections_that_cannot_go_together_are_refused_by_name(sections, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        run_study({name: section().assign_attrs(attrs) for name, attrs in sections.items()}, tmp_path / "study.zarr")
    assert not list(tmp_path.iterdir())


def test_every_source_and_store_is_checked_before_any_work(whole, tmp_path):
    with pytest.raises(InputError, match=r"Section b: .*missing\.imzML"):
        run_study({"a": section(), "b": tmp_path / "missing.imzML"}, tmp_path / "study.zarr")
    assert not list(tmp_path.iterdir())
    before = files_of(whole[0])
    for use, cause in [
        (lambda: run_study(SECTIONS, whole[0], cubes=False, snr=9), "Section a: .*other settings"),
        (lambda: run_study(SECTIONS, whole[0] / "a"), "no study"),
        (lambda: daskdeconv.run(SECTIONS["a"], whole[0]), "is a study"),
        (lambda: daskdeconv.run(SECTIONS["a"], whole[0] / "a", cubes=False), "is a section of a study"),
    ]:
        with pytest.raises(InputError, match=cause):
            use()
    assert files_of(whole[0]) == before


def test_the_command_takes_a_sheet_with_regions_and_columns(tmp_path):
    for name in ("a", "short"):
        cube = SECTIONS[name]
        pixels = (((x + 1, y + 1), cube.values[y, x]) for y, x in np.ndindex(cube.shape[:2]))
        write_profile_imzml(tmp_path / f"{name}.imzML", cube["mz"].values, pixels)
    (tmp_path / "drawn.csv").write_text("x,y,region\n1,1,cortex\n2,1,cortex\n")
    (tmp_path / "sheet.csv").write_text("Source;Genotype;Regions\na.imzML;WT;drawn.csv\nshort.imzML;KO;\n")
    words = ["study", tmp_path / "sheet.csv", tmp_path / "study.zarr", "--no-cubes", "--crop", "520", "570"]
    outcome = CliRunner().invoke(main, list(map(str, words)))
    assert outcome.exit_code == 0, outcome.output
    (tmp_path / "drawn.csv").unlink()
    daskdeconv.export(tmp_path / "study.zarr", tmp_path / "means.csv", features=True, means=True)
    rows = [line.replace('"', "").split(",") for line in (tmp_path / "means.csv").read_text().splitlines()]
    assert {"a", "WT", "cortex", "2"} <= set(rows[1])
    assert {"short", "KO"} <= set(rows[-1])
