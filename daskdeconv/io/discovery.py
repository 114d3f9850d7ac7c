"""What a source is: one image, one store, or files of single spectra."""

import glob
import os
import posixpath
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from itertools import takewhile
from typing import Any, NamedTuple

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import decoded
from daskdeconv.io.formats.text import has_table
from daskdeconv.io.fs.locations import Location, locate, redact

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".tab", ".dat", ".asc", ".xy", ".prn")
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata", "daskdeconv/zarr.json")
_READABLE = "imzML, zarr, mzML, two-column text or a Bruker flex folder"


class Found(NamedTuple):
    format: str  # "imzML", "zarr" or "files"
    files: list[Location]
    name: str
    labels: list[str] | None = None  # None for one file that was given alone
    skipped: tuple[str, ...] = ()  # the files in a folder that might have been spectra

    @property
    def notes(self) -> list[str]:
        names = ", ".join(self.skipped[:5]) + (f" and {len(self.skipped) - 5:,} more" if self.skipped[5:] else "")
        return [f"These files in the folder are not read as spectra: {names}."] if names else []


def discover(source: Any, storage_options: Mapping[str, Any] | None) -> Found:
    if isinstance(source, str | os.PathLike | Location):
        location = locate(source, storage_options)
        with location.reading():
            return _found_at(location)
    if not isinstance(source, Iterable) or isinstance(source, bytes | Mapping) or hasattr(source, "dims"):
        raise InputError(f"Expected a path, a URL or a list of them, not {type(source).__name__}.")
    parts = [
        discover(locate(item, storage_options), None)
        for item in (sorted(source) if isinstance(source, set) else source)
    ]
    if not parts:
        raise InputError("The list of files is empty. Check the pattern that made it.")
    if len(parts) == 1 and parts[0].format != "files":
        return parts[0]
    for part in parts:
        if part.format != "files":
            raise _not_stackable(part.files[0])
    files = [file for part in parts for file in part.files]
    return _collection(files, skipped=[name for part in parts for name in part.skipped])


def format_of(file: Location) -> str:
    """The format of a file, by its name."""
    if file.name.lower() == "fid":
        return "Bruker flex"
    return {".imzml": "imzML", ".ibd": "imzML", ".mzml": "mzML"}.get(file.suffix, "text")


def _found_at(location: Location) -> Found:
    fs = location.fs
    fs.invalidate_cache()
    if format_of(location) == "text" and location.suffix not in TEXT_SUFFIXES and _is_zarr(location):
        return Found("zarr", [location], location.stem)
    try:
        # A web server answers for a folder as for a file, and has no use for a glob.
        is_folder = fs.info(location.path)["type"] == "directory"
    except FileNotFoundError:
        if not glob.has_magic(location.path) or location.path.startswith("http"):
            raise
        return _matches(location)
    if is_folder:
        return _folder(location)
    kind = format_of(location)
    if kind == "text" and location.suffix not in TEXT_SUFFIXES:
        _refuse_other_xml(location)
    return Found("imzML" if kind == "imzML" else "files", [location], _bare(location).stem)


def _is_zarr(location: Location) -> bool:
    return any(location.fs.isfile((location / marker).path) for marker in _ZARR_MARKERS)


def _refuse_other_xml(file: Location) -> None:
    if decoded(file.read_start(1024)).lstrip().startswith("<?xml"):
        raise InputError(f"{file} is XML, but is not named .imzML or .mzML. Rename it, or convert it to one of those.")


def _matches(pattern: Location) -> Found:
    paths = sorted(pattern.fs.glob(pattern.path), key=_natural)
    matches = [pattern.at(path) for path in paths if not posixpath.basename(path).startswith(".")]
    if not matches:
        raise InputError(f"No file matches {pattern}. Check the pattern.")
    return discover(matches, None)


def _folder(folder: Location) -> Found:
    """The spectra in a folder and below it."""
    inside, by_format = [], defaultdict(list)
    for path in sorted(folder.fs.find(folder.path), key=_natural):
        relative = path.removeprefix(folder.path.rstrip("/")).lstrip("/")
        hidden = any(part.startswith((".", "~$")) or part == "__MACOSX" for part in relative.split("/"))
        file = folder.at(path)
        if not hidden and (format_of(file) != "text" or file.suffix in TEXT_SUFFIXES):
            inside.append(file)
            by_format[format_of(file)].append(file)

    if images := [file for file in by_format.get("imzML", []) if file.suffix == ".imzml"]:
        if len(images) > 1 or by_format.keys() & {"mzML", "Bruker flex"}:
            raise _not_stackable(images[0])
        return Found("imzML", images, images[0].stem, None, tuple(file.name for file in by_format["text"]))
    # An instrument leaves logs and lists beside its spectra, as text files.
    candidates = [file for file in inside if format_of(file) != "imzML"]
    files = by_format.get("Bruker flex") or [
        file for file in candidates if format_of(file) != "text" or has_table(file)
    ]
    if not files:
        raise InputError(f"{folder} holds no spectra that can be read. Give {_READABLE}.")
    kept = {file.path for file in files}
    return _collection(files, folder, [file.name for file in candidates if file.path not in kept])


def _collection(files: list[Location], folder: Location | None = None, skipped: Iterable[str] = ()) -> Found:
    paths = [redact(_bare(file).bare_path) for file in files]
    [(commonest, count)] = Counter(map(str, files)).most_common(1)
    if count > 1:
        raise InputError(f"{commonest} is in the list more than once. Give each file once.")
    root = redact(folder.bare_path).rstrip("/") + "/" if folder else _common_folder(paths)
    labels = [path.removeprefix(root) if path.startswith(root) else posixpath.basename(path) for path in paths]
    return Found("files", files, posixpath.basename(root.rstrip("/")) or "spectra", labels, tuple(skipped))


def _common_folder(paths: list[str]) -> str:
    levels = zip(*(path.split("/")[:-1] for path in paths), strict=False)
    return "".join(f"{names[0]}/" for names in takewhile(lambda names: len(set(names)) == 1, levels))


def _bare(file: Location) -> Location:
    """What names a spectrum. Every Bruker file is called ``fid``, so there it is the folder."""
    return file.parent if format_of(file) == "Bruker flex" else file


def _not_stackable(image: Location) -> InputError:
    return InputError(f"{image} is a whole image, and cannot be stacked with other files. Give it alone.")


def _natural(path: str) -> tuple[list[str | int], str]:
    """Sorts spot2 before spot10."""
    return [int(part) if i % 2 else part.lower() for i, part in enumerate(re.split(r"([0-9]+)", path))], path
