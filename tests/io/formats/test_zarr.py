import json
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

from daskdeconv import InputError, convert, open_cube
from daskdeconv.io import assembly
from daskdeconv.runtime.local import local_client
from tests.io.specimens import MZ, assumed, profile, read, write_text

VALUES = np.array([profile(i, background=0) for i in range(12)]).reshape(3, 4, -1)
CUBE = xr.DataArray(VALUES, {"y": [0, 1, 2], "x": [5, 6, 7, 8], "mz": MZ}, ("y", "x", "mz"), "intensity")


@pytest.fixture(params=[2, 3])
def save(request, tmp_path):
    def save(data, **options):
        with warnings.catch_warnings(action="ignore"):
            data.to_zarr(tmp_path / "cube", mode="w", zarr_format=request.param, **options)
        return tmp_path / "cube"

    return save


@pytest.mark.parametrize("consolidated", [True, False])
def test_any_order_and_chunking_gives_whole_rising_spectra(consolidated, save, monkeypatch):
    monkeypatch.setattr(assembly, "CHUNK_BYTES", 4 * 8 * len(MZ))
    stored = CUBE.isel(mz=slice(None, None, -1)).transpose("y", "mz", "x").chunk(y=2, mz=70, x=2)
    path = save(stored.assign_attrs(pixel_size_x_um=20), consolidated=consolidated)
    assert open_cube(path).data.chunksize == (2, 2, len(MZ))
    xr.testing.assert_equal(cube := read(path), CUBE)
    assert {"pixel_size_x_um": 20, "name": "cube", "spectrum_type": "profile"}.items() <= cube.attrs.items()


def test_obvious_names_are_found_and_others_can_be_given(save):
    xr.testing.assert_equal(
        read(save(CUBE.rename("counts").rename(mz="Mass").to_dataset().assign(tic=CUBE.sum("mz")))), CUBE
    )
    xr.testing.assert_equal(read(save(CUBE.drop_vars("mz").rename(mz="c").assign_coords(mzs=("c", MZ)))), CUBE)
    path = save(xr.Dataset({"raw": CUBE, "smooth": CUBE + 1}).rename(mz="channel"))
    with pytest.raises(InputError, match=r"variable=.*raw, smooth"):
        open_cube(path)
    with pytest.raises(InputError, match="Did you mean 'smooth'"):
        open_cube(path, variable="smoth")
    with pytest.raises(InputError, match=r"mz_dim=.*channel"):
        open_cube(path, variable="raw")
    xr.testing.assert_equal(read(path, variable="smooth", mz_dim="channel"), CUBE + 1)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("named", [True, False])
def test_plain_zarr_keeps_its_zeros(zarr_format, named, tmp_path):
    group = zarr.open_group(tmp_path, mode="w", zarr_format=zarr_format)
    for name, array in {"data": CUBE.astype("u2"), "mz": CUBE["mz"], "y": CUBE["y"]}.items():
        group.create_array(name, data=array.values, fill_value=0).attrs.put(
            {"_ARRAY_DIMENSIONS": array.dims} if named else {}
        )
    cube = read(tmp_path)
    xr.testing.assert_equal(cube, CUBE.drop_vars("x"))
    assert ("no names" in assumed(cube)) != named


@pytest.mark.parametrize(
    "encoding", [{"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}, {"_FillValue": -999.0}, {}]
)
def test_packed_and_missing_values_are_decoded(encoding, save):
    holed = CUBE.where(CUBE["x"] != 6)
    path = save(holed, encoding={"intensity": encoding})
    xr.testing.assert_equal(read(path), holed)
    mz = MZ[5:-5] + 0.1
    assert_allclose(read(path, mz=mz), holed.interp(mz=mz))


def test_labels_survive_a_round_trip(save, tmp_path):
    for name in ["µ 1.txt", "=a longer name.txt"]:
        write_text(tmp_path / "plate" / name)
    cube = read(tmp_path / "plate")
    xr.testing.assert_equal(again := read(save(cube)), cube)
    assert again.sel(spectrum="µ 1.txt").dims == ("mz",)
    xr.testing.assert_equal(read(save(cube[0])), cube[0])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (CUBE.drop_vars("mz"), "no coordinate"),
        (CUBE.assign_coords(mz=np.roll(MZ, 3)), "not strictly monotonic"),
        (CUBE.assign_coords(mz=MZ.astype(str)), "not one number"),
        (CUBE.astype(complex), "not real"),
        (CUBE[:0], "empty"),
        (xr.Dataset(), "no arrays"),
    ],
)
def test_what_is_not_a_cube_is_refused(data, cause, save):
    with pytest.raises(InputError, match=cause):
        open_cube(save(data))


@pytest.mark.parametrize("shape", [[10**6, 10**6, 200], [10**40, 1, 200]])
def test_an_absurd_shape_is_refused(shape, tmp_path):
    CUBE.to_zarr(tmp_path, mode="w", consolidated=False)
    metadata = tmp_path / "intensity/zarr.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"shape": shape}))
    with pytest.raises(InputError, match="limit"):
        open_cube(tmp_path)


def test_a_conversion_reads_back_but_not_before_it_is_finished(tmp_path):
    for i, name in enumerate(["µ 1.txt", "b.txt"]):
        write_text(tmp_path / "plate" / name, MZ, profile(i))
    with local_client(1):
        convert(tmp_path / "plate", tmp_path / "cube.zarr")
    xr.testing.assert_equal(cube := read(tmp_path / "cube.zarr"), read(tmp_path / "plate"))
    assert not any(name.startswith("daskdeconv") for name in cube.attrs)

    root = tmp_path / "cube.zarr/zarr.json"
    root.write_text(root.read_text().replace('"daskdeconv_complete": true', '"daskdeconv_complete": false'))
    with pytest.raises(InputError, match="unfinished"):
        open_cube(tmp_path / "cube.zarr")


def test_a_result_is_not_a_cube(save):
    with pytest.raises(InputError, match="is a result"):
        open_cube(save(xr.Dataset({"peaks": CUBE, "peak_offset": CUBE, "status": CUBE.sum("mz")})))
