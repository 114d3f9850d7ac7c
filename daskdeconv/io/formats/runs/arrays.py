"""The index of a run, and its arrays: base64 text that any worker can fetch by range and decode."""

import binascii
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats.psi import numpress
from daskdeconv.io.formats.psi.scans import ScanKind, summed_over_mobility
from daskdeconv.io.formats.psi.vocabulary import PROBE_BYTES, Declared, number_type
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import batches, read_ranges
from daskdeconv.io.limits import MAX_CHANNELS, inflate
from daskdeconv.io.spectra import Notes, RawSpectrum

MAX_ELEMENT_BYTES = 18 * MAX_CHANNELS


class Array(NamedTuple):
    start: int  # of its element, in bytes
    stop: int
    length: int  # as declared, or 0
    declared: Declared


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
    said = array.declared
    what = f"The {said.role} array of {where}"
    if said.compression not in (None, "zlib"):
        raise InputError(f"{what} uses {said.compression}, which is not supported. Convert it with zlib or none.")
    content = _from_base64(element)
    if content and said.compression:
        content = inflate(content, 8 * (array.length or MAX_CHANNELS) + 16)
    if content is None:
        raise InputError(f"{what} is damaged, or decompresses to more than is declared. Export the file again.")
    if not said.numpress:
        return _as_numbers(content, array, what)
    values = numpress.decode(content, said.numpress)
    if values is None or array.length not in (0, len(values)):
        raise InputError(f"{what} is damaged Numpress data. Export the file again.")
    return values, ()


def _from_base64(element: memoryview) -> bytes | None:
    body = bytes(element).replace(b"\0", b"").partition(b">")[2]  # base64 is ASCII, in wide encodings too
    try:
        text = ElementTree.fromstring(b"<b>%b</b>" % body).text or ""
        return binascii.a2b_base64("".join(text.split()), strict_mode=True)
    except (ValueError, ElementTree.ParseError):
        return None


def _as_numbers(content: bytes, array: Array, what: str) -> tuple[np.ndarray, Notes]:
    said = array.declared
    if not said.dtypes:
        raise InputError(f"{what} has no number type, such as '64-bit float'. Export the file again.")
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
