"""Finding the table of numbers among the lines of a file."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from daskdeconv.io.formats.text.lines import split_fields
from daskdeconv.io.formats.text.numbers import NUMBER
from daskdeconv.io.spectra import Notes
from daskdeconv.numerics.sampling import sample_rows

HEAD_LINES = 200
MZ_TITLE = re.compile(r"m\s*/\s*[zq]|\bm[._]?z\b|\bmass|\bda\b", re.IGNORECASE)
INTENSITY_TITLE = re.compile(r"inten[sz]|\bint\b|abund|counts?\b|signal|\bcps\b", re.IGNORECASE)
_COMMENT = re.compile(r"#|//|%|!")
_TOTAL = re.compile(r"(grand )?(total|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_NO_VALUE = re.compile(r"n/?a|nan|null|none|[-?.]+", re.IGNORECASE)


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
    neighbours = rows[max(start - 1, 0) : start] + rows[stop : stop + 1]
    broken = [row for row in neighbours if _may_be_broken(row, heading, first_line)]
    notes = [f"Line {row.line} of {name} has a number, but is not a whole row. It is left out." for row in broken]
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


def _may_be_broken(row: _Row, heading: _Row, first_line: int) -> bool:
    """Whether a line beside the table has a number where a row would."""
    is_above = row.line < first_line
    is_length = is_above and len(row.fields) == 1 and row.fields[0].isdigit()
    if is_length or _is_pandas_titles(row.fields):
        return False
    is_below_titles = is_above and heading.line < row.line
    suspects = row.fields if is_below_titles or _NO_VALUE.fullmatch(row.fields[0]) else row.fields[:1]
    return any(map(NUMBER.fullmatch, suspects))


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
