"""MS-Numpress (Teleman et al. 2014, Mol Cell Proteomics 13, 1537).

The library's Python binding is not used, since it aborts the whole process on damaged data.
"""

import numpy as np

_PIECE_BYTES = 2**16
# By the first half byte of a number.
_DIGITS = np.array([8, 7, 6, 5, 4, 3, 2, 1, 0, 7, 6, 5, 4, 3, 2, 1], np.uint8)
_STORED_BITS = (16 ** _DIGITS.astype(np.int64) - 1).astype(np.uint32)
_LEADING_BITS = np.where(np.arange(16) > 8, ~_STORED_BITS, 0)


def decode(content: bytes | memoryview, method: str, most: int) -> np.ndarray | None:
    """The values packed by the method "linear", "pic" or "slof", or None if they are damaged or more than `most`."""
    if method == "pic":
        counts = _integers(content, most)
        return None if counts is None else counts.astype(np.float64)
    if len(content) <= 8:
        return np.empty(0) if len(content) in (0, 8) else None
    scale = np.frombuffer(content, ">f8", 1)[0]
    if not 0 <= scale < np.inf:
        return None
    unpack = _logarithms if method == "slof" else _extrapolated
    values = unpack(memoryview(content)[8:], scale, most)
    return values if values is None or np.isfinite(values).all() else None


def _logarithms(content: memoryview, scale: float, most: int) -> np.ndarray | None:
    if len(content) % 2 or len(content) > 2 * most:
        return None
    with np.errstate(all="ignore"):
        return np.expm1(np.frombuffer(content, "<u2") / scale)


def _extrapolated(content: memoryview, scale: float, most: int) -> np.ndarray | None:
    """Two values are stored whole, and each other as its miss of the line through the two before it."""
    if len(content) < 8 and len(content) != 4:
        return None
    start = np.frombuffer(content[:8], "<u4").astype(np.int64)
    misses = _integers(content[8:], most - len(start))
    if misses is None or len(start) > most:
        return None
    steps = np.cumsum(np.r_[np.diff(start), misses.view(np.int32)])
    with np.errstate(all="ignore"):
        return np.cumsum(np.r_[start[0], steps]) / scale


def _integers(content: bytes | memoryview, most: int) -> np.ndarray | None:
    """32-bit numbers in half bytes: a count of leading 0s (or 8 + that of Fs), then the rest, lowest first."""
    packed = np.frombuffer(content, np.uint8)
    end = 2 * len(packed)
    last = end - (end > 0 and packed[-1] % 16 == 0)  # a last half of 0 is padding
    pieces = [np.empty(0, np.uint32)]
    at = 0
    while at < last:
        first = at // 2
        stop = min(last - 2 * first, 2 * _PIECE_BYTES)
        values, reached = _in_piece(packed[first : first + _PIECE_BYTES + 4], at % 2, stop)
        at = 2 * first + reached
        most -= len(values)
        if most < 0 or at > end:
            return None
        pieces.append(values)
    return np.concatenate(pieces)


def _in_piece(packed: np.ndarray, at: int, stop: int) -> tuple[np.ndarray, int]:
    """The numbers that start from the half byte `at` and before `stop`, and where the next one starts."""
    halves = np.column_stack([packed >> 4, packed & 15]).ravel()
    strides = (_DIGITS[halves] + 1).tobytes()
    heads = []
    while at < stop:
        heads.append(at)
        at += strides[at]
    starts = np.array(heads, np.intp)

    # With the halves of each byte swapped, the digits of a number are in the order of a little-endian integer.
    swapped = np.concatenate([packed >> 4 | packed << 4, np.zeros(8, np.uint8)])
    windows = np.ndarray(len(packed) + 1, "<i8", swapped, strides=(1,))
    digits = (windows[(starts + 1) >> 1] >> 4 * ((starts + 1) & 1)).astype(np.uint32)
    counts = halves[starts]
    return digits & _STORED_BITS[counts] | _LEADING_BITS[counts], at
