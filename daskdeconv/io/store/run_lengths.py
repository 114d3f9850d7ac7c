"""A Zstandard frame for a chunk that is nearly empty, written without ever expanding the chunk.

A compressor must read every zero, which on a long axis takes longer than the fit. The format (RFC 8878) has blocks that
repeat one byte, and blocks that hold bytes as they are. A frame of only those is read by any decoder.
"""

import struct

import numpy as np

_FRAME_HEADER = struct.Struct("<IBI")
_MAGIC = 0xFD2FB528
_SINGLE_SEGMENT_OF_KNOWN_SIZE = 0xA0
_LARGEST_BLOCK = 2**17  # bytes
_BLOCK_HEADER = 3  # bytes: the size, above two bits for the kind and one for the last block
_REPEATED = 0b010
_LAST = 0b001
_NAN_BYTE = 0xFF  # a float of only these is a quiet NaN


def frame_of_runs(places: np.ndarray, values: np.ndarray, nan_rows: np.ndarray, width: int) -> bytes:
    """Of little-endian floats in rows of `width`: `values` at some flat `places`, NaN in `nan_rows`, and else zero."""
    itemsize = values.itemsize
    size = len(nan_rows) * width
    changes = width * (1 + np.flatnonzero(np.diff(nan_rows)))
    cuts = np.sort(
        np.concatenate([np.arange(0, size, _LARGEST_BLOCK // itemsize), changes, places, places + 1, [size]])
    )
    lengths = np.diff(cuts)
    starts = cuts[:-1][lengths > 0]
    literal = np.searchsorted(starts, places)

    headers = (lengths[lengths > 0] * itemsize << 3 | _REPEATED).astype("<u4")
    headers[literal] ^= _REPEATED
    headers[-1] |= _LAST
    blocks = np.empty((len(starts), _BLOCK_HEADER + itemsize), np.uint8)
    blocks[:, :_BLOCK_HEADER] = headers.view(np.uint8).reshape(-1, 4)[:, :_BLOCK_HEADER]
    blocks[:, _BLOCK_HEADER] = _NAN_BYTE * nan_rows[starts // width]
    blocks[literal, _BLOCK_HEADER:] = values.view(np.uint8).reshape(-1, itemsize)
    used = np.zeros(blocks.shape, bool)
    used[:, : _BLOCK_HEADER + 1] = True
    used[literal] = True
    return _FRAME_HEADER.pack(_MAGIC, _SINGLE_SEGMENT_OF_KNOWN_SIZE, size * itemsize) + blocks[used].tobytes()
