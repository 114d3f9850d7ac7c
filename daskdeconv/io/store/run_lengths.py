"""Zstandard frames for chunks that are nearly empty, written without ever expanding the chunks.

A compressor must read every zero, which on a long axis takes longer than the fit. The format (RFC 8878) has blocks that
repeat one byte, and blocks that hold bytes as they are. A frame of only those is read by any decoder.
With 500 peaks in 600,000 channels, this takes a seventh of the time of the compressor.
"""

import struct
from itertools import pairwise

import numpy as np

_FRAME_HEADER = struct.Struct("<IBI")
_MAGIC = 0xFD2FB528
_SINGLE_SEGMENT_OF_KNOWN_SIZE = 0xA0
_LARGEST_BLOCK = 2**17  # bytes
_BLOCK_HEADER = 3  # bytes: the size, above two bits for the kind and one for the last block
_REPEATED = 0b010
_LAST = 0b001
_NAN_BYTE = 0xFF  # a float of only these is a quiet NaN


def frames_of_runs(
    places: np.ndarray, values: np.ndarray, nan_rows: np.ndarray, width: int, chunks: int
) -> list[bytes]:
    """A frame for each of `chunks` of little-endian floats, in rows of `width`.

    They hold `values` at some `places`, which count through all chunks in turn, NaN in `nan_rows`, and else zero.
    """
    itemsize = values.itemsize
    size = len(nan_rows) * width
    changes = width * (1 + np.flatnonzero(np.diff(nan_rows)))
    in_every_chunk = np.concatenate([np.arange(0, size, _LARGEST_BLOCK // itemsize), changes])
    edges = size * np.arange(chunks + 1)
    cuts = np.sort(np.concatenate([np.add.outer(edges[:-1], in_every_chunk).ravel(), places, places + 1, edges[-1:]]))
    lengths = np.diff(cuts)
    starts = cuts[:-1][lengths > 0]
    literal = np.searchsorted(starts, places)
    first_blocks = np.searchsorted(starts, edges)

    headers = (lengths[lengths > 0] * itemsize << 3 | _REPEATED).astype("<u4")
    headers[literal] ^= _REPEATED
    headers[first_blocks[1:] - 1] |= _LAST
    block_bytes = np.full(len(starts), _BLOCK_HEADER + 1)
    block_bytes[literal] = _BLOCK_HEADER + itemsize
    offsets = np.concatenate([[0], block_bytes.cumsum()])

    content = np.empty(offsets[-1], np.uint8)
    _put(content, offsets[:-1], headers)  # whose fourth byte gives way to the block's content
    content[offsets[:-1] + _BLOCK_HEADER] = _NAN_BYTE * nan_rows[starts % size // width] if nan_rows.any() else 0
    _put(content, offsets[literal] + _BLOCK_HEADER, values)
    frame_header = _FRAME_HEADER.pack(_MAGIC, _SINGLE_SEGMENT_OF_KNOWN_SIZE, size * itemsize)
    return [frame_header + content[start:stop].tobytes() for start, stop in pairwise(offsets[first_blocks])]


def _put(content: np.ndarray, offsets: np.ndarray, numbers: np.ndarray) -> None:
    """Write the bytes of each number at its offset."""
    for byte, column in enumerate(numbers.view(np.uint8).reshape(-1, numbers.itemsize).T):
        content[offsets + byte] = column
