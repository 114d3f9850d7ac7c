"""An imzML file as spectra with their places in an image."""

import re
from collections import Counter
from typing import Any

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.fingerprint import content_digest, digest
from daskdeconv.io.formats.imzml.binary import BinarySpectra, pixel_name
from daskdeconv.io.formats.imzml.index import Index, read_index
from daskdeconv.io.formats.imzml.layout import settle_layout
from daskdeconv.io.formats.names import IMZML, partner
from daskdeconv.io.formats.psi.header import PIXEL_COUNTS
from daskdeconv.io.formats.psi.scans import MOBILITY_NOTE, Choice, ScanKind, choose_scans, comparable
from daskdeconv.io.formats.psi.vocabulary import MOBILITY_OF_SCAN, polarities, spectrum_labels
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import content_size, read_ranges
from daskdeconv.io.limits import check_grid
from daskdeconv.io.spectra import IndexedSource, Notes

_CONTINUOUS = "IMS:1000030"
_UUID = "IMS:1000080"


def open_imzml(file: Location, duplicates: str | None, scans: str | None) -> IndexedSource:
    """Index `file`, which may be either half of the pair."""
    with file.reading():
        file = partner(file, ".imzML")
        index = read_index(file)
        binary = partner(file, ".ibd")
    coords, places = _grid(index, file)
    rows, choice = _of_one_kind(index, _measured(index, file), scans)
    # Where each mobility bin is a spectrum of its own, a pixel has many.
    summed = bool(MOBILITY_OF_SCAN & index.spectrum_terms.keys()) and duplicates is None
    if not summed:
        rows = _without_duplicates(rows, places, index.positions, duplicates, file)
    mz = index.mz[rows]
    intensity = index.intensity[rows]
    with binary.reading():
        binary.fs.invalidate_cache(binary.path)
        details = binary.fs.info(binary.path)
        size = content_size(binary)
        encodings, layout_notes = settle_layout(binary, size, mz, intensity, index.kinds)
        notes = _grid_notes(index) + choice.notes + layout_notes + _identity_notes(index, binary, size)

    shared = bool((mz == mz[0]).all())
    if _CONTINUOUS in index.header.content and not shared:
        notes += ("The file says that it is continuous, but each spectrum has its own m/z array, which is used.",)
    has_mobility_array = any(kind.role == "mobility" for kind in index.kinds)
    if has_mobility_array or (summed and len(np.unique(places[rows])) < len(rows)):
        notes += (MOBILITY_NOTE,)
    kinds = [index.scan_kinds[kind] for kind in np.unique(index.scan_kind[rows])]
    labels = {kind.label for kind in kinds} - {""}
    attrs, header_notes = _metadata(index, kinds)
    return IndexedSource(
        IMZML,
        BinarySpectra(binary, encodings, index.positions[rows], mz, intensity, has_mobility_array),
        coords,
        places[rows],
        np.result_type(np.float32, *(encodings[kind].dtype for kind in np.unique(intensity["kind"]).tolist())),
        lambda: digest(index.digest, content_digest({binary: details | {"size": details.get("size") or size}})),
        labels=labels or spectrum_labels(index.spectrum_terms) or spectrum_labels(index.header.content),
        shared_axis=shared,
        lengths=intensity["length"],
        summed=summed,
        attrs={"name": file.unzipped.stem, **attrs, **choice.attrs()},
        notes=notes + header_notes,
    )


def _grid(index: Index, file: Location) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The coordinates that the positions span, and the flat place of each spectrum."""
    low = index.positions.min(axis=0).tolist()
    high = index.positions.max(axis=0).tolist()
    axes = [2, 1, 0] if high[2] > low[2] else [1, 0]
    shape = tuple(high[axis] - low[axis] + 1 for axis in axes)
    check_grid(shape, len(index.positions), file)
    coords = {"xyz"[axis]: low[axis] + np.arange(size) for axis, size in zip(axes, shape, strict=True)}
    return coords, np.ravel_multi_index(tuple(index.positions[:, axis] - low[axis] for axis in axes), shape)


def _grid_notes(index: Index) -> Notes:
    """The ways in which the positions disagree with the header, or may not count pixels."""
    notes: Notes = ()
    offsets = (index.positions - index.positions.min(axis=0))[:, :2]
    for dim, accession, size in zip("xy", PIXEL_COUNTS, offsets.max(axis=0) + 1, strict=True):
        counts = [_count(settings.get(accession, {}).get("value", "")) for settings in index.header.scan_settings]
        stated = max((count for count in counts if count is not None), default=size)
        if size > stated:
            notes += (f"The header gives {stated} pixels along {dim}; the coordinates span {size}, and are used.",)
    stride = np.gcd.reduce(offsets, axis=None)
    if stride > 1 and len(offsets) > 3:
        notes += (f"The positions go in steps of {stride}. They are taken to count pixels, with NaN in between.",)
    listed = _count(index.header.first.get("spectrumList", {}).get("count", ""))
    if listed not in (None, len(offsets)):
        notes += (f"The header counts {listed:,} spectra, but the file lists {len(offsets):,}.",)
    return notes


def _count(text: str) -> int | None:
    return int(text) if re.fullmatch(r"\s*[0-9]{1,30}\s*", text) else None


def _of_one_kind(index: Index, rows: np.ndarray, scans: str | None) -> tuple[np.ndarray, Choice]:
    numbers, sizes = np.unique(index.scan_kind[rows], return_counts=True)
    kinds = comparable([index.scan_kinds[number] for number in numbers])
    counts: Counter[ScanKind] = Counter()
    for kind, size in zip(kinds, sizes.tolist(), strict=True):
        counts[kind] += size
    choice = choose_scans(counts, scans)
    chosen = numbers[[kind in choice.kinds for kind in kinds]]
    return rows[np.isin(index.scan_kind[rows], chosen)], choice


def _measured(index: Index, file: Location) -> np.ndarray:
    """The rows of the spectra that are not empty."""
    mz = index.mz
    intensity = index.intensity
    has_axis = mz["kind"] >= 0
    if not has_axis.all() and len(np.unique(mz[has_axis])) == 1:  # a continuous file may give its axis only once
        mz[~has_axis] = mz[has_axis][0]
    rows = np.flatnonzero((intensity["length"] != 0) | (intensity["size"] > 32))  # zlib makes 8 bytes of nothing
    if not len(rows):
        raise InputError(f"{file} holds no spectra with data: all {len(mz):,} are empty. Export it again.")
    wrong = rows[(mz["length"][rows] != intensity["length"][rows]) | (intensity["length"][rows] <= 0)]
    if len(wrong):
        raise InputError(
            f"The pixel at {pixel_name(index.positions[wrong[0]])} in {file} has an array length of "
            f"{mz['length'][wrong[0]]:,} for m/z and {intensity['length'][wrong[0]]:,} for intensities. "
            "They must be equal and positive: export the file again."
        )
    return rows


def _without_duplicates(
    rows: np.ndarray, places: np.ndarray, positions: np.ndarray, duplicates: str | None, file: Location
) -> np.ndarray:
    ordered = rows[::-1] if duplicates == "last" else rows
    _, first, counts = np.unique(places[ordered], return_index=True, return_counts=True)
    if len(first) == len(rows) or duplicates == "mean":
        return rows
    if duplicates is None:
        repeated = ordered[first[counts > 1]]
        raise InputError(
            f"{file} has duplicate pixels: {len(repeated):,} written more than once, the first at "
            f"{pixel_name(positions[repeated.min()])}. Choose which spectrum to keep with duplicates= or "
            "--duplicates: first, last or mean."
        )
    return np.sort(ordered[first])


def _identity_notes(index: Index, binary: Location, size: int) -> Notes:
    stated = index.header.content.get(_UUID, {}).get("value", "")
    stated = re.sub(r"^urn:uuid:|[\s{}-]", "", stated.lower())
    if not stated or size < 16:
        return ()
    found = bytes(read_ranges(binary, np.array([0]), np.array([16]))[0])
    windows_order = found[3::-1] + found[5:3:-1] + found[7:5:-1] + found[8:]
    if stated in (found.hex(), windows_order.hex()):
        return ()
    return (
        f"The identifier (UUID) in {binary.name} is not the one in the imzML file. "
        "The two are taken to belong together; check that they do.",
    )


def _metadata(index: Index, kinds: list[ScanKind]) -> tuple[dict[str, Any], Notes]:
    attrs, notes = index.header.metadata({kind.instrument for kind in kinds})
    if signs := polarities(index.header.content):  # those of the scans themselves outrank it
        attrs["polarity"] = " and ".join(signs)
    return attrs, notes
