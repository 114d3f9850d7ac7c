"""Columns of numbers, as instruments and spreadsheets save them."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import decoded
from daskdeconv.io.formats.text_numbers import NUMBER, Unreadable, to_numbers
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.limits import MAX_TEXT_BYTES, check_channels
from daskdeconv.io.spectra import spread

HEAD_LINES = 200
LARGE_BYTES = 2**22  # past which a file must start like a spectrum to be read at all

_SEPARATORS = ("\t", ";", "|", None, ",")  # None is white space; the comma is last, since it may be a decimal mark
_COMMENT = re.compile(r"#|//|%|!")
_SPELLINGS = str.maketrans("\u2212\u2013\u2019\u201c\u201d", '--\'""', "\ufeff\u200b")
_NO_VALUE = re.compile(r"n/?a|nan|null|none|[-?.]+", re.IGNORECASE)
_MZ_TITLE = re.compile(r"m\s*/\s*[zq]|\bm[._]?z\b|\bmass|\bda\b", re.IGNORECASE)
_INTENSITY_TITLE = re.compile(r"inten[sz]|\bint\b|abund|counts?\b|signal|\bcps\b", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    fields: list[str]


class _Table(NamedTuple):
    titles: list[str]
    rows: list[list[str]]
    lines: list[int]
    width: int
    separator: str | None


def read_columns(
    location: PathOrUrl | Location, *, storage_options: Mapping[str, Any] | None = None, notes: list[str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The two columns of a text file, in the file's order. What had to be assumed is added to `notes`."""
    file = locate(location, storage_options)
    notes = [] if notes is None else notes
    lines = _read_lines(file, 2)
    first, second = _plain_columns(lines, file) or _columns(_find_table(lines, file, 2, notes), file, notes)
    return first, second


def read_axis(file: Location) -> np.ndarray:
    """The only column of a text file, or the m/z column of a spectrum."""
    lines = _read_lines(file, 1)
    table = _find_table(lines, file, 1, [])
    if table.width == 1:
        return _numbers(table, (0,), file)[0]
    mz = read_columns(file)[0]
    if table.separator == "," and table.titles == [] and (mz == np.rint(mz)).all():
        raise InputError(f"The commas in {file} may separate columns or mark decimals. Save it with decimal points.")
    return mz


def _columns(table: _Table, file: Location, notes: list[str]) -> list[np.ndarray]:
    return _numbers(table, _choose_columns(table, file, notes), file)


def _plain_columns(lines: list[str], file: Location) -> list[np.ndarray] | None:
    """The columns as numpy reads them, ten times as fast, if it agrees with the careful reading on the first lines."""
    notes: list[str] = []
    try:
        head = _find_table(lines[:HEAD_LINES], file, 2, notes)
        expected = _columns(head, file, notes)
        values = np.loadtxt(lines[head.lines[0] - 1 :], delimiter=head.separator, comments=None, ndmin=2).T
    except ValueError:
        return None
    agrees = not notes and len(head.rows) > HEAD_LINES / 2 and np.array_equal(values[:, : len(head.rows)], expected)
    return list(np.ascontiguousarray(values)) if agrees else None


def has_table(file: Location, fewest: int = 2) -> bool:
    """Whether a file starts like a spectrum, as opposed to notes that lie beside the spectra."""
    lines = _lines(decoded(file.read_start(2**16)))
    separator = _choose_separator(lines, fewest)
    return sum(_is_data(_split(line, separator), fewest) for line in lines[:1000]) >= 2


def _read_lines(file: Location, fewest: int) -> list[str]:
    with file.reading():
        size = file.fs.size(file.path) or 0
        foreign = LARGE_BYTES < size <= MAX_TEXT_BYTES and not has_table(file, fewest)
        content = b"" if foreign or size > MAX_TEXT_BYTES else file.read_start(MAX_TEXT_BYTES + 1)
    if max(size, len(content)) > MAX_TEXT_BYTES:
        raise InputError(f"{file} is past the limit of {MAX_TEXT_BYTES:,} bytes for text. Export it as imzML or mzML.")
    text = decoded(content).rstrip("\0\x1a")
    if foreign or "\0" in text:
        raise InputError(
            f"{file} is not a spectrum as text, or is damaged. Give imzML, zarr, mzML, two-column text or a "
            "Bruker flex folder; unpack an archive, and save a workbook as CSV."
        )
    check_channels(max(text.count("\n"), text.count("\r")), file)
    return _lines(text)


def _lines(text: str) -> list[str]:
    return (
        (text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_SPELLINGS))
        .replace("\r\r\n", "\n")
        .splitlines()
    )


def _split(line: str, separator: str | None) -> list[str]:
    """The fields of a line, without quotes, a closing comment or empty fields at the end."""
    if "#" in line:
        line = re.sub(r"(?<=[0-9\"])\s+#(?![A-Z/0]+[!?A]).*", "", line)
    if '"' in line:
        try:
            fields = next(csv.reader([line.strip(" ")], delimiter=separator or " ", skipinitialspace=True))
        except csv.Error:
            fields = [line]
        if len(fields) == 1 and '"' not in fields[0]:  # a spreadsheet quotes a whole line that it did not split
            fields = fields[0].split(separator)
    else:
        fields = line.split(separator)
    fields = [field.strip(" \t\"'=") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_data(fields: list[str], fewest: int) -> bool:
    numbers = [bool(NUMBER.fullmatch(field)) for field in fields if field]
    return sum(numbers) >= fewest and (numbers[0] or sum(numbers) > 1)


def _choose_separator(lines: list[str], fewest: int) -> str | None:
    sample = [lines[i][:1000] for i in spread(len(lines), 200)]
    scores = [sum(_is_data(_split(line, separator), fewest) for line in sample) for separator in _SEPARATORS]
    return _SEPARATORS[scores.index(max(scores))]


def _find_table(lines: list[str], file: Location, fewest: int, notes: list[str]) -> _Table:
    """The rows from the first to the last that have at least `fewest` numbers, and the titles above them."""
    separator = _choose_separator(lines, fewest)
    filled = [_Row(number, fields) for number, line in enumerate(lines, 1) if (fields := _split(line, separator))]
    rows = [row for row in filled if not _COMMENT.match(row.fields[0])]
    start = next((at for at, row in enumerate(rows) if _is_data(row.fields, fewest)), None)
    if start is None:
        raise InputError(f"{file} has no lines with two numbers, m/z and intensity. Check that it is a spectrum.")
    stop = next(at for at in reversed(range(len(rows))) if _is_data(rows[at].fields, fewest)) + 1
    head = rows[start : min(stop, start + HEAD_LINES)]
    preamble = head[: _preamble_length([row.fields for row in head], fewest)]
    start += len(preamble)
    if len(preamble) > 1 and (row := next((row for row in preamble if _is_data(row.fields[:1], 1)), None)):
        notes.append(f"The numbers from line {row.line} of {file.name} are taken as part of its heading.")

    above = [row for row in filled if row.line < rows[start].line]
    titled = next((row for row in reversed(above[-4:]) if _is_titles(row.fields)), None)
    heading = titled.fields if titled else above[-1].fields if above else []
    # A lone whole number above the table is its length. Any other line with a number at its edge may be a broken row.
    for row in rows[max(start - 1, 0) : start] + rows[stop : stop + 1]:
        is_length = row.line < rows[start].line and "".join(row.fields).isdigit() and len(row.fields) == 1
        below_titles = titled and titled.line < row.line < rows[start].line
        suspects = row.fields if below_titles or _NO_VALUE.fullmatch(row.fields[0]) else row.fields[:1]
        if any(map(NUMBER.fullmatch, suspects)) and not is_length and row.fields != ["0", "1"]:
            notes.append(f"Line {row.line} of {file.name} has a number, but is not a whole row. It is left out.")
    body = [row for row in rows[start:stop] if row.fields != heading]  # each printed page repeats the titles
    titles = [title.lstrip("#%!/ ") for title in heading]
    titles = titles[1:] if separator is None and titles[:1] == [""] else titles
    width = Counter(len(row.fields) for row in body).most_common(1)[0][0]
    return _Table(titles, [row.fields for row in body], [row.line for row in body], width, separator)


def _is_titles(fields: list[str]) -> bool:
    line = " ".join(fields)
    return bool(_MZ_TITLE.search(line) and _INTENSITY_TITLE.search(line)) and not any(map(NUMBER.fullmatch, fields))


def _preamble_length(rows: list[list[str]], fewest: int) -> int:
    """How many of the first rows are part of the heading, though they have numbers."""
    if len(rows) > 2 and [field for field in rows[0] if field] == ["0", "1"] and not _continues(*rows[:3]):
        return 1  # the titles that pandas gives to unnamed columns
    data = [at for at, fields in enumerate(rows) if _is_data(fields, fewest)]
    for count, (last, first) in reversed(list(enumerate(pairwise(data[:6]), 1))):
        text_between = first - last > 1 and not any(NUMBER.fullmatch(field) for field in rows[first - 1])
        if text_between and len(data) > 4 * count and not _continues(rows[last], rows[first], rows[data[count + 1]]):
            return first
    odd = next(at for at, fields in enumerate([*rows, ["0"]]) if NUMBER.fullmatch(fields[0]))
    return odd if odd < min(6, len(rows) / 4) else 0  # such as "Range 1000 2000"


def _continues(*rows: list[str]) -> bool:
    """Whether the first of three rows looks like the point before the other two."""
    try:
        before, first, second = (float(fields[0].replace(",", ".")) for fields in rows)
    except ValueError:
        return False
    return abs(first - before) <= 10 * abs(second - first)


def _choose_columns(table: _Table, file: Location, notes: list[str]) -> tuple[int, int]:
    width = table.width
    sample = [row for i in spread(len(table.rows), 50) if len(row := table.rows[i]) == width]
    numeric = [k for k in range(width) if sum(bool(NUMBER.fullmatch(row[k])) for row in sample) * 2 > len(sample)]
    titles = [""] * (width - len(table.titles)) + table.titles if len(table.titles) in (width, width - 1) else []
    if len(table.titles) == width - 1 and not _is_counter([row[0] for row in table.rows]):  # R gives row names no title
        titles = []
    mz = [k for k in numeric if titles and _MZ_TITLE.search(titles[k]) and not _INTENSITY_TITLE.search(titles[k])]
    intensity = [k for k in numeric if titles and _INTENSITY_TITLE.search(titles[k])]

    if len(numeric) == 3 and not (mz and intensity) and _is_counter([row[numeric[0]] for row in table.rows]):
        numeric = numeric[1:]
    if len(numeric) == 2 and not (mz and intensity):
        swapped = mz == numeric[1:] or intensity == numeric[:1]
        return (numeric[1], numeric[0]) if swapped else (numeric[0], numeric[1])
    if len(mz) == 1 and intensity:
        if len(intensity) > 1:
            chosen = titles[intensity[0]]
            notes.append(
                f"{file.name} has {len(intensity)} columns of intensities. Only the first, {chosen!r}, is read."
            )
        return mz[0], intensity[0]
    if len(numeric) < 2:
        raise InputError(f"{file} has no two columns of numbers, m/z and intensity. Check that it is a spectrum.")
    commas = " Commas cannot both separate columns and mark decimals." if table.separator == "," else ""
    raise InputError(
        f"{file} has {len(numeric)} columns of numbers, as on line {table.lines[0]}, and it is not clear which to "
        f"read.{commas} Keep two, or give them the titles 'm/z' and 'intensity'."
    )


def _is_counter(fields: list[str]) -> bool:
    return fields[0] in ("0", "1") and all(field == str(n) for n, field in enumerate(fields, int(fields[0])))


def _numbers(table: _Table, columns: tuple[int, ...], file: Location) -> list[np.ndarray]:
    width = table.width
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) <= max(columns) or (len(row) > width and any(map(NUMBER.fullmatch, row[width:]))):
            raise InputError(
                f"Line {line} of {file} has {len(row)} fields where the others have {width}: {' '.join(row)[:60]!r}. "
                "Correct the line, or remove it."
            )
    try:
        return to_numbers([[row[k] for row in table.rows] for k in columns], table.separator)
    except Unreadable as error:
        raise InputError(f"Line {table.lines[error.row]} of {file} {error}") from None
