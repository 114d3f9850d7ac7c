import pickle
from functools import partial

import numpy as np
import xarray as xr

from daskdeconv.cube.mapping import SPECTRA, Output, PixelMap, map_pixels

OUTPUTS = {"half": Output("float32"), "total": Output("float32", None)}
CALLS = []


def halve(_ballast, block):
    spectra = block.spectra
    CALLS.append(spectra.shape)
    return {"half": spectra.astype("float32") / 2, "total": spectra.sum(axis=1, dtype="float32"), SPECTRA: spectra}


def mapped(cube, ballast=None):
    CALLS.clear()
    return map_pixels(cube, PixelMap(partial(halve, ballast), OUTPUTS, {"mz": cube["mz"].values}))


def counts(pixels=100):
    return xr.DataArray(np.full((pixels, 8), 3, "int16"), {"mz": np.arange(8.0)}, ("spectrum", "mz"), name="counts")


def test_nothing_is_called_until_asked_and_then_once_per_block():
    result = mapped(counts().chunk(spectrum=50))
    assert not CALLS
    assert result.compute(scheduler="sync")["total"].values.tolist() == [24] * 100
    assert CALLS == [(50, 8)] * 2


def test_the_map_is_one_node_of_the_graph():
    graph = mapped(counts().chunk(spectrum=1), np.zeros(2**20, "uint8")).__dask_graph__()
    assert sum(len(pickle.dumps(task)) for task in dict(graph).values()) < 2 * 2**20


def test_outputs_do_not_inherit_the_encoding_of_the_input(tmp_path):
    counts().to_zarr(tmp_path / "in.zarr", zarr_format=2)
    result = mapped(xr.open_zarr(tmp_path / "in.zarr")["counts"]).compute(scheduler="sync")
    result.to_zarr(tmp_path / "out.zarr", zarr_format=2)
    assert (xr.open_zarr(tmp_path / "out.zarr", chunks=None)["half"] == 1.5).all()


def test_a_lazily_opened_file_is_not_loaded(tmp_path):
    counts().to_zarr(tmp_path / "in.zarr", zarr_format=2)
    result = mapped(xr.open_zarr(tmp_path / "in.zarr", chunks=None)["counts"])
    (counts() * 2).to_zarr(tmp_path / "in.zarr", mode="r+", zarr_format=2)
    assert (result["half"].compute(scheduler="sync") == 3).all()
