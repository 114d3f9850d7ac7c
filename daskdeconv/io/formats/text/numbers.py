"""Numbers as they are written around the world: decimal commas, and marks between thousands."""

import re

import numpy as np


def _style(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{2,3}})*[{group}' ][0-9]{{3}})"
    fraction = r"\.[0-9]*" if decimal == "." else ",[0-9]+"
    number = rf"(?:{whole}(?:{fraction})?|[{decimal}][0-9]+)(?:[ed][+-]?[0-9]+)?"
    return re.compile(rf"[+-]?(?:{number}|nan|inf|infinity)", re.IGNORECASE | re.ASCII)


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ",' "), ",": str.maketrans("dD,", "ee.", ".' ")}
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 and 1.234 can each be read in two ways
NUMBER = re.compile("|".join(style.pattern for style in _STYLES.values()), re.IGNORECASE | re.ASCII)


class Unreadable(ValueError):
    def __init__(self, row: int, fault: str) -> None:
        super().__init__(fault)
        self.row = row


def to_numbers(columns: list[list[str]], separator: str | None) -> list[np.ndarray]:
    """Columns as floats. One that does not show its decimal mark has that of the others."""
    marks = [_evident_mark(column) for column in columns]
    usual = next(filter(None, marks), None) or _likely_mark(columns, separator)
    return [_floats(column, mark or usual) for column, mark in zip(columns, marks, strict=True)]


def _evident_mark(column: list[str]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for field in (field for field in column if not field.isdigit()):
        readings = [mark for mark, style in _STYLES.items() if style.fullmatch(field)]
        if len(readings) == 1:
            return readings[0]
    return None


def _likely_mark(columns: list[list[str]], separator: str | None) -> str:
    """The decimal mark of a file in which every mark has three digits after it, and up to three before."""
    marked = [(row, field) for column in columns for row, field in enumerate(column) if _EITHER.fullmatch(field)]
    if not marked:
        return "."
    row, field = marked[0]
    mark = field[-4]
    # A mark between thousands is in no number under 1000, so a column that has both forms may be grouped.
    grouped = any(
        any(mark in field for field in column) and any(len(field) == 3 and field.isdigit() for field in column)
        for column in columns
    )
    in_every_mz = all(mark in field for field in columns[0])
    if len({field[-4] for _, field in marked}) == 1:
        if mark == "." and separator == ",":
            return mark
        if in_every_mz and not grouped and separator != ",":
            return mark
    raise Unreadable(
        row,
        f"has {field!r}, in which {mark!r} may mark either decimals or thousands. "
        "Save the file without separators of thousands, or with four decimals.",
    )


def _floats(column: list[str], mark: str) -> np.ndarray:
    text = "\n".join(column)
    if not re.search(rf"[^0-9eE+\-\n{mark}]", text):  # the usual case, which needs no look at each number
        try:
            return np.array(text.replace(",", ".").split("\n"), np.float64)
        except ValueError:
            pass
    for row, field in enumerate(column):
        if not _STYLES[mark].fullmatch(field):
            fault = f"but the column's decimal mark is {mark!r}" if NUMBER.fullmatch(field) else "which is not a number"
            raise Unreadable(row, f"has {field[:40]!r}, {fault}. Correct the line, or remove it.")
    return np.array(text.translate(_TO_PYTHON[mark]).split("\n"), np.float64)
