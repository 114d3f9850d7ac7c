"""The lines of a text file, and the fields of a line."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import decoded_pieces
from daskdeconv.io.limits import MAX_LINE_CHARACTERS, check_text

_SPELLINGS = str.maketrans("\u2212\u2013\u2019\u201c\u201d", '--\'""', "\ufeff\u200b")


def plainly_spelled(text: str) -> str:
    """`text` with ASCII in place of typographic signs, subscripts and wide digits."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_SPELLINGS)


def lines_of(pieces: Iterable[bytes], name: object) -> list[str]:
    """The lines, in any encoding and with any line end, with typographic signs made plain."""
    lines: list[str] = []
    distinct = 0
    characters = 0
    for batch in _batches(decoded_pieces(pieces), name):
        lines += batch
        distinct += len(set(batch))
        characters += sum(map(len, batch))
        check_text(len(lines), distinct, characters, name)
    return lines


def _batches(texts: Iterable[str], name: object) -> Iterator[list[str]]:
    held = ""
    for text in texts:
        text = held + plainly_spelled(text)
        returns = text[-2:].removeprefix(text[-2:].rstrip("\r"))  # a line end may go on in the next piece
        *batch, unfinished = _split(text.removesuffix(returns) + ".")
        held = unfinished[:-1] + returns
        if max(map(len, [*batch, held])) > MAX_LINE_CHARACTERS:
            raise InputError(
                f"{name} has a line past the limit of {MAX_LINE_CHARACTERS:,} characters. "
                "Save it with one point on each line."
            )
        yield batch
    yield _split(held.rstrip("\0\x1a"))


def _split(text: str) -> list[str]:
    return text.replace("\r\r\n", "\n").splitlines()


def split_fields(line: str, separator: str | None) -> list[str]:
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
