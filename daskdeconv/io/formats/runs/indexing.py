"""One safe pass over the XML of a run, which finds where its arrays are.

The readers of pyteomics are not used: they fetch a vocabulary from the web, and inflate arrays without a limit.
"""

import re
from abc import ABC, abstractmethod

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import decoded, marked_encoding
from daskdeconv.io.formats.psi import xml
from daskdeconv.io.formats.psi.vocabulary import Declared
from daskdeconv.io.formats.runs.arrays import Array, RunIndex, Scan
from daskdeconv.io.fs.contents import read_content
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.limits import MAX_EMPTY_SCANS_IN_A_ROW, check_channels


class Indexer(ABC):
    """A format's own part is to follow the elements, and to list the scans."""

    format: str
    roots: tuple[str, ...]

    def __init__(self, file: Location) -> None:
        self.file = file
        self.scans: list[Scan] = []
        self._spectra = 0  # also those that are no scans of a mass spectrometer
        self._empty_in_a_row = 0
        self._root: str | None = None
        # As Latin-1, every byte is a character, so the parser's positions are the file's and no byte is invalid.
        self._is_latin = not marked_encoding(read_content(file.without_visit(), 4))
        self._parser = xml.Parser(file, "iso-8859-1" if self._is_latin else None)
        self._parser.start = self._start_any
        self._parser.end = self._end

    @classmethod
    def index(cls, file: Location) -> RunIndex:
        with file.reading():
            indexer = cls(file)
            indexer._parser.parse(xml.read_pieces(file), lambda: indexer._spectra)
        if indexer._root not in cls.roots:
            raise InputError(f"{file} is not {cls.format}: its root element is <{indexer._root}>. Check the file.")
        if not any(scan.arrays for scan in indexer.scans):
            raise InputError(f"{file} holds no spectra with data. Export it again.")
        return indexer._result()

    @abstractmethod
    def _start(self, tag: str, attributes: dict[str, str]) -> None: ...

    @abstractmethod
    def _end(self, tag: str) -> None: ...

    @abstractmethod
    def _result(self) -> RunIndex: ...

    def _add_scan(self, scan: Scan) -> None:
        self.scans.append(scan)
        self._spectra += 1
        self._empty_in_a_row = 0 if scan.arrays else self._empty_in_a_row + 1
        if self._empty_in_a_row > MAX_EMPTY_SCANS_IN_A_ROW:
            raise InputError(
                f"{self.file} has more than the limit of {MAX_EMPTY_SCANS_IN_A_ROW:,} empty scans in a row. "
                "Export it without them."
            )

    def _start_any(self, tag: str, attributes: dict[str, str]) -> None:
        self._root = self._root or tag
        if self._is_latin and not all(map(str.isascii, attributes.values())):
            attributes = {name: _recoded(value) for name, value in attributes.items()}
        self._start(tag, attributes)

    def _array(self, scan: str, start: int, stop: int, length: int, said: Declared) -> Array:
        check_channels(length, f"The spectrum {scan!r} in {self.file}")
        array = Array(start, stop, length, said)
        if stop - start > array.most_bytes:
            raise InputError(
                f"An array of the spectrum {scan!r} in {self.file} is past the limit of {array.most_bytes:,} bytes "
                f"for the {length:,} values that it declares. Export the file again."
            )
        return array

    def _incomplete(self, scan: str) -> InputError:
        return InputError(f"The spectrum {scan!r} in {self.file} lacks its m/z or intensity array. Export it again.")


def whole_number(text: str | None) -> int:
    """The count that an attribute gives, or 0."""
    return int(text) if text and re.fullmatch(r"\s*[0-9]{1,30}\s*", text) else 0


def _recoded(text: str) -> str:
    return decoded(text.encode("latin-1")) if max(map(ord, text), default=0) < 256 else text
