import pickle
import re
import tracemalloc
import uuid
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from daskdeconv import InputError, open_cube
from daskdeconv.io import assembly
from daskdeconv.io.formats.imzml import index
from daskdeconv.io.formats.psi import xml
from daskdeconv.io.fs.locations import locate
from tests.io.specimens import GRID, IDENTITY, MZ, TYPES, assumed, profile, read, term, write_imzml

IMAGE = np.array([profile(i) for i in range(6)]).reshape(2, 3, -1)


def swap(old, new):
    def edit(document):
        assert re.search(old, document)
        return re.sub(old, new, document)

    return edit


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("dtype", TYPES)
def test_every_number_type(dtype, compressed, tmp_path):
    cube = read(write_imzml(tmp_path, dtype=dtype, compressed=compressed, continuous=compressed))
    assert_array_equal(cube, IMAGE)
    assert_array_equal(cube["mz"], MZ)
    assert cube.dims == ("y", "x", "mz")
    assert not assumed(cube)


def test_large_integers_keep_every_digit(tmp_path):
    counts = 2**30 + 1 + profile(0)
    assert_array_equal(read(write_imzml(tmp_path, [(MZ, counts)], dtype="<i4"))[0, 0], counts)


SPELLINGS = {
    "single quotes": {"edit": swap('"', "'")},
    "attribute order": {"edit": swap(r'(accession="[^"]*") (name="[^"]*") (value="[^"]*")', r"\3 \2 \1")},
    "white space": {"edit": swap(r' value="(\d+)"', r'\r\n\tvalue = " \1 "')},
    "prefix": {"edit": lambda text: re.sub(r"<(/?)(\w)", r"<\1m:\2", text).replace("xmlns=", "xmlns:m=")},
    "closing tags": {"edit": swap(r"(<cvParam[^>]*)/>", r"\1></cvParam>")},
    "comments": {"edit": swap("<scan>", f"<!-- <spectrum> {term('IMS:1000050', 'position x', 9)} --><scan>")},
    "character references": {"edit": swap('value="1', 'value="&#49;')},
    "decimal positions": {"edit": swap(r'(position ." value="\d+)', r"\1.0")},
    "blank first line": {"edit": lambda text: "\n" + text},
    "bare ampersand": {"edit": swap('id="r"', 'id="H&E"')},
    "plain doctype": {"edit": swap("<mzML", '<!DOCTYPE mzML SYSTEM "none.dtd"><mzML')},
    "inline terms": {
        "edit": lambda text: text.replace(
            '<referenceableParamGroupRef ref="mz"/>', re.search('id="mz">(.*)</', text)[1]
        )
    },
    "no encoded lengths": {"edit": swap('<cvParam accession="IMS:1000104"[^>]*>', "")},
    "zlib with no encoded lengths": {"edit": swap('<cvParam accession="IMS:1000104"[^>]*>', ""), "compressed": True},
    "a third array": {
        "edit": swap(
            "</binaryDataArrayList>", rf"<binaryDataArray>{term('MS:1000517', 'noise')}</binaryDataArray>\g<0>"
        )
    },
    "a chromatogram": {
        "edit": swap(
            "</run>",
            f"<chromatogram><binaryDataArray>{term('IMS:1000102', 'o', 3)}</binaryDataArray></chromatogram></run>",
        )
    },
    **{name: {"encoding": name} for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]},
    "utf-8 declared as latin": {"edit": swap("UTF-8", "ISO-8859-1")},
    "utf-8 declared as utf-16": {"edit": swap("UTF-8", "UTF-16")},
    "a chinese encoding": {"edit": swap("UTF-8", "GB18030"), "encoding": "gb18030"},
}


@pytest.mark.parametrize("piece", [61, 2**20])  # in the first, tags, references and characters straddle pieces
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_reads_alike(spelling, piece, tmp_path, monkeypatch):
    monkeypatch.setattr(xml, "PIECE_BYTES", piece)
    cube = read(write_imzml(tmp_path, **SPELLINGS[spelling]))
    assert_array_equal(cube, IMAGE)
    assert (cube.attrs["sample"], assumed(cube)) == ("Gießen, 20 µm", "")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("lengths", [True, False])
@pytest.mark.parametrize(
    ("true", "stated"), [("<f4", "<f8"), ("<f8", "<f4"), ("<i2", "<i4"), ("<i4", "<f4"), ("<f4", "<i4"), ("<i8", "<f4")]
)
def test_the_bytes_outrank_a_wrong_type(true, stated, lengths, compressed, tmp_path):
    def edit(document):
        document = document.replace(
            f'intensity array" value=""/>{term(*TYPES[true])}', f'intensity array"/>{term(*TYPES[stated])}'
        )
        return document if lengths else re.sub('<cvParam accession="IMS:1000104"[^>]*>', "", document)

    cube = read(write_imzml(tmp_path, dtype=true, compressed=compressed, edit=edit))
    assert_array_equal(cube, IMAGE)
    assert f"read as {np.dtype(true).name}" in assumed(cube)


def test_the_far_tail_of_a_peak_is_not_taken_for_integers(tmp_path):
    channels = np.arange(20_000)
    peak = np.exp(-0.5 * ((channels - 17_750) / 100) ** 2).astype("f4")
    assert 0 < peak[: 2**14].max() < np.finfo("f4").tiny
    assert_array_equal(read(write_imzml(tmp_path, [(1000 + channels, peak)]))[0, 0], peak)


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({"edit": swap('MS:1000576" name="no', 'MS:1000574" name="zlib')}, "not compressed"),
        ({"edit": swap('MS:1000574" name="zlib', 'MS:1000576" name="no'), "compressed": True}, "are compressed"),
        ({"edit": swap('encoded length" value="800', 'encoded length" value="200')}, "wrong encoded lengths"),
        ({"edit": swap("IMS:1000031", "IMS:1000030"), "continuous": False}, "says that it is continuous"),
        ({"edit": swap(IDENTITY, "f" * 32)}, "UUID"),
        ({"edit": swap('count="6"', f'count="{10**15}"')}, "lists 6"),
        ({"settings": term("IMS:1000042", "max count of pixels x", 2)}, "span 3"),
    ],
)
def test_the_evidence_outranks_the_header(options, note, tmp_path):
    cube = read(write_imzml(tmp_path, **options))
    assert_array_equal(cube, IMAGE)
    assert note in assumed(cube)


ODDITIES = [
    lambda text: f"<!-- {text}{text}{text} -->",
    lambda text: f"<![CDATA[{text}{text}]]>",
    lambda text: text.replace("<scan>", f"<scan>{term('IMS:1000052', 'position z', 4)}"),
    lambda text: text.replace("<scan>", f"<scan>{term('MS:1000511', 'ms level', 2)}"),
    lambda text: text.replace('ref="counts"', 'ref="other"').replace('ref="mz"', 'ref="counts"'),
    lambda text: text.replace("1000050", "x").replace("1000051", "1000050").replace(":x", ":1000051"),
    lambda text: text.replace('x" value="', 'x" value="-'),
    lambda text: text.replace('id="', 'id="a&amp;>'),
]


@given(st.dictionaries(st.integers(0, 39), st.sampled_from(ODDITIES), max_size=4), st.integers(2_000, 30_000))
def test_matching_repeats_gives_the_index_that_parsing_gives(tmp_path_factory, oddities, piece):
    count = iter(range(40))
    edit = swap("<spectrum .*</spectrum>", lambda match: oddities.get(next(count), str)(match[0]))
    file = locate(write_imzml(tmp_path_factory.mktemp("odd"), pixels=[(x, x // 7) for x in range(40)], edit=edit))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(xml, "PIECE_BYTES", piece)
        matched = index.read_index(file)
        patch.setattr(index, "MAX_TEMPLATES", 0)
        parsed = index.read_index(file)
    for name in ["positions", "mz", "intensity"]:
        assert_array_equal(getattr(matched, name), getattr(parsed, name))
    assert matched.kinds == parsed.kinds
    assert [matched.scan_kinds[k] for k in matched.scan_kind] == [parsed.scan_kinds[k] for k in parsed.scan_kind]


def test_repeats_bypass_the_parser(tmp_path, monkeypatch):
    fed, real = [], xml.Parser.parse
    monkeypatch.setattr(
        xml.Parser, "parse", lambda parser, pieces, *rest: real(parser, (fed.append(p) or p for p in pieces), *rest)
    )
    path = write_imzml(tmp_path, pixels=[(x, 1) for x in range(200)])
    assert open_cube(path).sizes["x"] == 200
    assert sum(map(len, fed)) < path.stat().st_size / 20


def test_positions_that_may_be_micrometres_are_a_warning(tmp_path):
    cube = read(write_imzml(tmp_path, pixels=[(5 * x, 5 * y) for x, y in GRID]))
    assert_array_equal(cube[::5, ::5], IMAGE)
    assert "steps of 5" in assumed(cube)


def test_an_identifier_in_windows_byte_order_matches(tmp_path):
    assert not assumed(read(write_imzml(tmp_path, edit=swap(IDENTITY, uuid.UUID(IDENTITY).bytes_le.hex()))))


def test_an_axis_given_only_once_serves_all_spectra(tmp_path):
    def edit(document):
        axis = re.search('<binaryDataArray><referenceableParamGroupRef ref="mz"/>.*?</binaryDataArray>', document)
        return document[: axis.end()] + document[axis.end() :].replace(axis[0], "")

    assert_array_equal(read(write_imzml(tmp_path, edit=edit)), IMAGE)


def test_offsets_that_overflowed_32_bits_are_counted_on(tmp_path):
    true = iter(offsets := [2000 + i * 1_000_000_000 for i in range(6)])
    wrap = swap(r'(ref="counts"/>[^>]*value=")\d+', lambda m: f"{m[1]}{(next(true) + 2**31) % 2**32 - 2**31}")
    path = write_imzml(tmp_path, edit=wrap)
    with path.with_suffix(".ibd").open("r+b") as sparse:
        for i, offset in enumerate(offsets):
            sparse.seek(offset)
            sparse.write(profile(i).astype("<f4").tobytes())
    cube = read(path)
    path.with_suffix(".ibd").unlink()
    assert_array_equal(cube, IMAGE)
    assert "32 bits" in assumed(cube)


@given(
    pixels=st.lists(st.tuples(st.integers(0, 6), st.integers(0, 4), st.integers(0, 2)), min_size=1, unique=True),
    origin=st.sampled_from([-3, 0, 1, 70_000]),
    per_block=st.integers(1, 40),
    empty=st.sets(st.integers(1, 10)),
)
def test_pixels_land_where_the_file_puts_them(pixels, origin, per_block, empty, tmp_path_factory):
    pixels = np.array(pixels) + origin
    spectra = [(MZ[:0], MZ[:0]) if i in empty else (MZ, profile(i)) for i in range(len(pixels))]
    expected = np.full((*(np.ptp(pixels, axis=0)[::-1] + 1), len(MZ)), np.nan)
    for i, (x, y, z) in enumerate(pixels - pixels.min(axis=0)):
        expected[z, y, x] = np.nan if i in empty else profile(i)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly, "CHUNK_BYTES", per_block * 4 * len(MZ))
        cube = read(write_imzml(tmp_path_factory.mktemp("image"), spectra, pixels=pixels))
    assert_array_equal(cube, expected if len(expected) > 1 else expected[0])
    assert [cube["x"][0], cube["y"][0]] == pixels.min(axis=0)[:2].tolist()


@pytest.mark.parametrize(
    ("choice", "expected"),
    [("first", profile(1)), ("last", profile(7)), ("mean", (profile(1) + profile(6) + profile(7)) / 3)],
)
def test_a_pixel_written_twice_needs_a_choice(choice, expected, tmp_path):
    path = write_imzml(tmp_path, pixels=[*GRID, (2, 1), (2, 1)])
    with pytest.raises(InputError, match=r"x=2, y=1.*first, last or mean"):
        open_cube(path)
    cube = read(path, duplicates=choice)
    assert_allclose(cube.sel(x=2, y=1), expected, rtol=1e-6)
    assert_array_equal(cube.sel(y=2), IMAGE[1])


def size(axis, value, unit=""):
    return term({"x": "IMS:1000046", "y": "IMS:1000047"}[axis], f"pixel size {axis}", value, unit)


EXTENT = term("IMS:1000042", "max count of pixels x", 3) + term("IMS:1000044", "max dimension x", 150)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (size("x", 20) + size("y", "12,5"), (20, 12.5)),
        (size("x", 0.05, ' unitAccession="UO:0000016"'), (50, 50)),
        (size("x", 500, ' unitName="nanometre"'), (0.5, 0.5)),
        (size("x", 20, ' unitAccession="UO:0000015" unitName="micrometer"'), (20, 20)),
        (term("IMS:1000046", "pixel size", 2500) + EXTENT, (50, 50)),
        (term("IMS:1000046", "pixel size", 50) + EXTENT, (50, 50)),
        (size("x", 20, ' unitName="second"'), (None, None)),
        (size("x", "nan") + size("y", 0), (None, None)),
    ],
)
def test_pixel_size_is_in_micrometres(settings, expected, tmp_path):
    attrs = read(write_imzml(tmp_path, settings=settings)).attrs
    assert (attrs.get("pixel_size_x_um"), attrs.get("pixel_size_y_um")) == expected


BOMB = '<!DOCTYPE m [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;&a;">]><mzML'


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"edit": lambda text: text[: text.rindex("<spectrum ")]}, "truncated"),
        ({"edit": lambda text: ""}, "empty"),
        ({"edit": lambda text: "<html/>"}, "not imzML"),
        ({"edit": swap("<mzML", BOMB)}, "entities"),
        ({"edit": swap("<mzML", '<!DOCTYPE m [<!ENTITY a SYSTEM "image.ibd">]><mzML')}, "entities"),
        ({"edit": swap('position x" value="2', 'position x" value="2.5')}, "not a whole number"),
        ({"edit": swap("IMS:1000051", "IMS:1")}, "no position y"),
        ({"edit": swap('position x" value="2', 'position x" value="1e30')}, "limit"),
        ({"pixels": [(1, 1), (40_000, 30_000)]}, "limit"),
        ({"edit": swap('array length" value="200', f'array length" value="{10**12}')}, "limit"),
        ({"edit": swap('array length" value="200', 'array length" value="-200')}, "positive"),
        ({"edit": swap('offset" value="2416', 'offset" value="2.42e3')}, "overlap"),
        ({"edit": swap('offset" value="2416', 'offset" value="16')}, "overlap"),
        ({"edit": swap('offset" value="2416', 'offset" value="-8')}, "negative"),
        ({"edit": swap('MS:1000576" name="no', 'IMS:1005001" name="xz')}, "xz compression"),
        ({"edit": swap(term(*TYPES["<f4"]), "")}, "no number type"),
        ({"spectra": [(MZ, profile(0)[1:])]}, "200 for m/z and 199"),
        ({"spectra": [(MZ[:0], MZ[:0])]}, "no spectra"),
        ({"spectra": [(np.r_[MZ[:100], MZ[:100] + 0.1], profile(0))]}, "not strictly monotonic"),
        ({"spectra": [(np.where(MZ == 1010, np.nan, MZ), profile(0))]}, "not finite"),
    ],
)
def test_a_broken_file_is_refused_on_opening(options, cause, tmp_path):
    path = write_imzml(tmp_path, **options)
    with pytest.raises(InputError, match=cause):
        open_cube(path)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kept", [0, 10, 100, -400, -1])
def test_a_truncated_binary_is_refused_on_opening(kept, compressed, tmp_path):
    binary = write_imzml(tmp_path, compressed=compressed).with_suffix(".ibd")
    binary.write_bytes(binary.read_bytes()[:kept])
    with pytest.raises(InputError, match="truncated"):
        open_cube(binary.with_suffix(".imzML"))


def test_a_binary_that_is_cut_after_opening_is_not_misread(tmp_path):
    cube = open_cube(write_imzml(tmp_path))
    (tmp_path / "image.ibd").write_bytes((tmp_path / "image.ibd").read_bytes()[:-4])
    with pytest.raises(InputError, match="truncated"):
        cube.compute()


def test_a_zlib_bomb_is_not_inflated(tmp_path):
    edit = swap('array length" value="4000000', 'array length" value="200')
    path = write_imzml(tmp_path, [(MZ, np.zeros(4_000_000))], dtype="<f8", compressed=True, edit=edit)
    tracemalloc.start()
    with pytest.raises(InputError, match="decompress to more"):
        open_cube(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6


def test_a_tag_without_end_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(xml, "MAX_TAG_BYTES", 2**16)
    with pytest.raises(InputError, match="tag past the limit"):
        open_cube(write_imzml(tmp_path, edit=swap('id="r"', f'id="{"r" * 2**21}"')))


def test_either_file_or_their_folder_opens_the_pair(tmp_path):
    write_imzml(tmp_path).with_suffix(".ibd").rename(tmp_path / "IMAGE.IBD")
    (tmp_path / "spots.txt").write_text("1 1\n2 1\n")
    for source in ["image.imzML", "IMAGE.IBD", ".", "*.imzML"]:
        assert_array_equal(read(tmp_path / source), IMAGE)


def test_a_task_carries_only_its_own_part_of_the_index(tmp_path, monkeypatch):
    monkeypatch.setattr(assembly, "CHUNK_BYTES", 10 * 4 * len(MZ))

    def largest_task(rows):
        data = open_cube(write_imzml(tmp_path, pixels=[(x, y) for y in range(rows) for x in range(10)])).data
        assert data.chunksize == (1, 10, len(MZ))
        return max(len(pickle.dumps(task)) for key, task in data.dask.items() if isinstance(key, tuple))

    assert largest_task(50) == largest_task(2)


def test_unmeasured_blocks_read_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(assembly, "CHUNK_BYTES", 4 * len(MZ))
    cube = open_cube(write_imzml(tmp_path, pixels=[(1, 1), (1, 9)]))
    (tmp_path / "image.ibd").unlink()
    assert cube.sel(y=slice(2, 8)).isnull().all()


@pytest.mark.parametrize("chunks", [None, {}, {"y": 2}])
def test_xarray_opens_imzml(chunks, tmp_path):
    path = write_imzml(tmp_path, pixels=[*GRID, (1, 1)])
    dataset = xr.open_dataset(path, chunks=chunks, duplicates="first", decode_cf=False)
    assert_array_equal(dataset["intensity"].isel(y=1, mz=[40, 3], x=[2, 0]), IMAGE[1][[2, 0]][:, [40, 3]])
    assert_array_equal(pickle.loads(pickle.dumps(dataset))["intensity"], IMAGE)
    assert dataset.attrs["name"] == "image"


def test_the_public_files_agree_with_pyimzml(data):
    from pyimzml.ImzMLParser import ImzMLParser

    paths = sorted(data.glob("imzml/*.imz*"))
    assert len(paths) == 7
    for path in paths:
        cube = read(path)
        with warnings.catch_warnings(action="ignore"), ImzMLParser(path) as peer:
            assert cube.notnull().all("mz").sum() == len(peer.coordinates)
            for i, (x, y, _) in enumerate(peer.coordinates):
                mz, intensity = peer.getspectrum(i)
                assert_array_equal(cube.sel(x=x, y=y, mz=mz), intensity)
                assert np.count_nonzero(cube.sel(x=x, y=y)) == np.count_nonzero(intensity)
        assert (cube.attrs["spectrum_type"] == "centroid") == (path.stem in ("Combat_40pixel", "unit_nanometre"))


def test_the_standards_two_examples_are_equal(data):
    continuous, processed = (read(data / f"imzml/Example_{mode}.imzML") for mode in ("Continuous", "Processed"))
    xr.testing.assert_equal(continuous, processed)
    expected = {"instrument_model": "LTQ FT Ultra", "analyzer": "ion trap", "polarity": "negative"}
    assert expected.items() <= processed.attrs.items()
