"""Telling a broken first or last row of a table from a title or a footer."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from daskdeconv.io.formats.text.numbers import NUMBER

SPREADSHEET_ERROR = re.compile(r"#(N/[AV]|[A-Z/0]+[!?]|NAME\?)|#{4,}$")
_NO_VALUE = re.compile(r"n/?a|nan|null|none|-{1,2}|\?+|\.", re.IGNORECASE)
_DECIMAL = re.compile(r"[0-9]+(?:[.,][0-9]+)?")
_UNIT = re.compile(r"[(\[].*[)\]]|.*m\s*/\s*[zq].*|k?da(ltons?)?|th(omson)?|a?m?u|[-=_*]{3,}", re.IGNORECASE)
_NEAR_STEPS = 10


def lacks_value(field: str) -> bool:
    return bool(_NO_VALUE.fullmatch(field) or SPREADSHEET_ERROR.fullmatch(field))


def is_unit(field: str) -> bool:
    return bool(_UNIT.fullmatch(field))


def resembles_next_row(fields: list[str], rows: list[list[str]]) -> bool:
    """Whether a line has what the table would have next. `rows` are the nearest few, from the line inwards."""
    for column in zip(*rows, strict=False):
        values = list(_values(column))
        if len(values) < max(len(column), 2) or not _is_monotonic(values):
            continue
        found = _values(number for field in fields for number in _DECIMAL.findall(field))
        if any(_comes_next(value, *values[:2]) for value in found):
            return True
    if len(fields) != len(rows[0]):
        return False
    return any(map(_is_misspelt_number, fields)) or any(map(_have_same_decimals, fields, rows[0]))


def _values(fields: Iterable[str]) -> Iterator[float]:
    for field in fields:
        try:
            yield float(field.replace(",", "."))
        except ValueError:
            continue


def _is_monotonic(values: list[float]) -> bool:
    return all(a < b for a, b in pairwise(values)) or all(a > b for a, b in pairwise(values))


def _comes_next(value: float, nearest: float, second: float) -> bool:
    return 0 < (nearest - value) / (second - nearest) <= _NEAR_STEPS and abs(nearest - value) < abs(nearest) / 2


def _is_misspelt_number(field: str) -> bool:
    """Such as 5O1.25 or 501..25: digits and marks, with at most one other character."""
    is_mostly_digits = len(re.findall("[0-9]", field)) >= 3 and len(re.findall("[^0-9.,]", field)) <= 1
    return is_mostly_digits and not NUMBER.fullmatch(field)


def _have_same_decimals(field: str, other: str) -> bool:
    decimals = [re.fullmatch(r"[+-]?[0-9]+[.,]([0-9]+)(?:[eE][+-]?[0-9]+)?", each) for each in (field, other)]
    return all(decimals) and len({len(match[1]) for match in decimals if match}) == 1
