"""A digest of a source's content, at a bounded cost, by which a resumed run notices a change."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from daskdeconv.io.fs.contents import open_stored
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import content_size, read_ranges
from daskdeconv.numerics.sampling import sample_rows

WHOLE_BYTES = 128 * 2**20  # files up to this total are hashed in full, if they are at hand
WHOLE_REMOTE_BYTES = 2**20  # to fetch this much costs no more than the pieces do
PIECES = 32
PIECE_BYTES = 4096


def digest(*parts: object) -> str:
    """A digest of values whose `repr` is their content."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def content_digest(files: Mapping[Location, Mapping[str, Any]]) -> str:
    """A digest of files, given with their details from fsspec.

    Names and times play no part. Nor do ETags, which change with the parts of an upload and with its encryption.
    """
    sizes = {file: _size(file, details) for file, details in files.items()}
    total = hashlib.sha256(repr(list(sizes.values())).encode())
    to_fetch = [size for file, size in sizes.items() if not _is_at_hand(file)]
    if sum(sizes.values()) <= WHOLE_BYTES and sum(to_fetch) <= WHOLE_REMOTE_BYTES and len(to_fetch) <= PIECES:
        for file in files:
            for piece in _whole(file, sizes[file]):
                total.update(piece)
        return total.hexdigest()

    unchecked = []
    for file, details in files.items():
        if checksum := details.get("crc32c"):  # Google's, which is of the content
            total.update(str(checksum).encode())
        elif sizes[file]:
            unchecked.append(file)
    chosen = [unchecked[row] for row in sample_rows(len(unchecked), PIECES)]
    for file in chosen:
        size = content_size(file) if file.is_gzipped else sizes[file]
        total.update(_pieces(file, size, PIECES // len(chosen)))
    return total.hexdigest()


def _size(file: Location, details: Mapping[str, Any]) -> int:
    size = details.get("size")  # which a server that compresses does not give
    return content_size(file) if size is None else int(size)


def _is_at_hand(file: Location) -> bool:
    return file.is_local or bool(file.visit and file.url in file.visit.kept)


def _whole(file: Location, size: int) -> Iterator[bytes | memoryview]:
    if _is_at_hand(file) or file.is_gzipped:
        with open_stored(file) as stream:
            yield from iter(lambda: stream.read(2**20), b"")
    elif size:
        yield from read_ranges(file, np.array([0]), np.array([size]))  # which shares the copy from a plain server


def _pieces(file: Location, size: int, count: int) -> bytes:
    share = 16 if file.is_local else 64
    length = min(size, PIECE_BYTES, max(64, size // (share * count)))
    offsets = np.linspace(0, size - length, count).astype(np.int64)
    return b"".join(read_ranges(file, offsets, np.full(count, length)))
