"""The XML half of imzML, streamed into compact arrays."""

import hashlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats import xml
from daskdeconv.io.formats.imzml.template import Template, find_spectrum
from daskdeconv.io.formats.vocabulary import Declared, Header, Terms, declared
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.limits import MAX_PIXELS, check_channels
from daskdeconv.io.progress import progress

# `size` is in bytes, and 0 if the file does not give it. `kind` is an index into a list of encodings.
ARRAY = np.dtype([("offset", "i8"), ("length", "i8"), ("size", "i8"), ("kind", "i2")])
MAX_KINDS = 256
MAX_TEMPLATES = 8

_X, _Y, _Z = "IMS:1000050", "IMS:1000051", "IMS:1000052"
_OFFSET, _LENGTH, _SIZE = "IMS:1000102", "IMS:1000103", "IMS:1000104"
_NAMES = {
    _X: "position x",
    _Y: "position y",
    _Z: "position z",
    _OFFSET: "external offset",
    _LENGTH: "external array length",
    _SIZE: "external encoded length",
}
_MS_LEVEL = "MS:1000511"
_COLUMNS = 11  # in the row of a spectrum: its position, then an ARRAY each for m/z and intensity
_ABSENT = (0, 0, 0, -1)


@dataclass
class Index:
    header: Header
    positions: np.ndarray  # (spectra, 3): x, y, z
    mz: np.ndarray  # of ARRAY
    intensity: np.ndarray  # of ARRAY
    kinds: list[Declared]
    spectrum_terms: Terms  # every term that any spectrum has
    ms_levels: set[str]
    digest: str


def read_index(file: Location) -> Index:
    reader, digest = _Reader(file), hashlib.sha256()

    def pieces() -> Iterator[bytes]:
        size = file.fs.size(file.path) or 0
        with file.open_stream() as stream, progress(f"Indexing {file.name}", size) as advance:
            while piece := stream.read(xml.PIECE_BYTES):
                digest.update(piece)
                yield piece
                advance(len(piece))

    with file.reading():
        xml.parse(reader.parser, reader.without_repeats(xml.utf8_pieces(pieces(), file)), file, reader.compact)
    if reader.header.root not in ("mzML", "indexedmzML"):
        raise InputError(f"{file} is not imzML: its root element is <{reader.header.root}>. Check the file.")
    reader.compact(final=True)
    if not reader.table:
        raise InputError(f"{file} holds no spectra. Export it again.")
    table = np.frombuffer(reader.table, np.int64).reshape(-1, _COLUMNS)
    check_channels(table[:, [4, 8]].max(), f"A spectrum in {file}")
    mz, intensity = (np.rec.fromarrays(table[:, at : at + 4].T, dtype=ARRAY).view(ARRAY, np.ndarray) for at in (3, 7))
    positions = table[:, :3].copy()
    return Index(reader.header, positions, mz, intensity, reader.kinds, reader.terms, reader.levels, digest.hexdigest())


class _Reader:
    """Gathers the terms of each spectrum as they stream by, and turns them into rows of numbers now and then."""

    def __init__(self, file: Location) -> None:
        self.file = file
        self.header = Header()
        self.table = array("q")
        self.kinds: list[Declared] = []
        self.terms: Terms = {}
        self.levels: set[str] = set()
        self._kind_of: dict[tuple[str, ...], tuple[str | None, int]] = {}
        self._waiting: list[list[Terms]] = []  # for each spectrum, its own terms and then those of its arrays
        self._templates: list[Template] = []
        self._attempts = 0
        self._last_start = -1  # of a spectrum, in the bytes that the parser was fed
        self.parser = xml.parser_for(file)
        self.parser.StartElementHandler = self._start_in_header

    def _start_in_header(self, tag: str, attributes: dict[str, str]) -> None:
        if tag.rpartition(":")[2] != "spectrum":
            self.header.start(tag.rpartition(":")[2], attributes)
            return
        waiting, groups = self._waiting, self.header.groups
        terms: Terms = {}
        parts: list[Terms] = []

        # This may run for a hundred million elements, so it only files things away.
        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal terms, parts
            if tag == "cvParam":
                terms[attributes.get("accession", "")] = attributes
            elif tag == "referenceableParamGroupRef":
                terms.update(groups.get(attributes.get("ref", ""), ()))
            elif tag == "binaryDataArray":
                terms = {}
                parts.append(terms)
            elif tag == "spectrum":
                terms = {}
                parts = [terms]
                waiting.append(parts)
                self._last_start = self.parser.CurrentByteIndex
            elif tag == "scanList" and parts:
                terms = parts[0]
            elif tag == "chromatogram":
                terms, parts = {}, []
            elif ":" in tag:
                start(tag.rpartition(":")[2], attributes)

        self.parser.StartElementHandler = start
        start(tag, attributes)

    def without_repeats(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        """What the parser must be fed. In each piece, the spectra that are like the first become rows at once."""
        fed = 0
        for piece in pieces:
            start, stop = find_spectrum(piece) or (0, 0)
            yield piece[:stop]
            rest = piece[stop:]
            if stop and self._last_start == fed + start and (template := self._template(piece[start:stop])):
                self.compact(final=True)
                rows, end = template.rows(piece, stop)
                self.table.frombytes(rows.tobytes())
                rest = b"\n" * piece.count(b"\n", stop, end) + piece[end:]  # so that errors name the right line
            yield rest
            fed += stop + len(rest)

    def _template(self, spectrum: bytes) -> Template | None:
        known = next((template for template in self._templates if template.pattern.fullmatch(spectrum)), None)
        if known or self._attempts >= MAX_TEMPLATES:
            return known
        self._attempts += 1
        try:
            self._templates.append(Template.learn(spectrum, self._parse_alone))
        except InputError:
            return None
        return self._templates[-1]

    def _parse_alone(self, spectrum: bytes) -> tuple[Sequence[int], set[str]]:
        reader = _Reader(self.file)
        reader.header.groups, reader.kinds = self.header.groups, self.kinds
        xml.parse(reader.parser, [spectrum], self.file)
        reader.compact(final=True)
        if len(reader.table) != _COLUMNS:
            raise self._fault("holds another spectrum")
        return reader.table, reader.levels

    def compact(self, *, final: bool = False) -> None:
        """Turn the spectra that are complete into rows."""
        complete = len(self._waiting) - (not final)
        for own, *arrays in self._waiting[:complete]:
            found = {}
            for terms in arrays:
                role, kind = self._kind_of.get(tuple(terms)) or self._new_kind(terms)
                if role and role not in found:
                    size = self._number(terms, _SIZE) if _SIZE in terms else 0
                    length = self._number(terms, _LENGTH)
                    found[role] = (self._number(terms, _OFFSET) if length else 0, length, size, kind)
            if arrays and "intensity" not in found:
                raise self._fault("has no array that is marked as intensities")
            position = (self._number(own, _X), self._number(own, _Y), self._number(own, _Z) if _Z in own else 1)
            try:
                self.table.extend(position + found.get("m/z", _ABSENT) + found.get("intensity", _ABSENT))
            except OverflowError:
                raise self._fault("has a position, offset or length past every limit") from None
            self.terms.update(own)
            if _MS_LEVEL in own:
                self.levels.add(own[_MS_LEVEL].get("value", ""))
        del self._waiting[:complete]
        if len(self.table) > _COLUMNS * MAX_PIXELS:
            raise InputError(f"{self.file} has more spectra than the limit of {MAX_PIXELS:,}. Export it in regions.")

    def _new_kind(self, terms: Terms) -> tuple[str | None, int]:
        if len(self._kind_of) >= MAX_KINDS:
            raise self._fault(f"describes its arrays in yet another way, past the limit of {MAX_KINDS}")
        kind = declared(terms)
        if kind not in self.kinds:
            self.kinds.append(kind)
        return self._kind_of.setdefault(tuple(terms), (kind.role, self.kinds.index(kind)))

    def _number(self, terms: Terms, accession: str) -> int:
        try:
            text = terms[accession]["value"]
        except KeyError:
            raise self._fault(f"has no {_NAMES[accession]} ({accession})") from None
        try:
            return int(text)
        except ValueError:
            pass
        try:
            if (value := float(text)).is_integer():
                return int(value)
        except ValueError:
            pass
        raise self._fault(f"has the {_NAMES[accession]} {text[:40]!r}, which is not a whole number")

    def _fault(self, what: str) -> InputError:
        return InputError(f"Spectrum {len(self.table) // _COLUMNS + 1} of {self.file} {what}. Export the file again.")
