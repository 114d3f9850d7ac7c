"""The XML of one spectrum as a pattern. Exporters repeat it with other numbers, and matching beats parsing by far."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_VALUE = re.compile(rb'(\s(?:value|id|index|spotID|[a-zA-Z]*Length)=")([^"]*)(?=")')
_ANY_PLAIN_TEXT = rb"[ !#-%(-;=-~]*+"  # printable, and without the characters that mean something in XML
_WHOLE_NUMBER = rb"([0-9]{1,18})"
_MARK = 7 * 10**17


def find_spectrum(piece: bytes) -> tuple[int, int] | None:
    """The span of the first whole spectrum, unless it has comments or the like, which could hide other markup."""
    start = piece.find(b"<spectrum ")
    stop = piece.find(b"</spectrum>", max(start, 0)) + len(b"</spectrum>")
    if not 0 <= start < stop - len(b"</spectrum>") or stop - start > 2**16:
        return None
    return None if re.search(rb"<[!?]", piece[start:stop]) else (start, stop)


class Template(NamedTuple):
    pattern: re.Pattern[bytes]
    row: np.ndarray  # the numbers that every match shares
    columns: list[int]  # those that differ
    groups: list[int]  # where the pattern captures each of them

    @classmethod
    def learn(cls, spectrum: bytes, parse: Callable[[bytes], tuple[Sequence[int], set[str]]]) -> "Template":
        """Put a mark in each value, and see where the true parser sends it.

        `parse` gives the row of a spectrum, and the other values that it heeds, which then must not differ.
        """
        parts = _VALUE.split(spectrum)
        slots = range(2, len(parts), 3)
        row, heeded = parse(b"".join(b"%d" % (_MARK + i) if i in slots else part for i, part in enumerate(parts)))
        columns = [column for column, number in enumerate(row) if number - _MARK in slots]
        captured = sorted({row[column] - _MARK for column in columns})

        def expression(i: int, part: bytes) -> bytes:
            if i not in slots or str(_MARK + i) in heeded:
                return re.escape(part)
            return _WHOLE_NUMBER if i in captured else _ANY_PLAIN_TEXT

        pattern = re.compile(rb"[ \t\r\n]*+" + b"".join(expression(i, part) for i, part in enumerate(parts)))
        true_row, _ = parse(spectrum)
        return cls(pattern, np.array(true_row), columns, [captured.index(row[column] - _MARK) for column in columns])

    def rows(self, piece: bytes, start: int) -> tuple[np.ndarray, int]:
        """The rows of the spectra that follow one another from `start`, and where they stop."""
        numbers: list[bytes] = []
        count = 0
        while match := self.pattern.match(piece, start):
            numbers += match.groups()
            start, count = match.end(), count + 1
        rows = np.tile(self.row, (count, 1))
        captured = np.fromiter(map(int, numbers), np.int64).reshape(count, self.pattern.groups)
        rows[:, self.columns] = captured[:, self.groups]
        return rows, start
