"""Analyze 7.5 images: a header (.hdr), the m/z values (.t2m), and the spectra one after another (.img)."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.fingerprint import content_digest
from daskdeconv.io.formats.names import ANALYZE, partner
from daskdeconv.io.fs.contents import read_content
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import batches, content_size, read_ranges
from daskdeconv.io.limits import check_channels, check_grid
from daskdeconv.io.spectra import IndexedSource, Notes, RawAxis, RawSpectrum

HEADER_BYTES = 348
_HEADER_SIZES = (HEADER_BYTES, 384)  # the instruments' software writes a longer one
_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 512: "u2", 768: "u4"}


class _Header(NamedTuple):
    byte_order: str
    channels: int
    shape: tuple[int, int, int]  # z, y, x
    dtype: np.dtype


@dataclass(frozen=True, eq=False)
class AnalyzeSpectra:
    image: Location
    axis: Location
    dtype: np.dtype
    mz_dtype: np.dtype
    channels: int
    pixels: np.ndarray  # flat, in the file's order

    def __len__(self) -> int:
        return len(self.pixels)

    def __iter__(self) -> Iterator[RawSpectrum]:
        mz = self._mz()
        sizes = np.full(len(self), self.channels * self.dtype.itemsize)
        for rows in batches(sizes):
            for piece in read_ranges(self.image, self.pixels[rows] * sizes[rows], sizes[rows]):
                intensity = np.frombuffer(piece, self.dtype)
                yield RawSpectrum(mz, intensity, self._notes_on(intensity))

    def axes(self) -> Iterator[RawAxis]:
        return iter([RawAxis(self._mz())] * len(self))

    def take(self, rows: np.ndarray) -> "AnalyzeSpectra":
        return replace(self, pixels=self.pixels[rows])

    def name(self, row: int) -> str:
        return str(self.axis)

    def _mz(self) -> np.ndarray:
        [content] = read_ranges(self.axis, np.array([0]), np.array([self.channels * self.mz_dtype.itemsize]))
        return np.frombuffer(content, self.mz_dtype)

    def _notes_on(self, intensity: np.ndarray) -> Notes:
        if self.dtype.str[1:] == "i2" and intensity.min() < -(2**14):
            return (f"{self.image.name} has large negative values. They may be counts that overflowed 16 bits.",)
        return ()


def open_analyze(file: Location) -> IndexedSource:
    """Index `file`, which may be any of the three."""
    with file.reading():
        files = [partner(file, suffix) for suffix in (".hdr", ".t2m", ".img")]
        header = _read_header(files[0])
        details = {each: each.fs.info(each.path) for each in files}
        check_grid(header.shape, math.prod(header.shape), files[0])
        channels, mz_dtype = _channels(header, *files[1:])
        has_stale_end = _has_stale_end(files[1], mz_dtype, header.channels, channels)

    notes: Notes = ()
    if has_stale_end:
        channels = header.channels
        notes = (
            f"The m/z values in {files[1].name} start again after the {channels:,} channels that the header gives. "
            "The rest of it and of the image is taken as left over from an earlier, larger export, and is not read.",
        )
    elif header.channels != channels % 2**16:  # the header has only 16 bits for it
        notes = (f"The header gives {header.channels:,} channels. The other two files hold {channels:,}, as is read.",)
    sizes = dict(zip("zyx", header.shape, strict=True))
    pixels = np.arange(math.prod(header.shape))
    return IndexedSource(
        ANALYZE,
        AnalyzeSpectra(files[2], files[1], header.dtype, mz_dtype, channels, pixels),
        {dim: np.arange(1, size + 1) for dim, size in sizes.items() if dim != "z" or size > 1},
        pixels,
        np.result_type(np.float32, header.dtype),
        lambda: content_digest(details),
        shared_axis=True,
        attrs={"name": file.unzipped.stem},
        notes=notes,
    )


def _read_header(file: Location) -> _Header:
    content = read_content(file, HEADER_BYTES).ljust(4, b"\0")
    order = next((order for order in "<>" if struct.unpack_from(f"{order}i", content)[0] in _HEADER_SIZES), None)
    if order is None or len(content) < HEADER_BYTES:
        raise InputError(f"{file} is not an Analyze 7.5 header, or is truncated. Copy or export it again.")
    rank, channels, x, y, z = struct.unpack_from(f"{order}5H", content, 40)
    [code] = struct.unpack_from(f"{order}h", content, 70)
    if code not in _TYPES:
        raise InputError(f"{file} gives the number type {code}, which is not one of intensities. Export it again.")
    if not (x and y):
        raise InputError(f"{file} gives an image of {x} x {y} pixels, so it is empty. Export it again.")
    depth = max(z, 1) if rank > 3 else 1
    return _Header(order, channels, (depth, y, x), np.dtype(order + _TYPES[code]))


def _has_stale_end(axis: Location, dtype: np.dtype, stated: int, held: int) -> bool:
    """Whether the files were written over longer ones without being cut, which the axis shows by falling back."""
    if not 2 <= stated < held:
        return False
    [content] = read_ranges(axis, np.array([0]), np.array([(stated + 1) * dtype.itemsize]))
    mz = np.frombuffer(content, dtype)
    return bool((mz[1:-1] > mz[:-2]).all() and mz[-1] <= mz[-2])


def _channels(header: _Header, axis: Location, image: Location) -> tuple[int, np.dtype]:
    """The number of channels and the type of their m/z, on which the sizes of the two files must agree."""
    axis_bytes = content_size(axis)
    image_bytes = content_size(image)
    channel_bytes = math.prod(header.shape) * header.dtype.itemsize
    # An image that is cut in half must not pass for one whose m/z have 64 bits.
    widths = (4, 8) if header.channels == axis_bytes // 8 % 2**16 else (4,)
    for width in widths:
        if axis_bytes and axis_bytes % width == 0 and image_bytes == axis_bytes // width * channel_bytes:
            check_channels(axis_bytes // width, axis)
            return axis_bytes // width, np.dtype(f"{header.byte_order}f{width}")
    raise InputError(
        f"{image} has {image_bytes:,} bytes, but {math.prod(header.shape):,} pixels with the {axis_bytes // 4:,} "
        f"channels of {axis.name} need {axis_bytes // 4 * channel_bytes:,}. One is truncated, or they do not belong "
        "together: copy them again."
    )
