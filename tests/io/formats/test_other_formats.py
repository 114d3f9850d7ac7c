"""mzXML, Analyze 7.5, Numpress, gzip, and the vendors' own files."""

import base64
import gzip
import re
import zlib

import numpy as np
import pynumpress
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv import InputError, open_cube
from daskdeconv.io.formats.psi import numpress
from tests.io.specimens import (
    MZ,
    assumed,
    profile,
    read,
    term,
    write_analyze,
    write_fid,
    write_imzml,
    write_mzml,
    write_mzxml,
    write_text,
)

SPECTRA = [(MZ, profile(i)) for i in range(6)]
IMAGE = np.reshape([y for _, y in SPECTRA], (2, 3, -1))


@pytest.mark.parametrize("precision", [32, 64])
@pytest.mark.parametrize("compressed", [False, True])
def test_mzxml(precision, compressed, tmp_path):
    spectra = [SPECTRA[0], SPECTRA[1], (MZ[:0], MZ[:0]), SPECTRA[2]]
    levels = [f'msLevel="{level}"' for level in (1, 2, 1, 1)]
    cube = read(write_mzxml(tmp_path / "a.mzXML", spectra, precision=precision, compressed=compressed, scans=levels))
    assert_array_equal(cube, [profile(0), np.full(len(MZ), np.nan), profile(2)])
    assert cube["spectrum"].values.tolist() == ["scan=1", "scan=3", "scan=4"]
    assert cube.attrs["instrument_model"] == "ultraflex"


def test_bruker_agrees_with_the_vendors_export(data):
    ours, exported = read(data / "hpc/1SRef/fid"), read(data / "hpc/vendor.mzXML")
    decoded = np.load(data / "hpc/vendor.npz")
    assert_array_equal(exported[exported > 0], decoded["intensity"].ravel())
    assert_array_equal(ours[ours > 0], decoded["intensity"].ravel())
    assert_allclose(ours["mz"][ours > 0], decoded["mz"], rtol=1e-7)


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<i4", ">f4"])
@pytest.mark.parametrize("name", ["slide.hdr", "slide.img", "slide.t2m", ""])
def test_analyze(dtype, name, tmp_path):
    write_analyze(tmp_path, IMAGE, dtype=dtype)
    cube = read(tmp_path / name)
    xr.testing.assert_equal(cube, xr.DataArray(IMAGE, {"y": [1, 2], "x": [1, 2, 3], "mz": MZ}))
    assert (cube.attrs["name"], assumed(cube)) == ("slide", "")


def test_the_sizes_outrank_the_channels_of_an_analyze_header(tmp_path):
    cube = read(write_analyze(tmp_path, IMAGE, stated=50))
    assert_array_equal(cube, IMAGE)
    assert "gives 50 channels" in assumed(cube)
    long = np.arange(70_000) % 1000
    assert_array_equal(read(write_analyze(tmp_path, long[None, None], 1000 + np.arange(70_000) / 8))[0, 0], long)


def test_analyze_written_over_a_larger_export(tmp_path, data):
    write_analyze(tmp_path, IMAGE, stated=50)
    for name, part in [("slide.t2m", MZ[150:].astype("<f4")), ("slide.img", IMAGE[..., 150:].astype("<i2"))]:
        with (tmp_path / name).open("r+b") as file:
            file.write(part.tobytes())
    cube = read(tmp_path)
    assert_array_equal(cube, IMAGE[..., 150:])
    assert "left over" in assumed(cube)

    public = read(data / "analyze")  # which is such a file; read rightly, its pixels are alike
    assert public.shape == (3, 3, 3672) and np.corrcoef(public.values.reshape(9, -1))[0].min() > 0.4


@pytest.mark.parametrize(("name", "share"), [("slide.img", 0.5), ("slide.t2m", 0.9), ("slide.hdr", 0.2)])
def test_truncated_analyze_is_refused(name, share, tmp_path):
    write_analyze(tmp_path, IMAGE)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="truncated"):
        open_cube(tmp_path)


def packed(values, method):
    values = np.array(values, np.float64)
    if method == "pic":
        return pynumpress.encode_pic(values)
    scale = getattr(pynumpress, f"optimal_{method}_fixed_point")(values)
    return getattr(pynumpress, f"encode_{method}")(values, scale)


@given(st.sampled_from(["linear", "pic", "slof"]), st.lists(st.floats(1, 1e7), min_size=3, max_size=60))
def test_numpress_equals_the_reference_library(method, values):
    content = packed(values, method)
    assert_allclose(
        numpress.decode(bytes(content), method, len(values)),
        getattr(pynumpress, f"decode_{method}")(content),
        rtol=1e-14,
    )


@given(st.sampled_from(["linear", "pic", "slof"]), st.binary(max_size=40))
def test_damaged_numpress_is_told_or_finite(method, content):
    values = numpress.decode(content, method, 100)
    assert values is None or np.isfinite(values).all()


@pytest.mark.parametrize(("method", "plain", "zipped"), [("pic", 1002313, 1002747), ("slof", 1002314, 1002748)])
@pytest.mark.parametrize("compressed", [False, True])
def test_numpress_in_mzml(method, plain, zipped, compressed, tmp_path):
    arrays = iter(
        [(MZ, "linear", 1002746 if compressed else 1002312), (profile(0), method, zipped if compressed else plain)]
    )

    def repacked(_):
        values, how, number = next(arrays)
        content = bytes(packed(values, how))
        text = base64.b64encode(zlib.compress(content) if compressed else content).decode()
        return f"{term(f'MS:{number}', 'MS-Numpress compression')}<binary>{text}</binary>"

    path = write_mzml(tmp_path / "a.mzML", SPECTRA[:1], edit=lambda t: re.sub("<[^<]*zlib.*?</binary>", repacked, t))
    cube = read(path)
    assert_allclose(cube["mz"], MZ, rtol=1e-9)
    assert_allclose(cube, profile(0), rtol=2e-4)


def test_numpress_in_imzml(tmp_path):
    content = bytes(packed(profile(0), "pic"))

    def edit(text):
        text = re.sub('(intensity array.*?)MS:1000576" name="no', r'\1MS:1002313" name="pic', text)
        return text.replace('encoded length" value="800', f'encoded length" value="{len(content)}')

    path = write_imzml(tmp_path, SPECTRA[:1], edit=edit)
    binary = path.with_suffix(".ibd")
    binary.write_bytes(binary.read_bytes()[:-800] + content)
    assert_array_equal(read(path)[0, 0], profile(0))


WRITERS = {
    "text": lambda folder: [write_text(folder / f"{i}.csv", *SPECTRA[i]) for i in range(2)],
    "mzML": lambda folder: [write_mzml(folder / f"{i}.mzML", SPECTRA[i:]) for i in range(2)],
    "mzXML": lambda folder: write_mzxml(folder / "a.mzXML", SPECTRA),
    "imzML": write_imzml,
    "Analyze": lambda folder: write_analyze(folder, IMAGE),
    "Bruker": lambda folder: write_fid(folder, profile(0)),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_gzipped_files_read_as_plain_ones(kind, tmp_path):
    WRITERS[kind](tmp_path)
    plain = read(tmp_path)
    for file in sorted(tmp_path.iterdir()):
        zipped = file.with_name(f"{file.name}.gz")
        zipped.write_bytes(gzip.compress(file.read_bytes()))
        assert_array_equal(read(tmp_path), plain)  # a file and its twin are one
        file.unlink()
        assert_array_equal(read(tmp_path), plain)
    zipped.write_bytes(zipped.read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("name", "vendor"),
    [
        ("a.d/analysis.tdf", "timsTOF.*TIMSCONVERT"),
        ("a.d/analysis.tsf", "timsTOF"),
        ("a.d/ser", "FT-ICR"),
        ("a.d/fid", "FT-ICR"),
        ("a.raw/_FUNC001.DAT", "Waters"),
        ("a.d/AcqData/MSScan.bin", "Agilent.*msconvert"),
        ("a.RAW", "Thermo"),
        ("a.wiff", "SCIEX"),
        ("a.ascii", "DataAnalysis"),
    ],
)
def test_a_vendors_data_is_named(name, vendor, tmp_path):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    line = b"0.5,+,ESI,ms1,-,profile,100-200,2,100.1 5,100.2 7"
    (tmp_path / name).write_bytes(line if name.endswith("ascii") else b"\1\xa1" + bytes(50))
    given = tmp_path / name.split("/")[0]
    if given.is_dir():
        write_text(given / "pressure_log.txt")
    for source in (given, tmp_path):
        with pytest.raises(InputError, match=vendor):
            open_cube(source)
    write_mzml(tmp_path / "a.mzML", SPECTRA)
    cube = read(tmp_path)
    assert cube.sizes["spectrum"] == 6 and given.name in assumed(cube)


def test_a_table_may_have_a_vendors_suffix(tmp_path):
    assert_array_equal(read(write_text(tmp_path / "a.ascii")), profile(0))
