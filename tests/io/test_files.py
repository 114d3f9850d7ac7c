import json
import os
import pickle
import re
import shutil

import numpy as np
import pytest
from fsspec.implementations.local import LocalFileSystem
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv import InputError, open_cube
from daskdeconv.io import assembly, files
from daskdeconv.io.describe import describe_source
from daskdeconv.io.formats.psi import xml
from tests.io.specimens import MZ, assumed, profile, read, write_fid, write_imzml, write_mzml, write_text

SPECTRA = [(MZ, profile(i)) for i in range(4)]


@pytest.fixture
def plate(tmp_path):
    for number, name in enumerate(["spot2.txt", "spot10.txt", "µ [1]/spot1.txt"]):
        write_text(tmp_path / "plate" / name, MZ, profile(number))
    return tmp_path / "plate"


def test_a_folder_is_labelled_by_file_in_natural_order(plate):
    (plate / "README.txt").write_text("Measured on 3 May.\n")
    (plate / "._spot2.txt").write_bytes(b"\0\5\26\7")
    (plate / "photo.png").write_bytes(b"\x89PNG")
    cube = read(plate)
    assert cube["spectrum"].values.tolist() == ["spot2.txt", "spot10.txt", "µ [1]/spot1.txt"]
    assert_array_equal(cube, [profile(i) for i in range(3)])
    assert assumed(cube).endswith("not read as spectra: README.txt.")


def test_globs_lists_and_single_files(plate):
    assert read(plate / "*.txt")["spectrum"].values.tolist() == ["spot2.txt", "spot10.txt"]
    assert read(plate / "**/*.txt").sizes["spectrum"] == 3
    assert_array_equal(read([plate / "spot10.txt", str(plate / "spot2.txt")]), [profile(1), profile(0)])
    assert read([plate / "spot2.txt"]).dims == ("spectrum", "mz")
    assert read(plate / "µ [1]/spot1.txt").dims == ("mz",)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (lambda plate: plate / "none.txt", {}, "none.txt does not exist"),
        (lambda plate: plate / "none.zarr", {}, "none.zarr does not exist"),
        (lambda plate: plate / "*.csv", {}, "No file matches"),
        (lambda plate: [plate / "spot2.txt", plate / "none.txt"], {}, "none.txt does not exist"),
        (lambda plate: [], {}, "empty"),
        (lambda plate: 3, {}, "Expected a path"),
        (lambda plate: [plate / "spot2.txt"] * 2, {}, "more than once"),
        (lambda plate: [plate / "spot2.txt", write_imzml(plate)], {}, "whole image"),
        (lambda plate: (plate / "void").mkdir() or plate / "void", {}, "no spectra"),
        (lambda plate: write_mzml(plate / "a.xml", SPECTRA), {}, "is XML"),
        (lambda plate: write_mzml(plate / "a.mzXML", SPECTRA), {}, "is not mzXML"),
        (lambda plate: plate, {"variable": "a"}, "for zarr"),
        (lambda plate: plate, {"duplicates": "frist"}, "Did you mean 'first'"),
    ],
)
def test_bad_sources_are_refused(source, options, cause, plate):
    with pytest.raises(InputError, match=cause):
        open_cube(source(plate), **options)


@pytest.mark.parametrize("kind", ["text", "imzml", "mzml", "bruker", "zarr"])
def test_the_fingerprint_follows_the_content_and_not_the_place(kind, tmp_path):
    def write(folder, change):
        spectra = [(mz, y + change * (i == 2) * (mz == 1030)) for i, (mz, y) in enumerate(SPECTRA)]
        folder.mkdir()
        for i, (mz, y) in enumerate(spectra * (kind in ("text", "bruker"))):
            write_text(folder / f"{i}.txt", mz, y) if kind == "text" else write_fid(folder / str(i), y)
        if kind == "mzml":
            write_mzml(folder / "run.mzML", spectra, compressed=False)
        if kind == "imzml":
            write_imzml(folder, spectra)
        if kind == "zarr":
            read(write_imzml(tmp_path, spectra)).drop_attrs().to_zarr(folder, zarr_format=2)
        return folder

    def fingerprint(source, **options):
        return open_cube(source, **options).attrs["source_fingerprint"]

    original = write(tmp_path / "a", 0)
    assert fingerprint(original) == fingerprint(shutil.copytree(original, tmp_path / "b", copy_function=shutil.copy))
    assert fingerprint(original) != fingerprint(write(tmp_path / "c", 1))
    assert fingerprint(original) != fingerprint(original, mz=open_cube(original)["mz"][1:-1])


def test_a_description_reads_only_a_sample(tmp_path, monkeypatch):
    for i in range(80):
        write_text(tmp_path / f"{i}.txt", MZ + i / 1000)
    seen, real = [], files.read_columns
    monkeypatch.setattr(files, "read_columns", lambda file: seen.append(file) or real(file))
    description = json.loads(json.dumps(describe_source(tmp_path), allow_nan=False))
    assert len(seen) <= 32 and "described from" in description["assumptions"][0]
    assert {"format": "text", "pixels_measured": 80, "mz_axis": "resampled"}.items() <= description.items()
    assert description["mz_step"] == pytest.approx([0.25, 0.25])


def test_the_public_text_files_keep_their_spacing(data):
    cube = read(data / "text")
    for name in ["1s.txt", "2s.txt", "3s.txt", "4s.txt"]:
        assert_allclose(cube.sel(spectrum=name), np.interp(cube["mz"], *np.loadtxt(data / "text" / name).T))
    assert np.diff(cube["mz"])[[0, -1]] == pytest.approx([0.345, 1.089], abs=0.001)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressed": False, "dtype": "<i4"},
        {"encoding": "utf-16"},
        {"encoding": "utf-8-sig"},
        {"encoding": "latin-1"},
        {"edit": lambda text: re.sub(r"<binary>(.{8})(.*?)<", r"<binary>\n \1&#10;<![CDATA[\2]]>\n<", text)},
        {"edit": lambda text: re.sub(r'Length="\d+"', 'Length="0"', text)},
    ],
)
def test_mzml(options, tmp_path, monkeypatch):
    monkeypatch.setattr(assembly, "CHUNK_BYTES", 2 * 8 * len(MZ))
    cube = read(write_mzml(tmp_path / "run.mzML", SPECTRA, **options))
    assert_array_equal(cube, [y for _, y in SPECTRA])
    assert cube["spectrum"].values.tolist() == ["scan=1", "scan=2", "scan=3", "scan=4"]
    assert (cube.attrs["sample"], assumed(cube)) == ("Gießen", "")


def test_mzml_with_empty_and_fragment_spectra_beside_text(tmp_path):
    write_mzml(tmp_path / "a.mzML", [SPECTRA[0], (MZ[:0], MZ[:0]), SPECTRA[1]], levels=[1, 1, 2])
    write_text(tmp_path / "b.txt", *SPECTRA[2])
    cube = read(tmp_path)
    assert cube["spectrum"].values.tolist() == ["a.mzML scan=1", "a.mzML scan=2", "b.txt"]
    assert_array_equal(cube, [profile(0), np.full(200, np.nan), profile(2)])
    assert "MS level 1" in assumed(cube)


def test_mzml_bytes_outrank_a_wrong_type(tmp_path):
    path = write_mzml(
        tmp_path / "a.mzML", SPECTRA[:1], edit=lambda text: text.replace('521" name="32', '523" name="64')
    )
    cube = read(path)
    assert_array_equal(cube, profile(0))
    assert "float32" in assumed(cube)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</indexedmzML>", "", "truncated"),
        ("<indexedmzML>", '<!DOCTYPE a [<!ENTITY b SYSTEM "b.txt">]><indexedmzML>', "entities"),
        ('Length="200"', 'Length="9000000000"', "limit"),
        ('Length="200"', 'Length="20"', "decompresses to more"),
        ("<binary>eJ", "<binary>eJAAAA", "damaged"),
        ('MS:1000574" name="zlib', 'MS:1002312" name="MS-Numpress linear prediction', "damaged Numpress"),
        ('MS:1000515" name="intensity', 'MS:1000516" name="charge', "lacks"),
    ],
)
def test_broken_mzml_is_refused(old, new, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        open_cube(write_mzml(tmp_path / "a.mzML", SPECTRA, edit=lambda text: text.replace(old, new)))


@pytest.mark.parametrize("wrap", [2**31, 2**32])
def test_positions_in_xml_go_on_where_32_bits_end(wrap):
    parser, positions = xml.Parser("a.mzML"), []
    expat = parser._expat

    class WindowsExpat:
        """It has been fed nearly `wrap` bytes, and counts them in a signed 32-bit number."""

        Parse = expat.Parse
        CurrentByteIndex = property(lambda _: (wrap - 5 + expat.CurrentByteIndex + 2**31) % 2**32 - 2**31)

    parser._expat, parser._fed = WindowsExpat(), wrap - 5
    parser.start = lambda *_: positions.append(parser.position - wrap)
    parser.parse([b"<a><b", b"/><c/></a>"], lambda: 0)
    assert positions == [-5, -2, 2]


def test_the_public_mzml_matches_its_own_summary(data):
    cube = read(data / "mzml/cell_assay.mzML")
    assert cube.shape == (86_835,)
    assert_allclose(cube["mz"][[0, -1]], [1802.53346178747, 24896.6473364639])
    assert_allclose(cube.integrate("mz"), 5401273710.7557)


def test_the_public_bruker_spot_equals_its_decoded_copy(data):
    cube, decoded = read(data / "bruker"), np.load(data / "bacteria/replicates.npz")
    assert_array_equal(cube, decoded["intensity"][0])
    assert_allclose(cube["mz"], decoded["mz"], rtol=1e-12)
    assert cube["spectrum"][2] == "species1/0_F10/3/1SLin"


TIME = 20000 + 2 * np.arange(200)


@pytest.mark.parametrize("changes", [{}, {"BYTORDA": 1}, {"ML3": 0}, {"ML3": "-0,02"}])
def test_the_bruker_calibration_gives_back_the_times(changes, tmp_path):
    cube = read(write_fid(tmp_path, profile(0) - 10, **changes) / "fid")
    mz = cube["mz"].values
    assert_allclose(400 + np.sqrt(1e12 / 5.4e6 * mz) - 0.02 * bool(changes.get("ML3", 1)) * mz, TIME, rtol=1e-12)
    assert_array_equal(cube, profile(0) - 10)


def test_the_cubic_and_high_precision_calibrations_are_applied_with_a_warning(tmp_path):
    cubic = "<V3.0CCalibrator 12 V1.0CTOF2CalibrationConstants 20000 2 380 5e6 0.5 -0.006 -3.5 2 V1.0CTOF2Calib>"
    cube = read(write_fid(tmp_path, profile(0), NTBCal=cubic))
    root = np.sqrt(cube["mz"] - 3.5)
    assert_allclose(380 + np.sqrt(2e5) * root + 0.5 * root**2 - 0.006 * root**3, TIME, rtol=1e-12)
    assert "cubic" in assumed(cube)

    plain = read(write_fid(tmp_path, profile(0)))["mz"].values
    record = "<V1.0CHPCData Order 1 vCoeff V1.0VectorDouble 2 0.1 -2e-005 c2 0 c0 0 endCHPCData>"
    cube = read(write_fid(tmp_path, profile(0), HPClUse="yes", HPClOrd=1, HPClBLo=700, HPClBHi=4000, HPCStr=record))
    assert_allclose(cube["mz"], plain - (0.1 - 2e-5 * plain), rtol=1e-12)
    assert "high-precision" in assumed(cube)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"TD": 100}, "more than"),
        ({"TD": 10**12}, "limit"),
        ({"ML1": 0}, "calibration"),
        ({"ML2": "<>"}, "no number for ML2"),
        ({"SPType": 2}, "LIFT"),
    ],
)
def test_a_broken_fid_is_refused(changes, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        open_cube(write_fid(tmp_path, profile(0), **changes))


@pytest.mark.parametrize("lost", [1, 8, 30])
def test_a_short_fid_is_read_and_an_empty_one_is_not_measured(lost, tmp_path):
    whole, short, empty = (write_fid(tmp_path / f"A{spot}", profile(spot)) / "fid" for spot in range(3))
    short.write_bytes(short.read_bytes()[:-lost])
    empty.write_bytes(b"")
    kept = (800 - lost) // 4
    assert_array_equal(read(short), profile(1)[:kept])
    cube = read(tmp_path)
    assert_array_equal(cube, [profile(0)[:kept], profile(1)[:kept], np.full(kept, np.nan)])
    assert_array_equal(cube["mz"], read(whole)["mz"][:kept])
    assert f"A1 is short: it has {kept} of the 200" in assumed(cube) and "A2 is empty" in assumed(cube)
    with pytest.raises(InputError, match="is empty"):
        open_cube(empty)


def test_a_fid_needs_its_calibration(tmp_path):
    (write_fid(tmp_path, profile(0)) / "acqu").rename(tmp_path / "acqus")
    assert read(tmp_path).shape == (1, 200)
    (tmp_path / "acqus").unlink()
    with pytest.raises(InputError, match="acqu"):
        open_cube(tmp_path)


@pytest.mark.skipif(os.name == "nt", reason="names on Windows are not bytes")
def test_a_name_that_is_not_utf8_is_read_as_latin(tmp_path):
    folder = tmp_path / os.fsdecode(b"Gie\xdfen")
    write_text(folder / os.fsdecode(b"Gr\xf6\xdfe.txt"))
    (folder / os.fsdecode(b"\xfcber.txt")).write_text("notes")
    cube = read(folder)
    assert (cube.attrs["name"], cube["spectrum"].item()) == ("Gießen", "Größe.txt")
    assert "über.txt" in assumed(cube)
    assert read(write_imzml(folder).parent).shape == (2, 3, 200)


def test_a_text_file_is_opened_once_here_and_once_by_a_worker(tmp_path, monkeypatch):
    paths = [write_text(tmp_path / f"{i}.txt", MZ + i / 1000).as_posix() for i in range(40)]
    opened, real = [], LocalFileSystem._open
    monkeypatch.setattr(
        LocalFileSystem, "_open", lambda fs, path, *a, **k: opened.append(path) or real(fs, path, *a, **k)
    )
    cube = open_cube(tmp_path)
    here = cube.compute()
    assert sorted(opened) == sorted(paths)
    sent = pickle.dumps(cube)
    assert len(sent) < 50_000 and pickle.loads(sent).compute().equals(here)
    assert sorted(opened) == sorted(2 * paths)
