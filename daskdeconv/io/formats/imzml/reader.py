"""An imzML file as spectra with their places in an image."""

import re
from typing import Any

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.fingerprint import content_digest, digest
from daskdeconv.io.formats.imzml.binary import BinarySpectra, pixel_name
from daskdeconv.io.formats.imzml.index import Index, read_index
from daskdeconv.io.formats.imzml.layout import settle_layout
from daskdeconv.io.formats.vocabulary import polarities, spectrum_labels
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import read_ranges
from daskdeconv.io.limits import check_grid
from daskdeconv.io.spectra import Source


def open_imzml(file: Location, duplicates: str | None) -> Source:
    """Index `file`, which may be either half of the pair."""
    with file.reading():
        file.fs.info(file.path)
        file = _partner(file, ".imzML") if file.suffix == ".ibd" else file
        index = read_index(file)
        binary = _partner(file, ".ibd")
    notes: list[str] = []
    coords, places = _grid(index, file, notes)
    rows = _without_duplicates(_measured(index, file), places, index.positions, duplicates, file)
    mz, intensity = index.mz[rows], index.intensity[rows]
    with binary.reading():
        binary.fs.invalidate_cache(binary.path)
        details = binary.fs.info(binary.path)
        if details.get("size") is None:
            raise InputError(f"The server does not give the size of {binary}. Download the file first.")
        encodings = settle_layout(binary, details["size"], mz, intensity, index.kinds, notes)
        _check_identity(index, binary, details["size"], notes)

    content = index.header.sections["fileContent"]
    shared = bool((mz == mz[0]).all())
    if "IMS:1000030" in content and not shared:
        notes.append("The file says that it is continuous, but each spectrum has its own m/z array, which is used.")
    return Source(
        "imzML",
        BinarySpectra(binary, encodings, index.positions[rows], mz, intensity),
        coords,
        places[rows],
        np.result_type(np.float32, *(encodings[kind].dtype for kind in np.unique(intensity["kind"]).tolist())),
        lambda: digest(index.digest, content_digest({binary: details})),
        labels=spectrum_labels(index.spectrum_terms) or spectrum_labels(content),
        shared_axis=shared,
        lengths=intensity["length"],
        attrs={"name": file.stem, **_metadata(index, notes)},
        assumptions=notes,
    )


def _partner(file: Location, suffix: str) -> Location:
    """The other file of the pair, in any letter case."""
    expected = file.parent / (file.stem + suffix)
    if file.fs.isfile(expected.path):
        return expected
    try:
        beside = [file.at(path) for path in file.fs.ls(file.parent.path, detail=False)]
    except OSError:  # not every server lists its folders
        beside = [other for other in [file.parent / (file.stem + suffix.upper())] if file.fs.isfile(other.path)]
    matches = [other for other in beside if other.name.lower() == expected.name.lower()]
    matches = [other for other in matches if other.stem == file.stem] or matches
    if len(matches) > 1:
        raise InputError(f"Both {matches[0]} and {matches[1].name} could belong to {file.name}. Rename one of them.")
    if not matches:
        raise InputError(f"{file} needs {expected.name} beside it, which is missing. Copy both files to one folder.")
    return matches[0]


def _grid(index: Index, file: Location, notes: list[str]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The coordinates that the positions span, and the flat place of each spectrum."""
    low, high = index.positions.min(axis=0).tolist(), index.positions.max(axis=0).tolist()
    axes = [2, 1, 0] if high[2] > low[2] else [1, 0]
    shape = tuple(high[axis] - low[axis] + 1 for axis in axes)
    check_grid(shape, len(index.positions), file)

    for axis, accession in enumerate(["IMS:1000042", "IMS:1000043"]):
        stated = index.header.sections["scanSettings"].get(accession, {}).get("value", "").strip()
        if re.fullmatch(r"[0-9]{1,18}", stated) and (size := high[axis] - low[axis] + 1) > int(stated):
            notes.append(
                f"The header gives {stated} pixels along {'xy'[axis]}; the coordinates span {size}, and are used."
            )
    stride = np.gcd.reduce((index.positions - low)[:, :2], axis=None)
    if stride > 1 and len(index.positions) > 3:
        notes.append(f"The positions go in steps of {stride}. They are taken to count pixels, with NaN in between.")
    coords = {"xyz"[axis]: low[axis] + np.arange(size) for axis, size in zip(axes, shape, strict=True)}
    return coords, np.ravel_multi_index(tuple(index.positions[:, axis] - low[axis] for axis in axes), shape)


def _measured(index: Index, file: Location) -> np.ndarray:
    """The rows of the spectra that are not empty."""
    mz, intensity = index.mz, index.intensity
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


def _check_identity(index: Index, binary: Location, size: int, notes: list[str]) -> None:
    stated = index.header.sections["fileContent"].get("IMS:1000080", {}).get("value", "")
    stated = re.sub(r"^urn:uuid:|[\s{}-]", "", stated.lower())
    if not stated or size < 16:
        return
    found = bytes(read_ranges(binary, np.array([0]), np.array([16]))[0])
    windows_order = found[3::-1] + found[5:3:-1] + found[7:5:-1] + found[8:]
    if stated not in (found.hex(), windows_order.hex()):
        notes.append(
            f"The identifier (UUID) in {binary.name} is not the one in the imzML file. "
            "The two are taken to belong together; check that they do."
        )


def _metadata(index: Index, notes: list[str]) -> dict[str, Any]:
    attrs = index.header.attrs(notes)
    stated = index.header.first.get("spectrumList", {}).get("count", "").strip()
    if re.fullmatch(r"[0-9]{1,30}", stated) and int(stated) != len(index.positions):
        notes.append(f"The header counts {int(stated):,} spectra, but the file lists {len(index.positions):,}.")
    if len(index.ms_levels - {"0", ""}) > 1:
        notes.append("The file mixes MS levels, which are read into one image. Export each level alone.")
    found = polarities(index.spectrum_terms) or polarities(index.header.sections["fileContent"])
    if len(found) > 1:
        notes.append("The file mixes positive and negative scans, which are read into one image. Export each alone.")
    return attrs | ({"polarity": " and ".join(found)} if found else {})
