import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from daskdeconv import InputError
from daskdeconv.io.formats.text import reader
from daskdeconv.io.formats.text.lines import lines_of
from daskdeconv.io.formats.text.reader import read_columns
from daskdeconv.io.fs.locations import locate

ROWS = [(998.5 + 0.25 * i, 990 + 7.5 * (i % 9)) for i in range(30)]
PLAIN = "".join(f"{x},{y}\n" for x, y in ROWS)


def parse(folder, content, encoding="utf-8"):
    (folder / "spot.txt").write_bytes(content.encode(encoding))
    *columns, notes = read_columns(folder / "spot.txt")
    return np.column_stack(columns), " ".join(notes)


@given(
    separator=st.sampled_from([",", ", ", ";", " ; ", "\t", " \t", " ", "    ", "|"]),
    comma=st.booleans(),
    quote=st.sampled_from(["", '"']),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "\r\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac-roman"]),
    title=st.sampled_from([[], ["Probe 7, 20 µm"], ["# a", "# b, 3"], ["sep=;"], ["30"], ["COM=1 2", ""]]),
    heading=st.booleans(),
    trailing=st.booleans(),
    count=st.sampled_from([3, 30, 300]),
)
def test_any_way_of_saving_reads_alike(
    tmp_path_factory, separator, comma, quote, end, encoding, title, heading, trailing, count
):
    rows = [(998.5 + 0.25 * i, 990 + 7.5 * (i % 9)) for i in range(count)]
    quote = '"' if comma and "," in separator else quote

    def line(fields):
        fields = [str(field).replace(".", "," if comma else ".") for field in fields]
        return separator.join(f"{quote}{field}{quote}" for field in fields) + separator * trailing

    lines = [*title, *[line(["m/z", "Intensität"])] * heading, *map(line, rows)]
    values, notes = parse(tmp_path_factory.mktemp("text"), end.join(lines), encoding)
    assert_array_equal(values, rows)
    assert not notes


def each(template):
    return "".join(template.format(i=i, x=x, y=y) + "\n" for i, (x, y) in enumerate(ROWS))


LAYOUTS = {
    "row numbers": ",mz,intensity\n" + each("{i},{x},{y}"),
    "row numbers without titles": each("{i} {x} {y}"),
    "unnamed pandas columns": "0,1\n" + PLAIN,
    "unnamed pandas columns and rows": ",0,1\n" + each("{i},{x},{y}"),
    "swapped": "Intensity;Mass\na.u.;Da\n" + each("{y};{x}"),
    "more columns": "time\tm/z\tcounts\tnoise\n" + each("{i}.5\t{x}\t{y}\t3"),
    "a column of text": each("A1,{x},{y}"),
    "an empty first column": each(";{x};{y}"),
    "numbers in the heading": "Range 1000 2000\nMass Intensity\n" + each("{x} {y}"),
    "comments and empty rows": each("{x},{y} # seen\n,\n# 1,2") + "End of data\n\x1a",
    "whole lines quoted": each('"{x},{y}"'),
    "thousands": each("{x:,}\t{y:,}"),
    "quoted thousands": each('"{x:,}","{y:,}"'),
    "german thousands": each("{x:,};{y:,}").translate(str.maketrans(",.", ".,")),
    "french thousands": each("{x:,};{y:,}").translate(str.maketrans(",.", "\u202f,")),
    "swiss thousands": each("{x:,};{y:,}").replace(",", "\u2019"),
    "fortran": each("{x:.6E} {y:+.6E}").replace("E", "D"),
    "repeated titles": each("m/z,intensity\n{x},{y}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, tmp_path):
    values, notes = parse(tmp_path, LAYOUTS[layout])
    assert_array_equal(values, ROWS)
    assert not notes


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("\u22121.5 0.1\n0 1\n1.5 0.1", [[-1.5, 0.1], [0, 1], [1.5, 0.1]]),
        ("0,1\n1,5\n2,3", [[0, 1], [1, 5], [2, 3]]),
        ("100.125 7\n100.250 300", [[100.125, 7], [100.25, 300]]),
        ("100,125;7\n100,250;300", [[100.125, 7], [100.25, 300]]),
        ("100,250\n101,125", [[100, 250], [101, 125]]),
        ("1000.5\t950\n1001.5\t1,234", [[1000.5, 950], [1001.5, 1234]]),
    ],
)
def test_numbers_that_could_be_misread(content, expected, tmp_path):
    assert_array_equal(parse(tmp_path, content)[0], expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no lines with two numbers"),
        ("m/z\n1\n2\n", "no lines with two numbers"),
        ("PK\x03\x04\0\0\x08\0abc", "not a spectrum as text"),
        (PLAIN.replace(".", ","), "Commas cannot both"),
        (each("{x} {y} {y}"), "3 columns"),
        (PLAIN.replace("1000.0,", "1000.0x,"), "Line 7 .* not a number"),
        (PLAIN.replace("1000.0,1035.0", "1000.0,"), "Line 7 .* 1 fields"),
        (PLAIN.replace("1000.0,1035.0", "1000.0,1,035.0"), "Line 7 .* 3 fields"),
        (PLAIN.replace("999.0,", "second spectrum\n999.0,"), "Line 3"),
        ("1000\t950\n1001\t1,234\n", "Line 2 .* decimals or thousands"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(content, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        parse(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("2024,11\nMass,Intensity\n" + PLAIN, "line 1"),
        (PLAIN + "1006", "Line 31"),
        ("m/z,intensity\nn/a,5\n" + PLAIN, "Line 2"),
        ("m/z,intensity,intensity 2\n" + each("{x},{y},1"), "Only the first"),
    ],
)
def test_what_is_left_out_is_noted(content, note, tmp_path):
    values, notes = parse(tmp_path, content)
    assert_array_equal(values, ROWS)
    assert note in notes


def test_the_fast_path_agrees_with_the_careful_one(data, monkeypatch):
    paths = sorted(data.glob("text/*.txt"))
    fast = [read_columns(path)[:2] for path in paths]
    monkeypatch.setattr(reader, "_plain_columns", lambda *_: None)
    for path, columns in zip(paths, fast, strict=True):
        assert_array_equal(columns, np.loadtxt(path).T)
        assert_array_equal(columns, read_columns(path)[:2])


@pytest.mark.parametrize(("size", "cause"), [(2**30, "limit"), (2**28, "not a spectrum")])
def test_a_large_file_of_another_kind_is_refused_at_once(size, cause, tmp_path):
    with (tmp_path / "huge.txt").open("wb") as sparse:
        sparse.truncate(size)
    with pytest.raises(InputError, match=cause):
        read_columns(tmp_path / "huge.txt")


@pytest.mark.parametrize("cell", ["n/a", "NA", "-"])
def test_a_first_row_with_no_mz_is_left_out_with_a_note(tmp_path, cell):
    values, notes = parse(tmp_path, f"{cell},12.5\n{PLAIN}")
    assert_array_equal(values, ROWS)
    assert "Line 1 of spot.txt" in notes


AXES = {
    "pandas": ",0\n" + each("{i},{x}"),
    "pandas without titles": each("{i},{x}"),
    "pandas after a filter": ",0\n" + each("{i}7,{x}"),
    "pandas without row numbers": "0\n" + each("{x}"),
    "pandas with a title": "\tmz\n" + each("{i}\t{x}"),
    "R": '"","x"\n' + each('"1{i}",{x}'),
    "R in Europe": '"";"x"\n' + each('"{i}";{x}').replace(".", ","),
    "R's table": '"x"\n' + each('"{i}" {x}'),
    "row numbers like thousands": "".join(f"{i},{x}\n" for i, (x, _) in enumerate(ROWS, 1)),
    "a label first": "name,value\n" + each("peak {i},{x}"),
    "a total": each("peak {i},{x}") + "Total,30063.75\n",
    "a label last": each("{x};PC 34:{i}"),
    "row numbers and a label": each("{i},ion,{x}"),
    "a title among other numbers": "charge,m/z,width\n" + each("1,{x},0.1"),
    "decimal commas": each("{x}").replace(".", ","),
    "thousands": each("{x:,}"),
    "a spectrum": "Probe 7\n" + PLAIN,
    "a spectrum with row numbers": each("{i} {x} {y}"),
}


@pytest.mark.parametrize("layout", AXES)
def test_an_axis_is_found_beside_row_numbers_and_labels(layout, tmp_path):
    (tmp_path / "axis.csv").write_text(AXES[layout])
    mz, notes = reader.read_axis(locate(tmp_path / "axis.csv"))
    assert_array_equal(mz, [x for x, _ in ROWS])
    assert not notes


def test_a_spectrum_by_channel_gives_its_channels_as_the_axis(tmp_path):
    (tmp_path / "axis.csv").write_text(each("{i}\t{y}"))
    mz, notes = reader.read_axis(locate(tmp_path / "axis.csv"))
    assert_array_equal(mz, range(30))
    assert "counts its rows" in notes[0]


BROKEN = ["about {}", "~{}", "{}x", "{}*", "{}.0", "9O8.25", "998..25", "#VALUE!", "#N/A", "n/a", "?"]


@pytest.mark.parametrize("broken", BROKEN)
@pytest.mark.parametrize(("title", "row"), [("mz", "{x}"), ("", "{x}"), ("", "{x};{y}"), ("mz,y", "{x},{y}")])
def test_a_broken_value_is_a_note_at_either_end_and_an_error_between(broken, title, row, tmp_path):
    def notes_on(text):
        (tmp_path / "a.csv").write_text(f"{title}\n{text}")
        results = [reader.read_axis(locate(tmp_path / "a.csv"))]
        results += [read_columns(tmp_path / "a.csv")] if "y" in row else []
        assert all(list(result.mz) == [x for x, _ in ROWS] for result in results)
        return [" ".join(result.notes) for result in results]

    first, last = (row.format(x=broken.format(x), y=7) + "\n" for x in (998.25, 1006.0))
    assert all("Line 2 " in note for note in notes_on(first + each(row)))
    assert all("Line 2 " in note and "Line 3 " in note for note in notes_on(2 * first + each(row)))
    assert all("Line 32 " in note for note in notes_on(each(row) + last))
    with pytest.raises(InputError, match="Line 32 "):
        notes_on(each(row) + last + each(row))


@pytest.mark.parametrize(
    ("above", "is_noted"),
    [("mz\nabc", True), ("m/z\nDa", False), ("Mass\n----", False), ("Probe 7", False), ("2024-11-05\n30", False)],
)
def test_only_a_unit_may_stand_between_the_title_and_an_axis(above, is_noted, tmp_path):
    (tmp_path / "axis.csv").write_text(f"{above}\n{each('{x}')}")
    assert bool(reader.read_axis(locate(tmp_path / "axis.csv")).notes) == is_noted


@given(st.text("1 \r\n\f\u2028µ", max_size=30), st.sampled_from(["utf-8", "utf-16-le"]), st.integers(4, 9))
def test_lines_do_not_depend_on_where_the_pieces_end(text, encoding, size):
    content = f"12{text}".encode(encoding)
    pieces = [content[at : at + size] for at in range(0, len(content), size)]
    assert lines_of(pieces, "a") == f"12{text}".replace("µ", "\u03bc").replace("\r\r\n", "\n").splitlines()
