"""Sizes well above real data, past which a file is refused before it can exhaust memory."""

import math
import zlib

from daskdeconv.errors import InputError

MAX_CHANNELS = 32_000_000
MAX_PIXELS = 100_000_000
MAX_CUBE_BYTES = 32 * 10**12
MAX_TEXT_BYTES = 512 * 2**20
MAX_LINE_CHARACTERS = 2**20
# Text takes up to 20 times its size in memory, so what no spectrum needs is rationed by its distinct lines.
SPARE_LINES = 1_100_000  # a spreadsheet may save all of its empty rows
REPEATS_PER_LINE = 3
SPARE_CHARACTERS = 8 * 2**20
CHARACTERS_PER_LINE = 300
MAX_CHUNK_BYTES = 16 * 2**30
MAX_TAG_BYTES = 16 * 2**20
MAX_PARAMETER_BYTES = 4 * 2**20
MAX_XML_DEPTH = 100
MAX_ELEMENTS_IN_A_ROW = 500_000  # of XML, with no spectrum among them
MAX_EMPTY_SCANS_IN_A_ROW = 200_000
CHARACTERS_PER_TAG = 300  # on average, beyond a few tags of MAX_TAG_BYTES
# A grid of more than SMALL_GRID pixels needs a spectrum in one pixel out of MAX_SPARSITY.
SMALL_GRID = 4_000_000
MAX_SPARSITY = 10_000


def check_channels(count: float, what: object) -> None:
    if count > MAX_CHANNELS:
        raise InputError(
            f"{what} would have {count:,.0f} channels, and the limit is {MAX_CHANNELS:,}. "
            "The file may be damaged; if it is not, export a narrower m/z range."
        )


def check_text(lines: int, distinct: int, characters: int, what: object) -> None:
    """Refuse text, from as much as has been read of it, that would cost far more than any spectrum does."""
    check_channels(lines, what)
    if lines - distinct > (limit := SPARE_LINES + REPEATS_PER_LINE * distinct):
        raise InputError(
            f"{what} has more lines that are empty or repeat than the limit of {limit:,}. Check that it is a spectrum."
        )
    if characters > SPARE_CHARACTERS + CHARACTERS_PER_LINE * distinct:
        raise InputError(
            f"{what} is large, and its lines are past the limit of {CHARACTERS_PER_LINE} characters on average, "
            "or repeat. Save only the columns of m/z and intensity."
        )


def check_grid(shape: tuple[int, ...], spectra: int, what: object) -> None:
    limit = min(MAX_PIXELS, max(SMALL_GRID, spectra * MAX_SPARSITY))
    if math.prod(shape) > limit:
        raise InputError(
            f"The coordinates in {what} span a grid of {' x '.join(f'{size:,}' for size in shape)} pixels, and the "
            f"limit for {spectra:,} spectra is {limit:,}. Check that they count pixels, or export each region alone."
        )


def check_cube(shape: tuple[int, ...], itemsize: int, what: object) -> None:
    if (size := math.prod(shape) * itemsize) > MAX_CUBE_BYTES:
        raise InputError(
            f"{what} would be a cube of {size / 1e12:,.0f} TB, and the limit is {MAX_CUBE_BYTES / 1e12:.0f} TB. "
            "Export a smaller region or m/z range."
        )


def inflate(data: bytes | memoryview, limit: int) -> bytes | None:
    """The content of a complete zlib stream, or None if it is damaged or holds more than `limit` bytes."""
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # a gzip header will do too
    try:
        content = stream.decompress(data, limit + 1)
    except zlib.error:
        return None
    return content if stream.eof and len(content) <= limit else None
