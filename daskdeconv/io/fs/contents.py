"""The content of a file: gunzipped if need be, and fetched no more often than it must be."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location

SMALL_FILE_BYTES = 16 * 2**20
PIECE_BYTES = 2**20
_GZIP_MAGIC = b"\x1f\x8b"


class _Raw(io.RawIOBase):
    """Lets any stream be buffered, so that one can peek into it and no read comes back short."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        piece = self._stream.read(len(buffer))
        buffer[: len(piece)] = piece
        return len(piece)


@contextmanager
def open_stored(file: Location) -> Iterator[IO[bytes]]:
    """The bytes as they are stored, to be read once from start to end."""
    kept = file.visit.kept.get(file.url) if file.visit else None
    with file.open_stream() if kept is None else io.BytesIO(kept) as stream:
        yield stream


@contextmanager
def open_content(file: Location) -> Iterator[IO[bytes]]:
    """The content, to be read once from start to end."""
    with open_stored(file) as stored:
        stream = io.BufferedReader(_Raw(stored))
        # A browser or a web client may have unpacked the file, and kept its name.
        if not (file.is_gzipped and stream.peek(2).startswith(_GZIP_MAGIC)):
            yield stream
            return
        try:
            with gzip.GzipFile(fileobj=stream) as unpacked:
                yield unpacked  # type: ignore[misc]
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{file} is truncated or damaged gzip data ({error}). Copy it again.") from None


def content_pieces(file: Location, limit: int) -> Iterator[bytes]:
    """Up to `limit` bytes from the start. A small file is kept, since opening a source looks at it several times."""
    visit = file.visit
    if visit and visit.room > 0 and file.url not in visit.kept:
        stored = file.read_start(SMALL_FILE_BYTES + 1)
        if len(stored) <= SMALL_FILE_BYTES:
            visit.keep(file.url, stored)
    with open_content(file) as stream:
        while limit > 0 and (piece := stream.read(min(limit, PIECE_BYTES))):
            yield piece
            limit -= len(piece)


def read_content(file: Location, limit: int) -> bytes:
    return b"".join(content_pieces(file, limit))
