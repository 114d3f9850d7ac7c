"""Many pieces of one file, in few requests."""

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.fs.copies import local_copy
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS, retry

MAX_GAP_BYTES = 2**20
MAX_REQUEST_BYTES = 16 * 2**20
BATCH_BYTES = 32 * 2**20


def batches(sizes: np.ndarray) -> list[np.ndarray]:
    """The rows of `sizes` in runs that can be held in memory together."""
    batch = np.cumsum(sizes) // BATCH_BYTES
    return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(batch)) + 1)


def content_size(file: Location) -> int:
    """How many bytes `read_ranges` can read."""
    size = None if file.is_gzipped else file.fs.info(file.path).get("size")
    if size is not None:
        return size
    if copy := local_copy(file):
        return copy.size()
    raise InputError(f"The server does not give the size of {file}. Download the file first.")


def read_ranges(file: Location, offsets: np.ndarray, sizes: np.ndarray) -> list[memoryview]:
    """The bytes at each offset. No file position is kept, so any number of threads and workers may call this."""
    starts = offsets.tolist()
    ends = (offsets + sizes).tolist()
    spans: list[list[int]] = []
    span_of = [0] * len(starts)
    for piece in np.argsort(offsets, kind="stable").tolist():
        start = starts[piece]
        end = ends[piece]
        # Reading through a gap saves a request, and at most triples the bytes.
        near = spans and start - spans[-1][1] <= min(MAX_GAP_BYTES, 2 * (end - start))
        if near and (end - spans[-1][0] <= MAX_REQUEST_BYTES or end <= spans[-1][1]):
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end])
        span_of[piece] = len(spans) - 1
    with file.hiding_credentials():
        replies = retry(lambda: _fetch(file, spans), 0 if file.is_local else FIRST_CONTACT_SECONDS)
    contents = [_checked(file, memoryview(reply), *span) for reply, span in zip(replies, spans, strict=True)]
    return [
        contents[span][start - spans[span][0] : end - spans[span][0]]
        for span, start, end in zip(span_of, starts, ends, strict=True)
    ]


def _fetch(file: Location, spans: list[list[int]]) -> list[bytes]:
    if copy := local_copy(file):
        return [copy.read(start, end) for start, end in spans]
    if file.fs.async_impl:
        replies = file.fs.cat_ranges([file.path] * len(spans), [s[0] for s in spans], [s[1] for s in spans])
        if failure := next((reply for reply in replies if isinstance(reply, BaseException)), None):
            raise failure
        return replies
    replies = []
    with file.fs.open(file.path, "rb", cache_type="none") as stream:
        for start, end in spans:
            stream.seek(start)
            replies.append(stream.read(end - start))
    return replies


def _checked(file: Location, reply: memoryview, start: int, end: int) -> memoryview:
    if len(reply) > end - start:  # a proxy may ignore the range, and send the whole file
        reply = memoryview(bytes(reply[start:end]))
    if len(reply) < end - start:
        raise InputError(f"{file} is truncated: it ends before byte {end:,}. Copy it again from the original.")
    return reply
