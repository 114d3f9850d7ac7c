"""mzML: indexed in one safe pass, after which any worker can fetch a spectrum and have pyteomics decode it.

The file reader of pyteomics is not used: it fetches a vocabulary from the web, and inflates arrays without a limit.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats import xml
from daskdeconv.io.formats.encodings import decoded, marked_encoding
from daskdeconv.io.formats.vocabulary import (
    PROBE_BYTES,
    Declared,
    Header,
    Terms,
    declared,
    number_type,
    polarities,
    spectrum_labels,
)
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import read_ranges
from daskdeconv.io.limits import MAX_CHANNELS, check_channels, inflate
from daskdeconv.io.progress import progress
from daskdeconv.io.spectra import Spectrum

BATCH_BYTES = 32 * 2**20


class Array(NamedTuple):
    start: int  # of the <binary> element, in bytes
    stop: int
    length: int  # as declared, or 0
    kind: Declared


class Scan(NamedTuple):
    id: str
    arrays: tuple[Array, Array] | None  # m/z and intensity, or None for an empty spectrum


class Contents(NamedTuple):
    scans: list[Scan]
    labels: set[str]
    attrs: dict[str, Any]


@dataclass
class _Element:
    attributes: Mapping[str, str]
    terms: Terms = field(default_factory=dict)
    span: tuple[int, int] = (0, 0)


def _decoder() -> Any:
    try:
        from pyteomics.auxiliary import BinaryDataArrayTransformer
    except ImportError:
        raise InputError("mzML needs a package that is not installed. Run: pip install pyteomics") from None
    return BinaryDataArrayTransformer()


def index_mzml(file: Location, notes: list[str]) -> Contents:
    """The mass spectra of the lowest MS level in a file."""
    _decoder()
    with file.reading():
        # As Latin-1, every byte is a character, so the parser's positions are the file's and no byte is invalid.
        marked = marked_encoding(file.read_start(4))
        indexer = _Indexer(file, None if marked else "iso-8859-1")
        with file.open_stream() as stream, progress(f"Indexing {file.name}", file.fs.size(file.path) or 0) as advance:
            pieces = iter(lambda: stream.read(xml.PIECE_BYTES), b"")
            xml.parse(indexer.parser, pieces, file, lambda: advance(xml.PIECE_BYTES))
    if indexer.header.root not in ("mzML", "indexedmzML"):
        raise InputError(f"{file} is not mzML: its root element is <{indexer.header.root}>. Check the file.")
    if not any(scan.arrays for scans in indexer.scans.values() for scan in scans):
        raise InputError(f"{file} holds no spectra with data. Export it again.")

    level = min(indexer.scans)
    if others := sum(len(scans) for other, scans in indexer.scans.items() if other != level):
        notes.append(f"Only the spectra of MS level {level} in {file.name} are read; {others:,} others are left out.")
    terms, attrs = indexer.terms[level], indexer.header.attrs(notes)
    if len(found := polarities(terms)) > 1:
        notes.append(f"{file.name} mixes positive and negative scans, which are read into one cube.")
    return Contents(
        indexer.scans[level], spectrum_labels(terms), attrs | ({"polarity": " and ".join(found)} if found else {})
    )


class _Indexer:
    def __init__(self, file: Location, encoding: str | None) -> None:
        self.file, self.header = file, Header()
        self.scans: dict[int, list[Scan]] = {}  # by MS level
        self.terms: dict[int, Terms] = {}
        self._open: list[_Element] = []  # the spectrum being read, then its arrays
        self._recode = encoding is not None
        self.parser = xml.parser_for(file, encoding)
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if self._recode and not all(map(str.isascii, attributes.values())):
            attributes = {name: _recoded(value) for name, value in attributes.items()}
        if tag == "spectrum":
            self._open = [_Element(attributes)]
        elif not self._open:
            self.header.start(tag, attributes)
        elif tag == "cvParam":
            self._open[-1].terms.setdefault(attributes.get("accession", ""), attributes)
        elif tag == "referenceableParamGroupRef":
            self._open[-1].terms.update(self.header.groups.get(attributes.get("ref", ""), {}))
        elif tag == "binaryDataArray":
            self._open.append(_Element(attributes))
        elif tag == "binary":
            self._open[-1].span = (self.parser.CurrentByteIndex, 0)

    def _end(self, tag: str) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "binary" and self._open:
            self._open[-1].span = (self._open[-1].span[0], self.parser.CurrentByteIndex)
        elif tag == "spectrum" and self._open:
            self._add(*self._open)
            self._open = []

    def _add(self, spectrum: _Element, *elements: _Element) -> None:
        name = spectrum.attributes.get("id", "")
        arrays = {}
        for element in elements:
            length = _count(element.attributes.get("arrayLength") or spectrum.attributes.get("defaultArrayLength"))
            check_channels(length, f"The spectrum {name!r} in {self.file}")
            kind = declared(element.terms)
            if element.span[1] - element.span[0] > 9 * 2 * MAX_CHANNELS:
                raise InputError(f"An array in {self.file} is past the limit of {MAX_CHANNELS:,} channels. Crop it.")
            if "IMS:1000102" in element.terms:
                raise InputError(f"{self.file} keeps its data in another file, so it is imzML. Rename it to .imzML.")
            arrays[kind.role] = Array(*element.span, length, kind)
        if "m/z" not in arrays and {"MS:1000804", "MS:1000805", "MS:1000806"} & spectrum.terms.keys():
            return  # an optical spectrum, from a detector beside the mass spectrometer
        both = [array for role in ("m/z", "intensity") if (array := arrays.get(role))]
        # With no length, only "<binary>" and at most the zlib form of nothing is an empty spectrum.
        empty = not _count(spectrum.attributes.get("defaultArrayLength")) and all(
            not array.length and array.stop - array.start <= 48 for array in both
        )
        if not empty and len(both) < 2:
            raise InputError(f"The spectrum {name!r} in {self.file} lacks its m/z or intensity array. Export it again.")
        level = max(1, _count(spectrum.terms.get("MS:1000511", {}).get("value")))
        self.scans.setdefault(level, []).append(Scan(name, None if empty else (both[0], both[1])))
        self.terms.setdefault(level, {}).update(spectrum.terms)


def _recoded(text: str) -> str:
    return decoded(text.encode("latin-1")) if max(map(ord, text), default=0) < 256 else text


def _count(text: str | None) -> int:
    return int(text) if text and re.fullmatch(r"\s*[0-9]{1,30}\s*", text) else 0


def read_scans(file: Location, scans: Sequence[Scan], notes: list[str]) -> Iterator[Spectrum]:
    """The spectra of scans that are not empty."""
    decoder = _decoder()
    spans = np.array([[array[:2] for array in scan.arrays or ()] for scan in scans])
    sizes = np.diff(spans)[..., 0]
    batch = sizes.sum(axis=1).cumsum() // BATCH_BYTES
    for rows in np.split(np.arange(len(scans)), np.flatnonzero(np.diff(batch)) + 1):
        elements = iter(read_ranges(file, spans[rows, :, 0].ravel(), sizes[rows].ravel()))
        for scan in (scans[row] for row in rows):
            where = f"the spectrum {scan.id!r} in {file}"
            mz, intensity = (_decode(next(elements), array, decoder, where, notes) for array in scan.arrays or ())
            if len(mz) != len(intensity) or not len(mz):
                raise InputError(
                    f"There are {len(mz):,} m/z values and {len(intensity):,} intensities in {where}. Export it again."
                )
            yield Spectrum(mz, intensity)


def _decode(element: memoryview, array: Array, decoder: Any, where: str, notes: list[str]) -> np.ndarray:
    what, method = f"The {array.kind.role} array of {where}", array.kind.compression
    if method not in (None, "zlib"):  # the decoders of Numpress abort the process on damaged data
        raise InputError(f"{what} uses {method}, which is not supported. Convert it with zlib or no compression.")
    if not array.kind.dtypes:
        raise InputError(f"{what} has no number type, such as '64-bit float'. Export the file again.")
    decoder.compression_type_map = {"zlib": lambda data: inflate(data, 8 * (array.length or MAX_CHANNELS))}
    body = bytes(element).replace(b"\0", b"").partition(b">")[2]  # base64 is ASCII, in wide encodings too
    try:
        content = decoder.decode_data_array(ElementTree.fromstring(b"<b>%b</b>" % body).text or "", method, np.uint8)
    except (ValueError, TypeError, ElementTree.ParseError):
        raise InputError(
            f"{what} is damaged, or decompresses to more than is declared. Export the file again."
        ) from None

    stated = np.dtype(array.kind.dtypes[0])
    width = len(content) / array.length if array.length else stated.itemsize
    dtype = number_type(array.kind, width if width in (4, 8) else stated.itemsize, content[:PROBE_BYTES].tobytes())
    if dtype is None or len(content) % dtype.itemsize:
        raise InputError(
            f"{what} has {len(content):,} bytes, which are not whole numbers of {stated.name}. Export it again."
        )
    if dtype != stated:
        notes.append(f"Some {array.kind.role} arrays are declared as {stated.name}, but their bytes show {dtype.name}.")
    return content.view(dtype)
