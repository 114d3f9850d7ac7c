"""The lines of a text file, and the fields of a line."""

import csv
import re
import unicodedata

from daskdeconv.io.formats.encodings import decoded

_SPELLINGS = str.maketrans("\u2212\u2013\u2019\u201c\u201d", '--\'""', "\ufeff\u200b")


def plainly_spelled(text: str) -> str:
    """`text` with ASCII in place of typographic signs, subscripts and wide digits."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_SPELLINGS)


def lines_of(content: bytes) -> list[str]:
    """The lines, in any encoding and with any line end, with typographic signs made plain."""
    text = plainly_spelled(decoded(content).rstrip("\0\x1a"))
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
