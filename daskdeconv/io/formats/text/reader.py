"""A spectrum or an m/z axis from a text file."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats import vendors
from daskdeconv.io.formats.encodings import decoded
from daskdeconv.io.formats.names import READABLE
from daskdeconv.io.formats.text.columns import axis_column, column_values, has_row_numbers, is_counter, spectrum_columns
from daskdeconv.io.formats.text.lines import lines_of, split_fields
from daskdeconv.io.formats.text.table import (
    HEAD_LINES,
    LABELLED_NUMBER,
    ONE_NUMBER,
    TWO_NUMBERS,
    RowRule,
    Table,
    find_table,
)
from daskdeconv.io.fs.contents import content_pieces
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.limits import MAX_TEXT_BYTES
from daskdeconv.io.spectra import RawAxis, RawSpectrum

LARGE_BYTES = 2**22  # past which a file must start like a table to be read at all


def read_columns(location: PathOrUrl | Location, *, storage_options: Mapping[str, Any] | None = None) -> RawSpectrum:
    """The two columns of a text file, in the file's order."""
    file = locate(location, storage_options)
    lines = _read_lines(file, [TWO_NUMBERS])
    return _plain_columns(lines, file) or _spectrum(find_table(lines, TWO_NUMBERS, file.name), file)


def read_axis(file: Location) -> RawAxis:
    """The m/z column of a text file, beside which there may be row numbers, labels or intensities."""
    rules = [TWO_NUMBERS, ONE_NUMBER, LABELLED_NUMBER]
    lines = _read_lines(file, rules)
    tables = [table for rule in rules if (table := find_table(lines, rule, file.name))]
    if not tables:
        raise InputError(f"{file} has no column of numbers. Give a file with one m/z value on each line.")
    # A title or a label may hold numbers, but only the right rule makes most lines rows of one width.
    most = max(map(_whole_rows, tables))
    table, *others = [table for table in tables if _whole_rows(table) >= 0.75 * most]
    if table.separator == "," and not _commas_separate(table, file):
        table = next((other for other in others if other.width == 1), table)
    column = axis_column(table, file)
    [mz] = column_values(table, (column,), file)
    if is_counter(table, column):
        return RawAxis(mz, (*table.notes, f"The axis in {file.name} counts its rows. Check that these are the m/z."))
    return RawAxis(mz, table.notes)


def has_table(file: Location, rule: RowRule = TWO_NUMBERS) -> bool:
    """Whether a file starts like a spectrum, as opposed to notes that lie beside the spectra."""
    lines = lines_of(content_pieces(file, 2**16), file)
    separator = rule.separator(lines)
    return sum(rule.accepts(split_fields(line, separator)) for line in lines[:1000]) >= 2


def _whole_rows(table: Table) -> int:
    return sum(len(row) == table.width for row in table.rows)


def _commas_separate(table: Table, file: Location) -> bool:
    """Whether lines such as 1,500.25 or 500,25 are two columns, as opposed to one number."""
    if len(table.titles) == table.width or table.width != 2:
        return True
    if any("." in row[0] for row in table.rows):
        return True
    return any("." in row[-1] for row in table.rows) and has_row_numbers(table, file)


def _spectrum(table: Table | None, file: Location) -> RawSpectrum:
    if table is None:
        raise InputError(f"{file} has no lines with two numbers, m/z and intensity. Check that it is a spectrum.")
    columns, notes = spectrum_columns(table, file)
    mz, intensity = column_values(table, columns, file)
    return RawSpectrum(mz, intensity, table.notes + notes)


def _plain_columns(lines: list[str], file: Location) -> RawSpectrum | None:
    """The columns as numpy reads them, ten times as fast, if it agrees with the careful reading on the first lines."""
    head = find_table(lines[:HEAD_LINES], TWO_NUMBERS, file.name)
    if head is None or len(head.rows) <= HEAD_LINES / 2:
        return None
    try:
        expected = _spectrum(head, file)
        values = np.loadtxt(lines[head.lines[0] - 1 :], delimiter=head.separator, comments=None, ndmin=2).T
    except ValueError:
        return None
    if expected.notes or not np.array_equal(values[:, : len(head.rows)], expected[:2]):
        return None
    return RawSpectrum(*np.ascontiguousarray(values))


def _read_lines(file: Location, rules: list[RowRule]) -> list[str]:
    with file.reading():
        size = file.fs.size(file.path) or 0
        _check_size(size, file)
        pieces = _pieces(file)
        first = next(pieces, b"")
        head = first[:1024]
        is_foreign = size > LARGE_BYTES and not any(has_table(file, rule) for rule in rules)
        is_foreign = is_foreign or "\0" in decoded(head).rstrip("\0")
        lines = [] if is_foreign else lines_of(chain([first], pieces), file)
    is_foreign = is_foreign or any("\0" in line for line in lines)
    if refusal := vendors.refusal_of_file(file, head, is_binary=is_foreign):
        raise refusal
    if is_foreign:
        raise InputError(
            f"{file} is not a spectrum as text, or is damaged. Give {READABLE}; unpack an archive, and save a "
            "workbook as CSV."
        )
    return lines


def _pieces(file: Location) -> Iterator[bytes]:
    size = 0
    for piece in content_pieces(file, MAX_TEXT_BYTES + 1):
        size += len(piece)
        _check_size(size, file)
        yield piece


def _check_size(size: int, file: Location) -> None:
    if size > MAX_TEXT_BYTES:
        raise InputError(f"{file} is past the limit of {MAX_TEXT_BYTES:,} bytes for text. Export it as imzML or mzML.")
