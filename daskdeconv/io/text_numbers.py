"""Numbers as they are written around the world: decimal commas, and marks between thousands."""

import re

import numpy as np

NUMBER = re.compile(
    r"[+-]?(?:(?:[0-9]+(?:[.,' ][0-9]{2,3}(?![0-9]))*(?:[.,][0-9]*)?|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?|nan|inf|infinity)",
    re.IGNORECASE,
)
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 and 1.234 can each be read in two ways


def _style(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{2,3}})*[{group}' ][0-9]{{3}})"
    number = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[ed][+-]?[0-9]+)?"
    return re.compile(rf"[+-]?(?:{number}|nan|inf|infinity)", re.IGNORECASE)


_STYLES = {".": _style(".", ","), ",": _style(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ",' "), ",": str.maketrans("dD,", "ee.", ".' ")}


class Unreadable(ValueError):
    def __init__(self, row: int, fault: str) -> None:
        super().__init__(fault)
        self.row = row


def to_numbers(columns: list[list[str]], decimal_comma: bool | None) -> list[np.ndarray]:
    """Columns as floats, all with one decimal mark. `decimal_comma` is what the separator of the columns suggests."""
    mark = _decimal_mark(columns, decimal_comma)
    return [_floats(column, mark) for column in columns]


def _decimal_mark(columns: list[list[str]], decimal_comma: bool | None) -> str:
    for column in columns:
        for field in column:
            readings = [mark for mark, style in _STYLES.items() if style.fullmatch(field)]
            if len(readings) == 1:
                return readings[0]

    # Every mark has three digits after it. Whole numbers under 1000 beside them show that it groups thousands.
    marked = [
        (row, field, column) for column in columns for row, field in enumerate(column) if _EITHER.fullmatch(field)
    ]
    if not marked:
        return "."
    row, field, _ = marked[0]
    mark = field[-4]
    first, *others = columns
    if all(mark in field for field in first) and len({field[-4] for _, field, _ in marked}) == 1:
        mixed = any(_groups_thousands(column) for column in others)
        if not mixed and (mark == "." or decimal_comma is not False):
            return mark
    raise Unreadable(
        row,
        f"has {field!r}, in which {mark!r} may mark either decimals or thousands. "
        "Save the file without separators of thousands.",
    )


def _groups_thousands(column: list[str]) -> bool:
    return any(map(_EITHER.fullmatch, column)) and any(field.isdigit() and int(field) > 99 for field in column)


def _floats(column: list[str], mark: str) -> np.ndarray:
    text = "\n".join(column)
    if not re.search(rf"[^0-9eE+\-\n{mark}]", text):  # the usual case, which needs no look at each number
        try:
            return np.array(text.replace(",", ".").split("\n"), np.float64)
        except ValueError:
            pass
    for row, field in enumerate(column):
        if not _STYLES[mark].fullmatch(field):
            fault = f"but the file's decimal mark is {mark!r}" if NUMBER.fullmatch(field) else "which is not a number"
            raise Unreadable(row, f"has {field[:40]!r}, {fault}. Correct the line, or remove it.")
    return np.array(text.translate(_TO_PYTHON[mark]).split("\n"), np.float64)
