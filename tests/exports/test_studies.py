import json
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from click.testing import CliRunner

from daskdeconv import InputError, export
from daskdeconv.cli import main
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.store.study import read_study, write_study
from daskdeconv.results.studies import open_study
from tests.exports.test_anndata import READ, scverse
from tests.exports.test_exporting import read_imzml, stored_ions
from tests.report.samples import LABELS, NAME, REGIONS

__all__ = ["scverse"]
SECTIONS = ["WT 1", "=HD", "spots"]


@pytest.fixture(scope="module")
def tree(study):
    return open_study(locate(study))


def test_one_table_has_all_sections_whatever_their_dimensions(study, tree, tmp_path):
    for options in ({}, {"features": True}):
        export(study, tmp_path / "a.parquet", **options)
        export(tree, tmp_path / "b.parquet", **options)
        table = pd.read_parquet(tmp_path / "a.parquet")
        pd.testing.assert_frame_equal(table, pd.read_parquet(tmp_path / "b.parquet"))
        assert list(table)[:8] == ["section", "genotype", "age", "section_x", "y", "x", "spectrum", "region"]
        for name, rows in table.groupby("section"):
            export(study / name, tmp_path / "own.parquet", **options)
            own = pd.read_parquet(tmp_path / "own.parquet")
            pd.testing.assert_frame_equal(rows[list(own)].reset_index(drop=True), own, check_dtype=False)


def test_means_have_a_row_for_each_section_and_region(study, tmp_path):
    export(study, tmp_path / "a.csv", means=True)
    means = pd.read_csv(tmp_path / "a.csv", keep_default_na=False)
    assert list(means)[:6] == ["section", "genotype", "age", "x", "region", "pixels"]
    assert means["section"].tolist() == ["WT 1"] * 3 + ["'=HD", "spots"]
    assert means["region"].tolist() == ["2", "10", "'=edge", "", ""]
    assert means["age"].tolist() == ["12"] * 3 + ["", "8"]
    expected = [
        np.nanmean(stored_ions(study / "WT 1").values[name == REGIONS], axis=0) for name in ("2", "10", "=edge")
    ]
    expected += [stored_ions(study / "=HD").mean(["y", "x"]), stored_ions(study / "spots").mean("spectrum")]
    np.testing.assert_allclose(means.iloc[:, 6:], expected, rtol=1e-5)


def test_a_section_whose_range_lacks_the_targets_keeps_its_rows(tree, tmp_path):
    changed = tree.copy()
    mz = tree["spots"]["feature_mz"].values[0]
    changed["spots"]["height"] = tree["spots"]["height"].where(tree["spots"]["feature_mz"] > mz)
    export(changed, tmp_path / "a.csv", means=True, targets=pd.DataFrame({"name": ["low"], "mz": [mz]}))
    means = pd.read_csv(tmp_path / "a.csv")
    assert means["low"].isna().tolist() == [False] * 4 + [True]
    assert means["pixels"][4] == len(LABELS)
    with pytest.warns(UserWarning, match="covers 1 feature,"):
        export(changed, tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad") as file:
        assert np.array_equal(file["var/in_all_sections"], tree["spots"]["feature_mz"] > mz)


def test_anndata_reads_a_study(scverse, study, tmp_path):
    export(study, tmp_path / "pixels.h5ad")
    export(study, tmp_path / "means.h5ad", means=True)
    read = json.loads(scverse("-c", READ, tmp_path))
    obs = pd.DataFrame(read["pixels"]["obs"])
    assert obs["name"].is_unique
    assert obs.groupby("section", sort=False)["genotype"].first().to_dict() == {"WT 1": "WT", "=HD": NAME, "spots": ""}
    assert np.array_equal(read["pixels"]["X"][-len(LABELS) :], stored_ions(study / "spots"))
    assert read["means"]["obs"]["name"] == ["WT 1/2", "WT 1/10", "WT 1/=edge", "=HD", "spots"]


def test_each_section_has_its_own_image_file(study, tree, tmp_path):
    with pytest.raises(InputError, match=r"Section spots: .* no image"):
        export(study, tmp_path / "ions.ome.tif")
    export(tree.drop_nodes("spots"), tmp_path / "ions.ome.tif")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["ions-=HD.ome.tif", "ions-WT 1.ome.tif"]
    expected = stored_ions(study / "=HD").transpose("feature", ...)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "ions-=HD.ome.tif"), expected)
    said = CliRunner().invoke(main, ["export", str(study), str(tmp_path / "a.imzML")]).stdout.splitlines()
    assert said == [f"The export is in {tmp_path}/a-{name}.imzML" for name in SECTIONS]
    assert len(read_imzml(tmp_path / "a-spots.imzML")) == len(LABELS)


def test_an_unfinished_study_gives_what_it_has_on_request(study, tmp_path):
    copy = locate(shutil.copytree(study, tmp_path / "a.zarr", ignore=shutil.ignore_patterns("=HD")))
    with pytest.raises(InputError, match=r"Section =HD: .* does not exist"):
        export(copy.path, tmp_path / "a.csv")
    write_study(copy, replace(read_study(copy), complete=False))
    with pytest.raises(InputError, match="unfinished"):
        export(copy.path, tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="lacks =HD"):
        export(copy.path, tmp_path / "a.csv", means=True, allow_unfinished=True)
    assert set(pd.read_csv(tmp_path / "a.csv")["section"]) == {"WT 1", "spots"}
    assert "not started" in CliRunner().invoke(main, ["info", copy.path, "--verify"]).stdout


def test_info_lists_the_sections(study):
    lines = CliRunner().invoke(main, ["info", str(study)]).stdout.splitlines()
    assert lines[-4].split() == ["sections", "section", "genotype", "age", "x", "pixels", "m/z", "offset", "regions"]
    assert lines[-3].split()[-3:] == ["-1.5", "ppm", "yes"]
    described = json.loads(CliRunner().invoke(main, ["info", str(study), "--json"]).stdout)
    assert [section["section"] for section in described["sections"]] == SECTIONS
    assert described["features"] == stored_ions(study / "spots").sizes["feature"]


def test_refusals_name_the_cause(study, tree, tmp_path):
    (tmp_path / "study.csv").write_text("Source;genotype\na.imzML;WT\n")
    with pytest.raises(InputError, match="may be the sheet"):
        export(study, tmp_path / "study.csv")
    with pytest.raises(InputError, match="column regions of the sheet"):
        export(study, tmp_path / "a.csv", regions="a.png")
    uneven = xr.DataTree.from_dict({"a": tree["=HD"].dataset, "b": tree["=HD"].dataset.isel(feature=[0])})
    with pytest.raises(InputError, match="a and b have different lists"):
        export(uneven, tmp_path / "a.h5ad")
