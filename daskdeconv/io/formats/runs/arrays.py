"""The index of a run, and its arrays: base64 text that any worker can fetch by range and decode."""

import binascii
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats.psi.packing import CODECS, NUMPRESS, decompressed, restored
from daskdeconv.io.formats.psi.scans import ScanKind, summed_over_mobility
from daskdeconv.io.formats.psi.vocabulary import PROBE_BYTES, Declared, number_type
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import batches, read_ranges
from daskdeconv.io.limits import MAX_CHANNELS
from daskdeconv.io.spectra import Notes, RawSpectrum

_BYTES_PER_VALUE = 12  # of base64, with line ends
_SPARE_BYTES = 32 * 2**20  # for wide characters, and lengths that are wrong or missing


class Array(NamedTuple):
    start: int  # of its element, in bytes
    stop: int
    length: int  # as declared, or 0
    declared: Declared

    @property
    def most_bytes(self) -> int:
        """The limit on the size of its element."""
        return _BYTES_PER_VALUE * self.length + _SPARE_BYTES


class Scan(NamedTuple):
    id: str
    kind: ScanKind
    arrays: tuple[Array, ...]  # m/z and intensity, one array of their pairs, or none if the scan is empty
    has_mobility_array: bool = False
    frame: str | None = None  # shared by the scans that are mobility bins of one spectrum


class RunIndex(NamedTuple):
    scans: list[Scan]
    metadata: dict[str, tuple[dict[str, Any], Notes]]  # by the id of the instrument's configuration


def read_scans(file: Location, scans: Sequence[Scan]) -> Iterator[RawSpectrum]:
    """The spectra of scans that are not empty."""
    spans = np.array([[(array.start, array.stop) for array in scan.arrays] for scan in scans])
    sizes = np.diff(spans)[..., 0]
    for rows in batches(sizes.sum(axis=1)):
        elements = iter(read_ranges(file, spans[rows, :, 0].ravel(), sizes[rows].ravel()))
        for row in rows:
            scan = scans[row]
            where = f"the spectrum {scan.id!r} in {file}"
            decoded = [_decode(next(elements), array, where) for array in scan.arrays]
            yield _spectrum(scan, [values for values, _ in decoded], sum((notes for _, notes in decoded), ()), where)


def _spectrum(scan: Scan, arrays: list[np.ndarray], notes: Notes, where: str) -> RawSpectrum:
    mz, intensity = arrays if len(arrays) == 2 else (arrays[0][::2], arrays[0][1::2])
    if len(mz) != len(intensity) or not len(mz):
        raise InputError(
            f"There are {len(mz):,} m/z values and {len(intensity):,} intensities in {where}. Export it again."
        )
    if scan.has_mobility_array:
        mz, intensity = summed_over_mobility(mz, intensity)
    return RawSpectrum(mz, intensity, notes)


def _decode(element: memoryview, array: Array, where: str) -> tuple[np.ndarray, Notes]:
    role, dtypes, packing = array.declared
    what = f"The {role} array of {where}"
    if packing.codec not in CODECS:
        raise InputError(f"{what} uses {packing.codec}, which is not supported. Convert it with zlib or none.")
    if not dtypes and packing.scheme not in NUMPRESS:
        raise InputError(f"{what} has no number type, such as '64-bit float'. Export the file again.")
    most = array.length or MAX_CHANNELS
    stored = _from_base64(element)
    content = decompressed(stored, packing, most) if stored else stored
    if content is None:
        raise InputError(f"{what} is damaged, or decompresses to more than is declared. Export the file again.")
    if not packing.scheme:
        return _as_numbers(bytes(content), array, what)
    values = restored(content, packing.scheme, np.dtype(dtypes[0] if dtypes else float), most)
    if values is None or array.length not in (0, len(values)):
        raise InputError(
            f"{what} is damaged {packing.name} data, or holds more or fewer values than are declared. "
            "Export the file again."
        )
    return values, ()


def _from_base64(element: memoryview) -> bytes | None:
    if tag := re.match(b"[^>]*>", element):
        with suppress(ValueError):  # the usual case, which needs no copy
            return binascii.a2b_base64(element[tag.end() :], strict_mode=True)
    body = bytes(element).replace(b"\0", b"").partition(b">")[2]  # base64 is ASCII, in wide encodings too
    try:
        if b"<" in body or b"&" in body:
            body = (ElementTree.fromstring(b"<b>%b</b>" % body).text or "").encode()
        return binascii.a2b_base64(body.translate(None, b" \t\r\n"), strict_mode=True)
    except (ValueError, ElementTree.ParseError):
        return None


def _as_numbers(content: bytes, array: Array, what: str) -> tuple[np.ndarray, Notes]:
    said = array.declared
    stated = np.dtype(said.dtypes[0])
    width = len(content) / array.length if array.length else stated.itemsize
    width = width if width in (4, 8) else stated.itemsize
    if stated.byteorder == ">":  # mzXML, which has only floats
        dtype: np.dtype | None = np.dtype(f">f{int(width)}")
    else:
        dtype = number_type(said, width, content[:PROBE_BYTES])
    if dtype is None or len(content) % dtype.itemsize:
        raise InputError(
            f"{what} has {len(content):,} bytes, which are not whole numbers of {stated.name}. Export it again."
        )
    values = np.frombuffer(content, dtype)
    notes: Notes = ()
    if dtype != stated:
        notes += (f"Some {said.role} arrays are declared as {stated.name}, but their bytes show {dtype.name}.",)
    if array.length not in (0, len(values)):
        notes += (f"Some {said.role} arrays do not have the length that is declared. They are read as they are.",)
    return values, notes
