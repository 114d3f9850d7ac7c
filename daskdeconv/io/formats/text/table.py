"""Finding the table of numbers among the lines of a file."""

import re
from collections import Counter
from itertools import pairwise, takewhile
from typing import NamedTuple

from daskdeconv.io.formats.text.edges import SPREADSHEET_ERROR, is_unit, lacks_value, resembles_next_row
from daskdeconv.io.formats.text.lines import split_fields
from daskdeconv.io.formats.text.numbers import NUMBER
from daskdeconv.io.spectra import Notes
from daskdeconv.numerics.sampling import sample_rows

HEAD_LINES = 200
MZ_TITLE = re.compile(r"m\s*/\s*[zq]|\bm[._]?z\b|\bmass|\bda\b", re.IGNORECASE)
INTENSITY_TITLE = re.compile(r"inten[sz]|\bint\b|abund|counts?\b|signal|\bcps\b", re.IGNORECASE)
_COMMENT = re.compile(rf"(?!{SPREADSHEET_ERROR.pattern})#|//|%|!")
_TOTAL = re.compile(r"(grand )?(total|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_EDGE_ROWS = 5


class RowRule(NamedTuple):
    """What makes a line a row of the table."""

    numbers: int  # the fewest that it has
    # None is white space. The comma comes late, since it may be a decimal mark.
    separators: tuple[str | None, ...] = ("\t", ";", "|", None, ",")
    labelled: bool = False  # it has text too, which may come first

    def accepts(self, fields: list[str]) -> bool:
        is_number = [bool(NUMBER.fullmatch(field)) for field in fields if field]
        if sum(is_number) < self.numbers:
            return False
        if self.labelled:
            return len(fields) > 1 and not any(map(_TOTAL.fullmatch, fields))
        return is_number[0] or sum(is_number) > 1

    def separator(self, lines: list[str]) -> str | None:
        """The one that makes the most rows of a sample of the lines."""
        sample = [lines[i][:1000] for i in sample_rows(len(lines), 200)]
        return max(self.separators, key=lambda mark: sum(self.accepts(split_fields(line, mark)) for line in sample))


TWO_NUMBERS = RowRule(2)
ONE_NUMBER = RowRule(1)
LABELLED_NUMBER = RowRule(1, ("\t", ";", "|", ",", None), labelled=True)  # a label may hold spaces


class _Row(NamedTuple):
    line: int
    fields: list[str]


class Table(NamedTuple):
    titles: list[str]
    rows: list[list[str]]
    lines: list[int]  # the number of each row's line
    width: int
    separator: str | None
    notes: Notes


def find_table(lines: list[str], rule: RowRule, name: str) -> Table | None:
    """All from the first row to the last, and the titles above them. Notes call the file `name`."""
    separator = rule.separator(lines)
    filled = [_Row(number, fields) for number, line in enumerate(lines, 1) if (fields := split_fields(line, separator))]
    rows = [row for row in filled if not _COMMENT.match(row.fields[0])]
    start = next((at for at, row in enumerate(rows) if rule.accepts(row.fields)), None)
    if start is None:
        return None
    stop = 1 + next(at for at in reversed(range(len(rows))) if rule.accepts(rows[at].fields))
    head = rows[start : min(stop, start + HEAD_LINES)]
    preamble = head[: _preamble_length([row.fields for row in head], rule)]
    start += len(preamble)

    first_line = rows[start].line
    heading = _heading([row for row in filled if row.line < first_line])
    body = [row for row in rows[start:stop] if row.fields != heading.fields]  # each printed page repeats the titles
    broken = _broken_above(rows[:start], body, heading) + _broken_below(rows[stop:], body)
    notes = [
        f"Line {row.line} of {name} is not a whole row, and is left out: {' '.join(row.fields)[:40]!r}."
        for row in broken
    ]
    numbered = [row for row in preamble if ONE_NUMBER.accepts(row.fields[:1])]
    if len(preamble) > 1 and numbered:
        notes.insert(0, f"The numbers from line {numbered[0].line} of {name} are taken as part of its heading.")

    return Table(
        titles=_titles(heading, separator),
        rows=[row.fields for row in body],
        lines=[row.line for row in body],
        width=Counter(len(row.fields) for row in body).most_common(1)[0][0],
        separator=separator,
        notes=tuple(notes),
    )


def _heading(above: list[_Row]) -> _Row:
    """The line near the table that names m/z and intensity, or else the one right above it."""
    for row in reversed(above[-4:]):
        if _is_titles(row.fields):
            return row
    return above[-1] if above else _Row(0, [])


def _titles(heading: _Row, separator: str | None) -> list[str]:
    titles = [title.lstrip("#%!/ ") for title in heading.fields]
    starts_with_comment_sign = separator is None and titles[:1] == [""]
    return titles[1:] if starts_with_comment_sign else titles


def _is_titles(fields: list[str]) -> bool:
    line = " ".join(fields)
    return bool(MZ_TITLE.search(line) and INTENSITY_TITLE.search(line)) and not any(map(NUMBER.fullmatch, fields))


def _broken_above(above: list[_Row], body: list[_Row], heading: _Row) -> list[_Row]:
    """The lines right above the table that may be its first rows."""
    first_rows = [row.fields for row in body[:_EDGE_ROWS]]
    near = above[-_EDGE_ROWS:]
    mz_title = next((row for row in reversed(near) if _is_mz_title(row.fields)), None)

    def may_be_broken(row: _Row) -> bool:
        fields = row.fields
        if _is_pandas_titles(fields) or fields == [str(len(body))]:
            return False
        if row.line > heading.line and any(map(NUMBER.fullmatch, fields)):
            return True
        if mz_title and row.line > mz_title.line and len(fields) == len(first_rows[0]) == 1:
            return not is_unit(fields[0])
        is_count = len(fields) == 1 and fields[0].isdigit()
        return (_starts_like_row(fields) and not is_count) or resembles_next_row(fields, first_rows)

    return list(takewhile(may_be_broken, reversed(near)))[::-1]


def _broken_below(below: list[_Row], body: list[_Row]) -> list[_Row]:
    """The lines right below the table that may be its last rows."""
    last_rows = [row.fields for row in reversed(body[-_EDGE_ROWS:])]

    def may_be_broken(row: _Row) -> bool:
        if _TOTAL.fullmatch(row.fields[0]):
            return False
        return _starts_like_row(row.fields) or resembles_next_row(row.fields, last_rows)

    return list(takewhile(may_be_broken, below[:_EDGE_ROWS]))


def _is_mz_title(fields: list[str]) -> bool:
    return len(fields) <= 2 and bool(MZ_TITLE.search(" ".join(fields))) and len("".join(fields).split()) <= 2


def _starts_like_row(fields: list[str]) -> bool:
    return bool(NUMBER.fullmatch(fields[0])) or lacks_value(fields[0])


def _is_pandas_titles(fields: list[str]) -> bool:
    """Whether these are the titles that pandas gives to unnamed columns."""
    return [field for field in fields if field] in (["0"], ["0", "1"])


def _preamble_length(rows: list[list[str]], rule: RowRule) -> int:
    """How many of the first rows are part of the heading, though they have numbers."""
    if len(rows) > 2 and _is_pandas_titles(rows[0]) and not _continues(*rows[:3]):
        return 1
    if rule.labelled:
        return 0
    data = [at for at, fields in enumerate(rows) if rule.accepts(fields)]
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
