"""The ways in which imzML and mzML pack an array: a rearrangement of its numbers, and then a compression."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from daskdeconv.io.formats.psi import numpress
from daskdeconv.io.limits import inflate

NUMPRESS = ("linear", "pic", "slof")
PREDICTIONS = ("delta prediction", "linear prediction")
CODECS = (None, "zlib", "zstd")


class Packing(NamedTuple):
    codec: str | None = None  # one of CODECS, or the name of a method that is not known
    scheme: str | None = None  # one of NUMPRESS or PREDICTIONS, "shuffle" or "dictionary"

    @property
    def name(self) -> str:
        return "Numpress" if self.scheme in NUMPRESS else str(self.codec)


# Truncation only clears the low bits of each value, so there is nothing to undo.
_BY_ACCESSION = {
    "MS:1000576": Packing(),
    "MS:1000574": Packing("zlib"),
    "MS:1002312": Packing(None, "linear"),
    "MS:1002313": Packing(None, "pic"),
    "MS:1002314": Packing(None, "slof"),
    "MS:1002746": Packing("zlib", "linear"),
    "MS:1002747": Packing("zlib", "pic"),
    "MS:1002748": Packing("zlib", "slof"),
    "MS:1003088": Packing("zlib"),
    "MS:1003089": Packing("zlib", "delta prediction"),
    "MS:1003090": Packing("zlib", "linear prediction"),
    "MS:1003780": Packing("zstd"),
    "MS:1003781": Packing("zstd", "shuffle"),
    "MS:1003782": Packing("zstd", "dictionary"),
    "MS:1003783": Packing("zstd", "linear"),
    "MS:1003784": Packing("zstd", "pic"),
    "MS:1003785": Packing("zstd", "slof"),
}
_BY_NAME = {
    "no compression": Packing(),
    "zlib compression": Packing("zlib"),
    "truncation and zlib compression": Packing("zlib"),
    "truncation, delta prediction and zlib compression": Packing("zlib", "delta prediction"),
    "truncation, linear prediction and zlib compression": Packing("zlib", "linear prediction"),
    "zstd compression": Packing("zstd"),
}
_METHOD = re.compile("compression|prediction|encoding")
_MOST_BYTES: dict[str | None, int] = {"linear": 5, "pic": 5, "slof": 2, "dictionary": 12}  # for a value, if not 8


def packing_of(names: Mapping[str, str]) -> Packing:
    """What the terms of an array say together. `names` are in lower case, by accession."""
    said = []
    for accession, name in names.items():
        said += [table[key] for table, key in ((_BY_ACCESSION, accession), (_BY_NAME, name)) if key in table]
        if _METHOD.search(name) and accession not in _BY_ACCESSION and name not in _BY_NAME:
            return Packing(name)
    codec = next((each.codec for each in said if each.codec), None)
    return Packing(codec, next((each.scheme for each in said if each.scheme), None))


def decompressed(stored: bytes | memoryview, packing: Packing, most: int) -> bytes | memoryview | None:
    """The bytes of up to `most` values, or None if they are damaged or too many."""
    if packing.codec is None:
        return stored
    limit = _MOST_BYTES.get(packing.scheme, 8) * most + 16
    if packing.codec == "zlib":
        return inflate(stored, limit)
    import pyarrow as pa  # numcodecs would allocate whatever size the data claim

    try:
        with pa.CompressedInputStream(pa.BufferReader(stored), "zstd") as stream:
            content = stream.read(limit + 1)
    except OSError:
        return None
    return content if len(content) <= limit else None


def restored(content: bytes | memoryview, scheme: str | None, dtype: np.dtype, most: int) -> np.ndarray | None:
    """The values in decompressed bytes, or None if they are damaged or more than `most`."""
    if scheme in NUMPRESS:
        return numpress.decode(content, scheme, most)
    try:
        if scheme == "dictionary":
            return _looked_up(content, dtype, most)
        values = _unshuffled(content, dtype) if scheme == "shuffle" else np.frombuffer(content, dtype)
    except (ValueError, IndexError):
        return None
    if len(values) > most:
        return None
    if scheme in PREDICTIONS and len(values) > 2:
        with np.errstate(all="ignore"):
            return np.fromiter(_predicted(values, linear=scheme == "linear prediction"), dtype, len(values))
    return values


def _unshuffled(content: bytes | memoryview, dtype: np.dtype) -> np.ndarray:
    """The first bytes of all values are stored together, then the second, and so on."""
    return np.frombuffer(content, np.uint8).reshape(dtype.itemsize, -1).T.ravel().view(dtype)


def _looked_up(content: bytes | memoryview, dtype: np.dtype, most: int) -> np.ndarray | None:
    """Where the indices start and a count, in 8 bytes each. Then the distinct values and the indices, both shuffled."""
    start = int(np.frombuffer(content, "<u8", 1)[0])
    distinct = _unshuffled(content[16:start], dtype)
    indices = content[start:]
    width = len(indices) / most
    index = np.dtype(f"<u{width:.0f}") if width in (1, 2, 4) else np.min_scalar_type(len(distinct))
    return distinct[_unshuffled(indices, index)] if width <= index.itemsize else None


def _predicted(stored: np.ndarray, *, linear: bool) -> Iterator[np.generic]:
    """Two values are stored whole, and each other as its miss of a prediction, plus one of those two.

    Writers allow for the rounding of exactly these steps. Cumulative sums would let it grow along the axis.
    """
    first, second = before, last = stored[:2]
    yield first
    yield second
    for miss in stored[2:]:
        value = miss + (last + last) - before - second if linear else miss + last - first
        yield value
        before = last
        last = value
