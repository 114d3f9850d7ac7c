"""Columns of numbers, as instruments and spreadsheets save them."""

import csv
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.encodings import decoded
from daskdeconv.io.limits import MAX_TEXT_BYTES, check_channels
from daskdeconv.io.locations import Location, PathOrUrl, locate
from daskdeconv.io.spectra import spread
from daskdeconv.io.text_numbers import NUMBER, Unreadable, to_numbers

_SEPARATORS = ("\t", ";", "|", None, ",")  # None is white space; the comma is last, since it may be a decimal mark
_COMMENT = re.compile(r"#|//|%|!")
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u201c": '"', "\u201d": '"', "\ufeff": ""}
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\x1a", "")
)
_MZ_TITLE = re.compile(r"m\s*/\s*[zq]|\bm[._]?z\b|\bmass|\bda\b", re.IGNORECASE)
_INTENSITY_TITLE = re.compile(r"inten[sz]|\bint\b|abund|counts?\b|signal|\bcps\b|height", re.IGNORECASE)


class NoNumbers(InputError):
    """A file has no table of numbers at all, so in a folder it is not one of the spectra."""


class _Table(NamedTuple):
    titles: list[str]
    rows: list[list[str]]
    lines: list[int]
    decimal_comma: bool | None  # what the separator suggests


def read_columns(
    location: PathOrUrl | Location, *, storage_options: Mapping[str, Any] | None = None, notes: list[str] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The two columns of a text file, in the file's order. What had to be assumed is added to `notes`."""
    file = locate(location, storage_options)
    notes = [] if notes is None else notes
    table = _read_table(file, 2, notes)
    first, second = _numbers(table, _choose_columns(table, file, notes), file)
    return first, second


def read_axis(file: Location) -> np.ndarray:
    """The only column of a text file, or the m/z column of a spectrum."""
    try:
        return read_columns(file)[0]
    except InputError:
        table = _read_table(file, 1, [])
        if len(table.rows[0]) > 1:
            raise
        return _numbers(table, (0,), file)[0]


def _read_lines(file: Location) -> list[str]:
    with file.reading():
        too_long = (file.fs.size(file.path) or 0) > MAX_TEXT_BYTES
        with file.open_stream() as stream:
            content = (
                b""
                if too_long
                else b"".join(
                    piece
                    for piece, _ in zip(
                        iter(lambda: stream.read(2**20), b""), range(MAX_TEXT_BYTES // 2**20 + 1), strict=False
                    )
                )
            )
    if too_long or len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{file} is past the limit of {MAX_TEXT_BYTES:,} bytes for text. Export it as imzML or mzML.")
    text = decoded(content).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            f"{file} is not text, or is damaged. Give imzML, zarr, mzML, two-column text or a Bruker flex folder; "
            "unpack an archive, and save a workbook as CSV."
        )
    check_channels(max(text.count("\n"), text.count("\r")), file)
    return (text if text.isascii() else text.translate(_SPELLINGS)).splitlines()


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


def _read_table(file: Location, fewest: int, notes: list[str]) -> _Table:
    lines = _read_lines(file)
    separator = _choose_separator(lines, fewest)
    numbered = [(number, fields) for number, line in enumerate(lines, 1) if (fields := _split(line, separator))]
    content = [(number, fields) for number, fields in numbered if not _COMMENT.match(fields[0])]

    def is_data(at: int) -> bool:
        return _is_data(content[at][1], fewest)

    start = next((at for at in range(len(content)) if is_data(at)), None)
    if start is None:
        raise NoNumbers(f"{file} has no lines with two numbers, m/z and intensity. Check that it is a spectrum.")
    stop = next(at for at in reversed(range(len(content))) if is_data(at)) + 1
    start = _after_preamble(content, start, stop, fewest)
    for number, fields in content[max(start - 1, 0) : start] + content[stop : stop + 1]:
        if NUMBER.fullmatch(fields[0]) and (number > content[start][0] or len(fields) > 1):
            notes.append(f"Line {number} of {file.name} starts with a number, but is not a whole row. It is left out.")

    above = [fields for number, fields in numbered if number < content[start][0]]
    titles = [title.lstrip("#%!/ ") for title in above[-1]] if above else []
    titles = titles[1:] if separator is None and titles[:1] == [""] else titles
    body = (
        [(number, fields) for number, fields in content[start:stop] if fields != above[-1]]
        if above
        else content[start:stop]
    )
    decimal_comma = {",": False, ";": True}.get(separator or "")
    return _Table(titles, [fields for _, fields in body], [number for number, _ in body], decimal_comma)


def _after_preamble(content: list[tuple[int, list[str]]], start: int, stop: int, fewest: int) -> int:
    """The start of the table, past any numbers among the lines of text above it."""
    for at in reversed(range(start, min(stop - 1, start + 100))):
        fields = content[at][1]
        if not any(map(NUMBER.fullmatch, fields)) and not any(field[:1].isdigit() for field in fields):
            numbers_above = sum(_is_data(other, fewest) for _, other in content[start:at])
            if numbers_above <= 5 and numbers_above * 4 < stop - at and _is_data(content[at + 1][1], fewest):
                return at + 1
    return start


def _choose_columns(table: _Table, file: Location, notes: list[str]) -> tuple[int, int]:
    width = Counter(map(len, table.rows)).most_common(1)[0][0]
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
    commas = " Commas cannot both separate columns and mark decimals." if table.decimal_comma is False else ""
    raise InputError(
        f"{file} has {len(numeric)} columns of numbers, as on line {table.lines[0]}, and it is not clear which to "
        f"read.{commas} Keep two, or give them the titles 'm/z' and 'intensity'."
    )


def _is_counter(fields: list[str]) -> bool:
    return fields[0] in ("0", "1") and all(field == str(n) for n, field in enumerate(fields, int(fields[0])))


def _numbers(table: _Table, columns: tuple[int, ...], file: Location) -> list[np.ndarray]:
    width = Counter(map(len, table.rows)).most_common(1)[0][0]
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) <= max(columns) or (len(row) > width and any(map(NUMBER.fullmatch, row[width:]))):
            raise InputError(
                f"Line {line} of {file} has {len(row)} fields where the others have {width}: {' '.join(row)[:60]!r}. "
                "Correct the line, or remove it."
            )
    try:
        return to_numbers([[row[k] for row in table.rows] for k in columns], table.decimal_comma)
    except Unreadable as error:
        raise InputError(f"Line {table.lines[error.row]} of {file} {error}") from None
