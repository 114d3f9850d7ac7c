"""A digest of a source's content, at a bounded cost, by which a resumed run notices a change."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import read_ranges
from daskdeconv.io.spectra import spread

WHOLE_BYTES = 128 * 2**20  # local files up to this total are hashed in full
PIECES = 32
PIECE_BYTES = 4096
_CHECKSUMS = ("ETag", "etag", "md5Hash", "crc32c")  # as object stores list them


def digest(*parts: object) -> str:
    """A digest of values whose `repr` is their content."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def content_digest(files: Mapping[Location, Mapping[str, Any]]) -> str:
    """A digest of files, given with their details from fsspec. Names and times play no part."""
    sizes = [int(details.get("size") or 0) for details in files.values()]
    total = hashlib.sha256(repr(sizes).encode())
    if sum(sizes) <= WHOLE_BYTES and all(file.is_local for file in files):
        for file in files:
            with file.fs.open(file.path, "rb") as stream:
                while piece := stream.read(2**20):
                    total.update(piece)
        return total.hexdigest()

    unchecked = []
    for (file, details), size in zip(files.items(), sizes, strict=True):
        checksum = next((details[name] for name in _CHECKSUMS if details.get(name)), None)
        if checksum and not file.path.startswith("http"):  # a web server makes its tag from the time
            total.update(str(checksum).encode())
        elif size:
            unchecked.append((file, size))
    chosen = [unchecked[i] for i in spread(len(unchecked), PIECES)]
    for file, size in chosen:
        count = PIECES // len(chosen)
        length = min(size, PIECE_BYTES, max(64, size // (16 * count)))
        offsets = np.linspace(0, size - length, count).astype(np.int64)
        total.update(b"".join(read_ranges(file, offsets, np.full(count, length))))
    return total.hexdigest()
