"""Many pieces of one file, in few requests."""

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location

MAX_GAP_BYTES = 2**20
MAX_REQUEST_BYTES = 16 * 2**20


def read_ranges(file: Location, offsets: np.ndarray, sizes: np.ndarray) -> list[memoryview]:
    """The bytes at each offset. No file position is kept, so any number of threads and workers may call this."""
    starts, ends = offsets.tolist(), (offsets + sizes).tolist()
    spans: list[list[int]] = []
    span_of = [0] * len(starts)
    for piece in np.argsort(offsets, kind="stable").tolist():
        start, end = starts[piece], ends[piece]
        # Reading through a gap saves a request, and at most triples the bytes.
        near = spans and start - spans[-1][1] <= min(MAX_GAP_BYTES, 2 * (end - start))
        if near and (end - spans[-1][0] <= MAX_REQUEST_BYTES or end <= spans[-1][1]):
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end])
        span_of[piece] = len(spans) - 1
    contents = _fetch(file, spans)
    return [
        contents[span][start - spans[span][0] : end - spans[span][0]]
        for span, start, end in zip(span_of, starts, ends, strict=True)
    ]


def _fetch(file: Location, spans: list[list[int]]) -> list[memoryview]:
    with file.hiding_credentials():
        if file.fs.async_impl:
            replies = file.fs.cat_ranges([file.path] * len(spans), [s[0] for s in spans], [s[1] for s in spans])
        else:
            with file.fs.open(file.path, "rb", cache_type="none") as stream:
                replies = [(stream.seek(start), stream.read(end - start))[1] for start, end in spans]
        if failure := next((reply for reply in replies if isinstance(reply, BaseException)), None):
            raise failure
    return [_checked(file, memoryview(reply), *span) for reply, span in zip(replies, spans, strict=True)]


def _checked(file: Location, reply: memoryview, start: int, end: int) -> memoryview:
    if len(reply) > end - start:  # a plain web server ignores the range, and sends the whole file
        reply = memoryview(bytes(reply[start:end]))
    if len(reply) < end - start:
        raise InputError(f"{file} is truncated: it ends before byte {end:,}. Copy it again from the original.")
    return reply
