"""What a source is: one image, one store, or files of single spectra."""

import glob
import os
import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import takewhile
from typing import Any, NamedTuple

from daskdeconv.errors import InputError
from daskdeconv.io.formats import vendors
from daskdeconv.io.formats.encodings import decoded
from daskdeconv.io.formats.names import ANALYZE, FLEX, IMAGES, IMZML, READABLE, TEXT, TEXT_SUFFIXES, format_of
from daskdeconv.io.formats.text.reader import has_table
from daskdeconv.io.fs.contents import read_content
from daskdeconv.io.fs.listing import details_of, files_below
from daskdeconv.io.fs.locations import Location, locate, printable, redact
from daskdeconv.io.fs.visit import Visit
from daskdeconv.io.spectra import Notes

ZARR = "zarr"
FILES = "files"
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata", "daskdeconv/zarr.json")
_IMAGE_SUFFIXES = (".imzml", ".t2m")  # one file of each image; .hdr and .img are common names for other things


class Discovered(NamedTuple):
    format: str  # one of IMAGES, ZARR or FILES
    files: list[Location]
    name: str
    labels: list[str] | None = None  # None for one file that was given alone
    skipped: tuple[str, ...] = ()  # the files in a folder that might have been spectra

    @property
    def notes(self) -> Notes:
        if not self.skipped:
            return ()
        more = f" and {len(self.skipped) - 5:,} more" if self.skipped[5:] else ""
        return (f"These files in the folder are not read as spectra: {', '.join(self.skipped[:5])}{more}.",)


def discover(source: Any, storage_options: Mapping[str, Any] | None) -> Discovered:
    """The files of a path, a pattern or a list, and their format."""
    visit = Visit()
    if isinstance(source, str | os.PathLike | Location):
        return _discover_at(locate(source, storage_options).during(visit))
    if not isinstance(source, Iterable) or isinstance(source, bytes | Mapping) or hasattr(source, "dims"):
        raise InputError(f"Expected a path, a URL or a list of them, not {type(source).__name__}.")
    items = sorted(source) if isinstance(source, set) else source
    return _discover_each([locate(item, storage_options).during(visit) for item in items])


def is_zarr(location: Location) -> bool:
    """Whether this is a zarr store, finished or not."""
    return any((location / marker).is_file() for marker in _ZARR_MARKERS)


def _discover_each(locations: list[Location]) -> Discovered:
    parts = [_discover_at(location) for location in locations]
    if not parts:
        raise InputError("The list of files is empty. Check the pattern that made it.")
    if len(parts) == 1 and parts[0].format != FILES:
        return parts[0]
    for part in parts:
        if part.format != FILES:
            raise _not_stackable(part.files[0])
    files = [file for part in parts for file in part.files]
    return _collection(files, skipped=[name for part in parts for name in part.skipped])


def _discover_at(location: Location) -> Discovered:
    with location.reading():
        location.fs.invalidate_cache()
        kind = format_of(location)
        is_unnamed = kind == TEXT and location.unzipped.suffix not in TEXT_SUFFIXES
        if is_unnamed and is_zarr(location):
            return Discovered(ZARR, [location], location.stem)
        try:
            is_folder = details_of(location)["type"] == "directory"
        except FileNotFoundError:
            if not glob.has_magic(location.path) or location.is_on_web:
                raise
            return _matches(location)
        if is_folder:
            return _folder(location)
        if is_unnamed:
            _refuse_other_formats(location)
        return Discovered(kind if kind in IMAGES else FILES, [location], _bare(location).unzipped.stem)


def _refuse_other_formats(file: Location) -> None:
    head = read_content(file, 1024)
    if refusal := vendors.refusal_of_file(file, head, is_binary="\0" in decoded(head)):
        raise refusal
    if decoded(head).lstrip().startswith("<?xml"):
        raise InputError(
            f"{file} is XML, but is not named .imzML, .mzML or .mzXML. Rename it, or convert it to one of those."
        )


def _matches(pattern: Location) -> Discovered:
    paths = sorted(pattern.fs.glob(pattern.path), key=_natural)
    matches = [pattern.at(path) for path in paths if posixpath.basename(path)[:1] not in ("", ".")]
    if not matches:
        raise InputError(f"No file matches {pattern}. Check the pattern.")
    return _discover_each(matches)


def _visible_files(folder: Location) -> list[Location]:
    """The files in a folder and below it. Of a file and its gzipped twin, only the file."""
    paths = set(files_below(folder))
    files = []
    for path in sorted(paths, key=_natural):
        parts = path.removeprefix(folder.path.rstrip("/")).lstrip("/").split("/")
        hidden = any(part.startswith((".", "~$")) or part == "__MACOSX" for part in parts)
        file = folder.at(path)
        if not hidden and not (file.is_gzipped and file.unzipped.path in paths):
            files.append(file)
    return files


def _folder(folder: Location) -> Discovered:
    """The spectra in a folder and below it."""
    inside = _visible_files(folder)
    raw_data = vendors.raw_data_among(inside)
    candidates = [file for file in inside if _may_be_spectra(file) and not vendors.is_part_of(file, raw_data)]
    formats = set(map(format_of, candidates))

    if images := [file for file in inside if file.unzipped.suffix in _IMAGE_SUFFIXES]:
        if len(images) > 1 or formats - {TEXT}:
            raise _not_stackable(images[0])
        skipped = tuple(file.name for file in candidates)
        return Discovered(format_of(images[0]), images, images[0].unzipped.stem, None, skipped)
    # An instrument leaves logs and lists beside its spectra, as text files.
    if FLEX in formats:
        files = [file for file in candidates if format_of(file) == FLEX]
    else:
        files = [file for file in candidates if format_of(file) != TEXT or has_table(file)]
    if not files:
        if raw_data:
            raise vendors.refusal(*next(iter(raw_data.items())))
        raise InputError(f"{folder} holds no spectra that can be read. Give {READABLE}.")
    kept = {file.path for file in files}
    left_out = [file.name for file in candidates if file.path not in kept]
    return _collection(files, folder, left_out + [place.name for place in raw_data])


def _may_be_spectra(file: Location) -> bool:
    kind = format_of(file)
    return file.unzipped.suffix in TEXT_SUFFIXES if kind == TEXT else kind not in (IMZML, ANALYZE)


def _collection(files: list[Location], folder: Location | None = None, skipped: Iterable[str] = ()) -> Discovered:
    [(commonest, count)] = Counter(map(str, files)).most_common(1)
    if count > 1:
        raise InputError(f"{commonest} is in the list more than once. Give each file once.")
    paths = [printable(redact(_bare(file).bare_path)) for file in files]
    root = printable(redact(folder.bare_path)).rstrip("/") + "/" if folder else _common_folder(paths)
    labels = [path.removeprefix(root) if path.startswith(root) else posixpath.basename(path) for path in paths]
    return Discovered(FILES, files, posixpath.basename(root.rstrip("/")) or "spectra", labels, tuple(skipped))


def _common_folder(paths: list[str]) -> str:
    levels = zip(*(path.split("/")[:-1] for path in paths), strict=False)
    return "".join(f"{names[0]}/" for names in takewhile(lambda names: len(set(names)) == 1, levels))


def _bare(file: Location) -> Location:
    """What names a spectrum. Every Bruker file is called ``fid``, so there it is the folder."""
    return file.parent if format_of(file) == FLEX else file


def _not_stackable(image: Location) -> InputError:
    return InputError(f"{image} is a whole image, and cannot be stacked with other files. Give it alone.")


def _natural(path: str) -> tuple[list[str | int], str]:
    """Sorts spot2 before spot10."""
    return [int(part) if i % 2 else part.lower() for i, part in enumerate(re.split(r"([0-9]+)", path))], path
