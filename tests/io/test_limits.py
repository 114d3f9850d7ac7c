"""Small files that would cost gigabytes are refused before they do."""

import base64
import gzip
import re
import tracemalloc
import zlib

import pytest

from daskdeconv import InputError, open_cube
from daskdeconv.io.formats.psi import xml
from daskdeconv.io.formats.runs import indexing
from tests.io.specimens import MZ, profile, term, write_fid, write_mzml, write_text


def write_endless(path, unit, head="", encoding="utf-8", tail="", mebibytes=400):
    """gzip lets its members be chained, so this costs next to nothing to write."""
    piece = unit.encode(encoding)
    body = gzip.compress(piece * (2**20 // len(piece))) * mebibytes
    path.write_bytes(gzip.compress(head.encode(encoding)) + body + gzip.compress(tail.encode(encoding)))
    return path


def assert_refused_cheaply(cause, source, **options):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            open_cube(source, **options)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("unit", "encoding", "cause"),
    [
        ("12 ", "utf-8", "line past the limit"),
        ("12,", "utf-16-le", "line past the limit"),
        ("\f", "utf-8", "empty or repeat"),
        ("1\x1c", "utf-8", "empty or repeat"),
        ("\r", "utf-16-be", "empty or repeat"),
        ("12 " * 5000 + "\n", "utf-8", "characters on average"),
    ],
    ids=lambda value: repr(value[:9]),
)
def test_text(unit, encoding, cause, tmp_path):
    endless = write_endless(tmp_path / "a.txt.gz", unit, "1 2\n2 3\n", encoding)
    assert_refused_cheaply(cause, endless)
    assert_refused_cheaply(cause, write_text(tmp_path / "b.txt"), mz=endless)


@pytest.mark.parametrize("suffix", ["mzML", "imzML", "mzXML"])
@pytest.mark.parametrize(
    ("head", "unit", "cause"),
    [
        ("<mzML>", "<a>", "nested past the limit"),
        ("<mzML><spectrum>", "<x:scanList>", "nested past the limit"),
        ("<!DOCTYPE a [", "<!ATTLIST a b CDATA 'c'>", "DOCTYPE"),
        ("<mzML>", f'<scanSettings id="{"a" * 200}"/>', "in a row"),
        ("<mzML>", f'<scanSettings id="{"a" * 100_000}"/>', "on average"),
        ("<mzML><spectrum>", f'<binaryDataArray id="{"a" * 200}"/>', "in a row"),
    ],
    ids=lambda value: value[:16],
)
def test_xml(suffix, head, unit, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(xml, "MAX_ELEMENTS_IN_A_ROW", 5000)
    assert_refused_cheaply(cause, write_endless(tmp_path / f"a.{suffix}.gz", unit, head))


@pytest.mark.parametrize(("suffix", "scan"), [("mzML", "<spectrum/>"), ("mzXML", '<scan peaksCount="0"/>')])
def test_empty_scans(suffix, scan, tmp_path, monkeypatch):
    monkeypatch.setattr(indexing, "MAX_EMPTY_SCANS_IN_A_ROW", 100)
    assert_refused_cheaply("empty scans in a row", write_endless(tmp_path / f"a.{suffix}.gz", scan, f"<{suffix}>"))


def test_elements_are_counted_anew_after_each_spectrum(tmp_path, monkeypatch):
    monkeypatch.setattr(xml, "MAX_ELEMENTS_IN_A_ROW", 20)
    monkeypatch.setattr(xml, "PIECE_BYTES", 200)
    optical = f"<spectrum>{term('MS:1000804', 'electromagnetic radiation spectrum')}</spectrum>"
    index = f"{optical * 200}{'<offset/>' * 250}</indexedmzML>"
    path = write_mzml(tmp_path / "a.mzML", [(MZ, profile(0))] * 50, edit=lambda t: t.replace("</indexedmzML>", index))
    assert open_cube(path).sizes["spectrum"] == 50


def test_base64_far_longer_than_is_declared(tmp_path):
    head, _, tail = write_mzml(tmp_path / "a.mzML", [(MZ, profile(0))]).read_text("utf-8").partition("</binary>")
    path = write_endless(tmp_path / "a.mzML.gz", "A", head, tail=f"</binary>{tail}", mebibytes=40)
    assert_refused_cheaply("past the limit .* 200 values", path)


@pytest.mark.parametrize("accession", ["MS:1002746", "MS:1002747", "MS:1002748"])
def test_numpress(accession, tmp_path):
    content = base64.b64encode(zlib.compress(b"\x40" + b"\x88" * 999_999)).decode()

    def edit(text):
        text = text.replace('Length="200"', 'Length="200000"')
        return re.sub("<binary>[^<]*", f"{term(accession, 'MS-Numpress')}<binary>{content}", text)

    assert_refused_cheaply("declared", write_mzml(tmp_path / "a.mzML", [(MZ, profile(0))], edit=edit))


def test_bruker_parameters(tmp_path):
    (write_fid(tmp_path, profile(0)) / "acqu").unlink()
    write_endless(tmp_path / "acqu.gz", "a\n", "##$TD= 200\n")
    assert_refused_cheaply("limit", tmp_path / "fid")
