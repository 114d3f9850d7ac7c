"""The files are read by anndata and scanpy themselves. Those hold pandas below 3, so they have their own Python."""

import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread

import daskdeconv
from daskdeconv import export
from daskdeconv.io.export.imzml import write_profile_imzml
from daskdeconv.simulation.spectra import simulate_tissue
from tests.report.samples import LABELS, NAME

WORKFLOW = Path(__file__).parents[2] / "workflows" / "regions.py"
READ = """
import json, pathlib, sys, warnings
import anndata
warnings.simplefilter("error")
found = {}
for path in sorted(pathlib.Path(sys.argv[1]).glob("*.h5ad")):
    data = anndata.read_h5ad(path)
    assert anndata.read_h5ad(path, backed="r").shape == data.shape
    data.copy().write_h5ad(path.with_suffix(".again"), convert_strings_to_categoricals=False)
    found[path.stem] = {
        "X": data.X.tolist(),
        "spatial": data.obsm["spatial"].tolist() if data.obsm else None,
        "obs": data.obs.reset_index(names="name").to_dict("list"),
        "var": data.var.reset_index(names="name").to_dict("list"),
        "uns": {name: str(value) for name, value in data.uns.items()},
    }
print(json.dumps(found))
"""


@pytest.fixture
def scverse():
    python = Path(sys.prefix) / "scverse" / "bin" / "python"
    if not python.exists():
        pytest.skip("no environment with scanpy: run make scverse")

    def run(*arguments):
        done = subprocess.run([python, *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_anndata_reads_every_kind_of_result(scverse, stores, tmp_path):
    ions = xr.open_zarr(stores / "full.zarr", group="ions")["height"].load()
    export(stores / "full.zarr", tmp_path / "image.h5ad")
    export(stores / "list.zarr", tmp_path / "list.h5ad")
    export(ions.transpose("feature", "x", "y").chunk(x=5), tmp_path / "turned.h5ad")
    export(ions.stack(pixel=["y", "x"]), tmp_path / "stacked.h5ad")
    export(ions[4, 4], tmp_path / "one.h5ad")
    export(ions.expand_dims(z=[7, 8]), tmp_path / "volume.h5ad")
    export(ions * np.nan, tmp_path / "empty.h5ad")
    export(daskdeconv.deisotope(ions, kind="peptide"), tmp_path / "compounds.h5ad")
    read = json.loads(scverse("-c", READ, tmp_path))

    measured = int(ions.notnull().any("feature").sum())
    for name in ("image", "turned", "stacked"):
        x, y = (xr.DataArray(column) for column in np.transpose(read[name]["spatial"]))
        assert len(set(read[name]["obs"]["name"])) == measured
        assert np.array_equal(read[name]["X"], ions.sel(x=x, y=y))
        assert read[name]["obs"]["x"] == x.values.tolist()
        assert read[name]["var"]["mz"] == ions["mz"].values.tolist()
    assert read["image"]["uns"]["sample"] == NAME
    assert read["image"]["uns"]["pixel_size_y_um"] == "12.5"
    assert read["list"]["obs"]["name"] == LABELS
    assert read["list"]["spatial"] == [[x + 1, 1] for x in range(len(LABELS))]
    assert read["one"]["spatial"] == [[ions["x"][4], ions["y"][4]]]
    assert [place[2] for place in read["volume"]["spatial"]] == [7] * measured + [8] * measured
    assert read["empty"]["X"] == []
    assert list(read["compounds"]["var"]) == ["name", "mz", "charge"]


def test_memory_is_that_of_a_block(tmp_path):
    heights = da.ones((160, 250, 200), dtype="f4", chunks=(4, 250, 200))
    images = xr.DataArray(heights, {"mz": ("feature", 500.0 + np.arange(200))}, ("y", "x", "feature"))
    tracemalloc.start()
    export(images, tmp_path / "a.h5ad")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with h5py.File(tmp_path / "a.h5ad") as file:
        assert file["X"].shape == (40_000, 200)
    assert peak < heights.nbytes / 4


def test_the_workflow_finds_the_four_regions(scverse, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    tissue = simulate_tissue(shape=(15, 20), channels=2000, peaks=14)
    write_profile_imzml(tmp_path / "tissue.imzML", tissue.mz, tissue.scan(), {})
    scverse(WORKFLOW, tmp_path / "tissue.imzML", tmp_path / "out")
    found = pd.read_csv(tmp_path / "out" / "regions.csv")
    agreement = pd.crosstab(found["region"], tissue.regions[found["y"] - 1, found["x"] - 1])
    assert agreement.shape == (4, 4)
    assert agreement.max(axis=1).sum() >= 0.99 * (tissue.regions >= 0).sum()
    assert imread(tmp_path / "out" / "regions.png").std() > 0.05
