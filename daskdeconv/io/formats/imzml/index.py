"""The XML half of imzML, streamed into compact arrays."""

import hashlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats.imzml.template import Template, find_spectrum
from daskdeconv.io.formats.psi import xml
from daskdeconv.io.formats.psi.header import Header
from daskdeconv.io.formats.psi.scans import FILTER_STRING, ScanKind
from daskdeconv.io.formats.psi.vocabulary import MS_LEVEL, Declared, Terms, declared, key_of
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.limits import MAX_PIXELS, check_channels

# `size` is in bytes, and 0 if the file does not give it. `kind` is an index into a list of encodings.
ARRAY = np.dtype([("offset", "i8"), ("length", "i8"), ("size", "i8"), ("kind", "i2")])
MAX_KINDS = 256
MAX_TEMPLATES = 8

_X = "IMS:1000050"
_Y = "IMS:1000051"
_Z = "IMS:1000052"
_OFFSET = "IMS:1000102"
_LENGTH = "IMS:1000103"
_SIZE = "IMS:1000104"
_NAMES = {
    _X: "position x",
    _Y: "position y",
    _Z: "position z",
    _OFFSET: "external offset",
    _LENGTH: "external array length",
    _SIZE: "external encoded length",
}
_INSTRUMENT = "instrumentConfigurationRef"
_HEEDED = (MS_LEVEL, FILTER_STRING, _INSTRUMENT)  # the terms whose values decide the kind of a scan
_COLUMNS = 12  # in the row of a spectrum: its position, an ARRAY each for m/z and intensity, and its kind of scan
_ABSENT = (0, 0, 0, -1)


@dataclass
class Index:
    header: Header
    positions: np.ndarray  # (spectra, 3): x, y, z
    mz: np.ndarray  # of ARRAY
    intensity: np.ndarray  # of ARRAY
    kinds: list[Declared]
    scan_kinds: list[ScanKind]
    scan_kind: np.ndarray  # of each spectrum, as an index into those
    spectrum_terms: Terms  # every term that any spectrum has
    digest: str


def read_index(file: Location) -> Index:
    reader = _Reader(file)
    digest = hashlib.sha256()

    def pieces() -> Iterator[bytes]:
        for piece in xml.read_pieces(file):
            digest.update(piece)
            yield piece

    with file.reading():
        reader.parser.parse(reader.without_repeats(xml.utf8_pieces(pieces(), file)), reader.compact)
    if reader.header.root not in ("mzML", "indexedmzML"):
        raise InputError(f"{file} is not imzML: its root element is <{reader.header.root}>. Check the file.")
    reader.compact(final=True)
    if not reader.table:
        raise InputError(f"{file} holds no spectra. Export it again.")
    table = np.frombuffer(reader.table, np.int64).reshape(-1, _COLUMNS)
    check_channels(table[:, [4, 8]].max(), f"A spectrum in {file}")
    return Index(
        header=reader.header,
        positions=table[:, :3].copy(),
        mz=_as_arrays(table[:, 3:7]),
        intensity=_as_arrays(table[:, 7:11]),
        kinds=reader.kinds,
        scan_kinds=list(reader.scan_kinds),
        scan_kind=table[:, 11].copy(),
        spectrum_terms=reader.terms,
        digest=digest.hexdigest(),
    )


def _as_arrays(columns: np.ndarray) -> np.ndarray:
    return np.rec.fromarrays(columns.T, dtype=ARRAY).view(ARRAY, np.ndarray)


class _Reader:
    """Gathers the terms of each spectrum as they stream by, and turns them into rows of numbers now and then."""

    def __init__(self, file: Location) -> None:
        self.file = file
        self.header = Header()
        self.table = array("q")
        self.kinds: list[Declared] = []
        self.terms: Terms = {}
        self.scan_kinds: dict[ScanKind, int] = {}
        self._heeded: set[str] = set()
        self._scan_kind_of: dict[tuple[str, ...], int] = {}
        self._kind_of: dict[tuple[str, ...], tuple[str | None, int]] = {}
        self._waiting: list[list[Terms]] = []  # for each spectrum, its own terms and then those of its arrays
        self._templates: list[Template] = []
        self._attempts = 0
        self._last_start = -1  # of a spectrum, in the bytes that the parser was fed
        self.parser = xml.Parser(file)
        self.parser.start = self._start_in_header

    def _start_in_header(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "spectrum":
            self.header.start(tag, attributes)
            return
        waiting = self._waiting
        groups = self.header.groups
        terms: Terms = {}
        parts: list[Terms] = []

        # This may run for a hundred million elements, so it only files things away.
        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal terms, parts
            if tag == "cvParam":
                terms[key_of(attributes)] = attributes
            elif tag == "referenceableParamGroupRef":
                terms.update(groups.get(attributes.get("ref", ""), ()))
            elif tag == "binaryDataArray":
                terms = {}
                parts.append(terms)
            elif tag == "spectrum":
                terms = {}
                parts = [terms]
                waiting.append(parts)
                self._last_start = self.parser.position
            elif tag == "scanList" and parts:
                terms = parts[0]
            elif tag == "scan" and _INSTRUMENT in attributes:
                terms[_INSTRUMENT] = {"value": attributes[_INSTRUMENT]}
            elif tag == "chromatogram":
                terms = {}
                parts = []

        self.parser.start = start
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
        reader.header = self.header
        reader.kinds = self.kinds
        reader.scan_kinds = self.scan_kinds
        reader.parser.parse([spectrum], lambda: 1)
        reader.compact(final=True)
        if len(reader.table) != _COLUMNS:
            raise self._fault("holds another spectrum")
        return reader.table, reader._heeded

    def compact(self, *, final: bool = False) -> int:
        """Turn the spectra that are complete into rows, and count the rows."""
        complete = len(self._waiting) - (not final)
        for own, *arrays in self._waiting[:complete]:
            found = {}
            for terms in arrays:
                role, kind = self._kind_of.get(tuple(terms)) or self._new_kind(terms)
                if role in ("m/z", "intensity") and role not in found:
                    size = self._number(terms, _SIZE) if _SIZE in terms else 0
                    length = self._number(terms, _LENGTH)
                    found[role] = (self._number(terms, _OFFSET) if length else 0, length, size, kind)
            if arrays and "intensity" not in found:
                raise self._fault("has no array that is marked as intensities")
            position = (self._number(own, _X), self._number(own, _Y), self._number(own, _Z) if _Z in own else 1)
            row = (*position, *found.get("m/z", _ABSENT), *found.get("intensity", _ABSENT), self._scan_kind(own))
            try:
                self.table.extend(row)
            except OverflowError:
                raise self._fault("has a position, offset or length past every limit") from None
            self.terms.update(own)
        del self._waiting[:complete]
        if len(self.table) > _COLUMNS * MAX_PIXELS:
            raise InputError(f"{self.file} has more spectra than the limit of {MAX_PIXELS:,}. Export it in regions.")
        return len(self.table) // _COLUMNS

    def _scan_kind(self, terms: Terms) -> int:
        values = [terms[name].get("value", "") for name in _HEEDED if name in terms]
        key = (*terms, *values)
        if key not in self._scan_kind_of:
            self._heeded.update(values)
            instrument = terms.get(_INSTRUMENT, {}).get("value") or self.header.default_instrument
            kind = ScanKind.of(terms, instrument, self.header.analyser(instrument))
            self._scan_kind_of[key] = self.scan_kinds.setdefault(kind, len(self.scan_kinds))
        return self._scan_kind_of[key]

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
