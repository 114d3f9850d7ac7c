"""MS-Numpress (Teleman et al. 2014, Mol Cell Proteomics 13, 1537).

The library's Python binding is not used, since it aborts the whole process on damaged data.
"""

import numpy as np


def decode(content: bytes | memoryview, method: str) -> np.ndarray | None:
    """The values packed by the method "linear", "pic" or "slof", or None if they are damaged."""
    if method == "pic":
        counts = _integers(content)
        return None if counts is None else counts.astype(np.float64)
    if len(content) <= 8:
        return np.empty(0) if len(content) in (0, 8) else None
    scale = np.frombuffer(content, ">f8", 1)[0]
    if not 0 <= scale < np.inf:
        return None
    values = _logarithms(content[8:], scale) if method == "slof" else _extrapolated(content[8:], scale)
    return values if values is None or np.isfinite(values).all() else None


def _logarithms(content: bytes | memoryview, scale: float) -> np.ndarray | None:
    if len(content) % 2:
        return None
    with np.errstate(all="ignore"):
        return np.expm1(np.frombuffer(content, "<u2") / scale)


def _extrapolated(content: bytes | memoryview, scale: float) -> np.ndarray | None:
    """Two values are stored whole, and each other as its miss of the line through the two before it."""
    if len(content) < 8 and len(content) != 4:
        return None
    start = np.frombuffer(content[:8], "<u4").astype(np.int64)
    misses = _integers(content[8:])
    if misses is None:
        return None
    steps = np.cumsum(np.r_[np.diff(start), misses.view(np.int32)])
    with np.errstate(all="ignore"):
        return np.cumsum(np.r_[start[0], steps]) / scale


def _integers(content: bytes | memoryview) -> np.ndarray | None:
    """32-bit numbers in half bytes: a count of leading 0s (or 8 + that of Fs), then the rest, lowest first."""
    packed = np.frombuffer(content, np.uint8)
    halves = np.column_stack([packed >> 4, packed & 15]).ravel()
    digits = np.where(halves > 8, 16 - halves, 8 - halves).astype(np.uint8)
    strides = (digits + 1).tobytes()
    padded = len(halves) > 0 and halves[-1] == 0
    last = len(halves) - padded
    heads = []
    at = 0
    while at < last:
        heads.append(at)
        at += strides[at]
    if at > len(halves):
        return None

    starts = np.array(heads, np.intp)
    filler = np.where(halves[starts] > 8, 15, 0)
    lengths = digits[starts]
    values = np.zeros(len(starts), np.uint32)
    for place in range(8):
        digit = np.where(place < lengths, halves.take(starts + 1 + place, mode="clip"), filler)
        values |= digit.astype(np.uint32) << (4 * place)
    return values
