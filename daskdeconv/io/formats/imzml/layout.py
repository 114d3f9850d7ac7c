"""How the arrays really lie in the binary file, where the evidence and the header disagree."""

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats.imzml.binary import Encoding
from daskdeconv.io.formats.psi.packing import CODECS, NUMPRESS, Packing
from daskdeconv.io.formats.psi.vocabulary import PROBE_BYTES, WIDTHS, Declared, number_type
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import read_ranges
from daskdeconv.io.limits import inflate
from daskdeconv.io.spectra import Notes


def settle_layout(
    file: Location, file_size: int, mz: np.ndarray, intensity: np.ndarray, kinds: list[Declared]
) -> tuple[dict[int, Encoding], Notes]:
    """The true encoding of each kind of array. Offsets and sizes are mended in place, and checked against the file."""
    notes: Notes = ()
    if any([_unwrap_offsets(column, file_size) for column in (mz, intensity)]):  # noqa: C419 (mend both)
        notes += ("The offsets overflowed 32 bits when the file was written, and were counted on past that.",)
    starts = np.unique(np.concatenate([mz["offset"], intensity["offset"]]))
    if starts[0] < 0:
        raise InputError(f"The index puts an array at the negative offset {starts[0]} in {file}. Export it again.")
    if starts[-1] >= file_size:
        raise _truncated(file, file_size, int(starts[-1]) + 1)

    encodings = {}
    for column in (mz, intensity):
        room = np.append(starts, file_size)[np.searchsorted(starts, column["offset"], side="right")] - column["offset"]
        for kind in np.unique(column["kind"]).tolist():
            rows = column["kind"] == kind
            arrays = column[rows]
            encoding, doubts = _encoding(file, file_size, arrays, room[rows], kinds[kind])
            encodings[kind] = encoding
            notes += doubts
            if any(encoding.packing):
                column["size"][rows] = np.where(arrays["size"] > 0, arrays["size"], room[rows])
            else:
                column["size"][rows] = arrays["length"] * encoding.dtype.itemsize
        if (needed := float((column["offset"] + column["size"].astype(float)).max())) > file_size:
            raise _truncated(file, file_size, int(needed))
        if (column["size"] > room).any() or np.isin(intensity["offset"], mz["offset"]).any():
            raise InputError(
                f"Arrays overlap in {file}, so the offsets or lengths in the index are wrong or rounded. "
                "Export the file again."
            )
    return encodings, notes


def _truncated(file: Location, file_size: int, needed: int) -> InputError:
    return InputError(
        f"{file} is truncated: it has {file_size:,} bytes, and the index needs at least {needed:,}. "
        "Copy or export it again."
    )


def _unwrap_offsets(column: np.ndarray, file_size: int) -> bool:
    """Some exporters count bytes in 32 bits, which wrap around in a large file."""
    offsets = column["offset"]
    if file_size <= 2**31 or offsets.min() < -(2**31) or offsets.max() >= 2**32:
        return False
    if offsets.min() >= 0 and file_size <= 2**32 + 2**20:
        return False
    unsigned = offsets % 2**32
    unwrapped = unsigned + 2**32 * np.concatenate([[0], np.cumsum(np.diff(unsigned) < -(2**31))])
    if offsets.min() >= 0 and unwrapped.max() >= file_size:  # merely out of order
        return False
    changed = not np.array_equal(unwrapped, offsets)
    column["offset"] = unwrapped
    return changed


def _encoding(
    file: Location, file_size: int, arrays: np.ndarray, room: np.ndarray, said: Declared
) -> tuple[Encoding, Notes]:
    what = f"The {said.role} arrays in {file.name}"
    codec, scheme = said.packing
    if codec not in CODECS:
        raise InputError(f"{what} use {codec}, which is not supported. Export with zlib or no compression.")
    if scheme in NUMPRESS:
        return Encoding(np.dtype(np.float64), said.packing), ()
    if not said.dtypes:
        raise InputError(f"{what} have no number type, such as '32-bit float'. Export the file again.")
    if scheme or codec == "zstd":
        return Encoding(np.dtype(said.dtypes[0]), said.packing), ()

    probe = int(np.argmax(arrays["length"] >= min(64, arrays["length"].max())))
    offset, length, size, _ = arrays[probe].tolist()
    content = _inflated_probe(file, offset, min(size if size > 0 else int(room[probe]), file_size - offset), length)
    if compressed := content is not None:
        width = len(content) / length
    else:
        width = _stored_width(arrays, room, said)
        if codec and not (width in WIDTHS and (arrays["size"] == arrays["length"] * width).all()):
            if offset + size > file_size:
                raise _truncated(file, file_size, offset + size)
            raise InputError(
                f"{what} are damaged zlib data, or decompress to more than is declared. Copy or export the file again."
            )
        readable = min(int(length * width), PROBE_BYTES, file_size - offset)
        content = bytes(read_ranges(file, np.array([offset]), np.array([readable]))[0])
    notes: Notes = ()
    if compressed != bool(codec):
        notes += (f"{what} are {'' if compressed else 'not '}compressed, though the header says otherwise.",)

    dtype = number_type(said, width, content[:PROBE_BYTES])
    if dtype is None:
        raise InputError(
            f"{what} are declared as {np.dtype(said.dtypes[0]).name}, but their lengths in bytes and in values agree "
            "with no number type. Export the file again."
        )
    if any(
        np.dtype(other).itemsize != width or (np.dtype(other).kind == "f") != (dtype.kind == "f")
        for other in said.dtypes
    ):
        stated = " and ".join(np.dtype(other).name for other in said.dtypes)
        notes += (f"{what} are declared as {stated}, and are read as {dtype.name}, the type that their bytes show.",)
    elif not compressed and ((arrays["size"] > 0) & (arrays["size"] != arrays["length"] * width)).any():
        notes += (f"{what} have wrong encoded lengths. Their offsets agree with their type, which is used.",)
    return Encoding(dtype, Packing("zlib" if compressed else None)), notes


def _inflated_probe(file: Location, offset: int, size: int, length: int) -> bytes | None:
    """The content of an array, if it is a zlib stream. Its checksum rules out chance."""
    head = bytes(read_ranges(file, np.array([offset]), np.array([min(size, 2)]))[0])
    if not (head == b"\x1f\x8b" or (len(head) == 2 and head[0] & 15 == 8 and int.from_bytes(head) % 31 == 0)):
        return None
    return inflate(read_ranges(file, np.array([offset]), np.array([min(size, 9 * length + 1024)]))[0], 8 * length)


def _stored_width(arrays: np.ndarray, room: np.ndarray, said: Declared) -> float:
    """The bytes per value, by the encoded lengths and by the distances between arrays; 0 if they make no sense."""
    declared, lengths = np.dtype(said.dtypes[0]).itemsize, arrays["length"]
    stated = np.unique(arrays["size"][arrays["size"] > 0] / lengths[arrays["size"] > 0])
    # The last array is left out if there are others, since the file may be padded or cut.
    inner = arrays["offset"] < arrays["offset"].max()
    spaced = np.unique((room / lengths)[inner] if inner.any() else room / lengths)
    if stated.tolist() == [declared] or spaced.tolist() == [declared]:
        return declared
    if len(stated):
        return float(stated[0]) if len(stated) == 1 else 0
    return float(spaced[0]) if len(spaced) == 1 and spaced[0] in WIDTHS[1:] else declared
