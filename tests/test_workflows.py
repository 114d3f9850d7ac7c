import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr

from daskdeconv import Pipeline
from tests.pipeline.slides import write_slide

WORKFLOWS = Path(__file__).parents[1] / "workflows"


@pytest.fixture
def run_workflow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_slide("tissue.imzML")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(WORKFLOWS / name), run_name="__main__")

    return run


def test_first_fit(run_workflow, capsys):
    run_workflow("first_fit.py", "tissue.imzML")
    assert capsys.readouterr().out.splitlines()[-11].split() == [
        "y",
        "x",
        "mz",
        "height",
        "area",
        "snr",
        "fwhm",
        "mz_error",
        "area_error",
    ]


def test_ion_images(run_workflow):
    run_workflow("ion_images.py", "tissue.imzML", "out")
    features = xr.open_zarr("out/result.zarr", group="ions").sizes["feature"]
    assert features >= 20
    assert tifffile.imread("out/ions.ome.tif").shape == (features, 8, 10)
    assert pd.read_csv("out/features.csv").shape[1] == 2 + features
    assert Path("out/report.html").stat().st_size > 10_000


def test_genotypes(run_workflow):
    write_slide("other.imzML", seed=1)
    Path("sheet.csv").write_text("source,genotype\ntissue.imzML,WT\nother.imzML,KO\n")
    run_workflow("genotypes.py", "sheet.csv", "out")
    table = pd.read_csv("out/by_genotype.csv", index_col="mz")
    assert list(table) == ["KO", "WT"]
    section = xr.open_zarr("out/study.zarr/tissue")
    heights = xr.open_zarr("out/study.zarr/tissue", group="ions")["height"]
    np.testing.assert_allclose(table["WT"], (heights.drop_vars("mz") / section["tic"]).mean(["y", "x"]), rtol=1e-4)


def test_the_recipe_loads():
    assert len(Pipeline.load(WORKFLOWS / "recipe.toml").steps) > 1


def test_custom_step(run_workflow):
    names = run_workflow("custom_step.py", "tissue.imzML", "out.zarr")
    assert 'name = "remove_spikes"' in xr.open_zarr("out.zarr").attrs["pipeline"]
    assert names["remove_spikes"](np.array([1, 1, 90, 1, 2.0]), None).tolist() == [1, 1, 1, 1, 2]
