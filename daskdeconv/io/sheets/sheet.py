"""A table with titles, as any spreadsheet saves it."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import decoded, marked_encoding
from daskdeconv.io.formats.text.lines import plainly_spelled
from daskdeconv.io.formats.text.numbers import Unreadable, to_numbers
from daskdeconv.io.fs.contents import read_content
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.limits import MAX_LINE_CHARACTERS

_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEAD_ROWS = 200  # in which the titles are looked for
# These hold the regions of a million pixels, and keep a small gzipped file from filling the memory.
_MOST_BYTES = 48 * 2**20
_MOST_CELLS = 6_000_000
_MOST_COLUMNS = 1000
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BLANKS = " \t\n\xa0\u202f\u3000\u200b\ufeff"
_END = "\0"  # a last line, which a quote that is never closed swallows
_NO_VALUE = re.compile(r"#?n/?a|nan|null|none|[-\u2013\u2014?]*", re.IGNORECASE)
_FORCED_TEXT = re.compile(r'="(.*)"|\'([-+=@\d].*)', re.DOTALL)  # as spreadsheets and our own CSV keep text as text
_NOT_LATIN = re.compile("[^\0-\x7f]{3}|\ufffd")


class Titles(NamedTuple):
    """The columns that a kind of sheet has."""

    spellings: Mapping[str, Sequence[str]]  # of each column, the best first, in lower-case letters alone
    needed: Sequence[Sequence[str]]  # the sheet must have all the columns of one of these

    def find(self, cells: Sequence[str]) -> dict[str, int]:
        """The position of each known column in a row of titles. Empty if that is no such row."""
        keys = [_key(cell) for cell in cells[:_MOST_COLUMNS]]
        found = {}
        for name, spellings in self.spellings.items():
            if spelling := next((each for each in spellings if each in keys), None):
                found[name] = keys.index(spelling)
        return found if any(found.keys() >= set(names) for names in self.needed) else {}

    def __str__(self) -> str:
        return ", or ".join(" and ".join(map(repr, names)) for names in self.needed)


class _Row(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    """The cells below the titles, as text."""

    name: str  # for messages
    known: dict[str, list[str]]  # by their names in `Titles`
    others: dict[str, list[str]]  # by their titles as typed
    rows: list[int]  # the number of each
    separator: str

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, titles: Titles, name: str) -> Self:
        """A DataFrame, whose rows count from 1. An index that has a name is a column."""
        if any(level is not None and level not in frame.columns for level in frame.index.names):
            frame = frame.reset_index()
        heading = [str(title) for title in frame.columns]
        if not titles.find(heading):
            raise InputError(f"The columns of {name} are {heading!s:.200}. It needs {titles}.")
        rows = (
            _Row(number, ["" if pd.isna(cell) is True else str(cell).strip(_BLANKS) for cell in cells])
            for number, cells in enumerate(frame.itertuples(index=False), 1)
        )
        return cls._below(heading, rows, titles, name, ",")

    @classmethod
    def _below(cls, heading: list[str], rows: Iterator[_Row], titles: Titles, name: str, separator: str) -> Self:
        if len(heading) > _MOST_COLUMNS:
            raise _too_large(name, _MOST_COLUMNS, "columns")
        known = titles.find(heading)
        keys = [_key(title) for title in heading]
        for at, title in enumerate(heading):
            if (title and heading.count(title) > 1) or (at in known.values() and keys.count(keys[at]) > 1):
                raise InputError(f"{name} has two columns titled {title!r}. Rename or remove one.")
        columns: list[list[str]] = [[] for _ in heading]
        numbers = []
        for number, cells in rows:
            if not any(cells) or cells == heading:
                continue
            if len(cells) > len(heading):
                raise InputError(
                    f"Row {number} of {name} has {len(cells)} cells under {len(heading)} titles. Give each column a "
                    f"title, and put quotes around a cell that holds {separator!r}."
                )
            numbers.append(number)
            if len(numbers) * len(heading) > _MOST_CELLS:
                raise _too_large(name, _MOST_CELLS, "cells")
            for column, cell in zip(columns, cells + [""] * (len(heading) - len(cells)), strict=True):
                column.append(cell)
        if not numbers:
            raise InputError(f"{name} has no rows below its titles. Fill it in, and save it again.")
        others = {title: columns[at] for at, title in enumerate(heading) if title and at not in known.values()}
        return cls(name, {title: columns[at] for title, at in known.items()}, others, numbers, separator)

    def text(self, column: str) -> list[str]:
        """The cells of a known column, which are empty if the sheet lacks it."""
        return self.known.get(column, [""] * len(self.rows))

    def numbers(self, column: str) -> np.ndarray:
        """A known column as floats, with NaN for an empty cell."""
        try:
            return self.as_numbers(self.text(column))
        except Unreadable as error:
            raise self.fault(error.row, str(error)) from None

    def as_numbers(self, cells: Sequence[str]) -> np.ndarray:
        filled = [at for at, cell in enumerate(cells) if not is_blank(cell)]
        values = np.full(len(cells), np.nan)
        if filled:
            try:
                [values[filled]] = to_numbers([[plainly_spelled(cells[at]) for at in filled]], self.separator)
            except Unreadable as error:
                raise Unreadable(filled[error.row], str(error)) from None
        return values

    def warn_of_twins(self, cells: list[str]) -> None:
        """Labels such as WT and wt are most likely one group, but the genotypes Aa and AA are not."""
        first: dict[str, str] = {}
        for label in dict.fromkeys(cells):
            if (twin := first.setdefault(plainly_spelled(label).casefold().rstrip("."), label)) != label:
                problem = f"has {label!r}, and an earlier row {twin!r}. They count as two groups."
                warnings.warn(str(self.fault(cells.index(label), problem)), stacklevel=2)

    def fault(self, index: int, problem: str) -> InputError:
        return InputError(f"Row {self.rows[index]} of {self.name} {problem}")


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or says so as R, pandas and people do."""
    return bool(_NO_VALUE.fullmatch(cell))


def read_sheet(file: Location, titles: Titles) -> Sheet:
    """The table under the first row that has the needed titles, whatever its separator and encoding."""
    text = _text_of(file)
    if not (found := find_heading(text, titles)):
        first = text.lstrip().partition("\n")[0]
        raise InputError(f"{file} has no row with the titles {titles}. It starts with {first[:80]!r}. Add the titles.")
    heading, separator = found
    rows = (row for row in _rows(text, separator, file) if row.number > heading.number and not _is_comment(row.cells))
    if len(heading.cells) > 1:
        rows = (_Row(number, _unquoted(cells, separator)) for number, cells in rows)
    return Sheet._below(heading.cells, rows, titles, str(file), separator)


def find_heading(text: str, titles: Titles) -> tuple[_Row, str] | None:
    """The row of titles, and the separator that makes the most of it."""
    headings = [(heading, separator) for separator in _SEPARATORS if (heading := _heading(text, separator, titles))]
    return max(headings, key=lambda pair: (len(titles.find(pair[0].cells)), len(pair[0].cells)), default=None)


def read_bytes(file: Location, limit: int) -> bytes:
    with file.reading():
        content = read_content(file, limit + 1)
    if len(content) > limit:
        raise _too_large(file, limit, "bytes")
    return content


def _too_large(file: object, limit: int, unit: str) -> InputError:
    return InputError(f"{file} is past the limit of {limit:,} {unit}. Check that it is the right file.")


def _text_of(file: Location) -> str:
    content = read_bytes(file, _MOST_BYTES)
    if content.startswith(_WORKBOOKS):
        raise InputError(f"{file} is a workbook or an archive. Save the table as CSV.")
    text = decoded(content).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{file} is not text. Save the table as CSV.")
    is_guessed = not marked_encoding(content) and not content.startswith(text.encode())
    if is_guessed and (odd := _NOT_LATIN.search(text)):
        message = f"{file} is read as Windows Latin, which gives {odd[0]!r}. If that is wrong, save it as CSV UTF-8."
        warnings.warn(message, stacklevel=2)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    if text.count("\n") > _MOST_CELLS:
        raise _too_large(file, _MOST_CELLS, "cells")
    if re.search(f"^.{{{MAX_LINE_CHARACTERS}}}", text, re.MULTILINE):
        raise _too_large(file, MAX_LINE_CHARACTERS, "characters in a line")
    return text


def _key(title: str) -> str:
    """A title without its case, its signs, and any unit in brackets."""
    return re.sub(r"(?<=.)[(\[].*[)\]]$|[\W_]", "", plainly_spelled(title[:100]).casefold())


def _heading(text: str, separator: str, titles: Titles) -> _Row | None:
    try:
        rows = (_Row(number, _unquoted(cells, separator)) for number, cells in _rows(text, separator, ""))
        return next((row for row in islice(rows, _HEAD_ROWS) if titles.find(row.cells)), None)
    except InputError:  # quotes that make no sense with this separator
        return None


def _rows(text: str, separator: str, file: object) -> Iterator[_Row]:
    number = 0
    try:
        for number, cells in enumerate(_split(f"{text}\n{_END}", separator), 1):
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield _Row(number, _cleaned(cells))
    except csv.Error:
        number += 1
    raise InputError(f"Row {number} of {file} has a quote that is never closed. Close it, or remove it.")


def _split(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _cleaned(cells: list[str]) -> list[str]:
    cells = [cell.strip(_BLANKS) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return [forced[1] or forced[2] or "" if (forced := _FORCED_TEXT.fullmatch(cell)) else cell for cell in cells]


def _unquoted(cells: list[str], separator: str) -> list[str]:
    """A spreadsheet quotes a whole line that it did not split."""
    return _cleaned(next(_split(cells[0], separator))) if len(cells) == 1 and separator in cells[0] else cells


def _is_comment(cells: list[str]) -> bool:
    """A name may start with #, as in "#12"."""
    return bool(cells) and cells[0].startswith("#") and (len(cells) == 1 or cells[0].startswith("# "))
