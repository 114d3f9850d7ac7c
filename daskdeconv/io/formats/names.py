"""The formats, and the names by which their files are known."""

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location

IMZML = "imzML"
ANALYZE = "Analyze 7.5"
MZML = "mzML"
MZXML = "mzXML"
FLEX = "Bruker flex"
TEXT = "text"
IMAGES = (IMZML, ANALYZE)
READABLE = "imzML, Analyze 7.5, zarr, mzML, mzXML, two-column text or a Bruker flex folder"

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".tab", ".dat", ".asc", ".xy", ".prn")
_BY_SUFFIX = {
    ".imzml": IMZML,
    ".ibd": IMZML,
    ".hdr": ANALYZE,
    ".img": ANALYZE,
    ".t2m": ANALYZE,
    ".mzml": MZML,
    ".mzxml": MZXML,
}


def format_of(file: Location) -> str:
    """The format of a file, by its name."""
    plain = file.unzipped
    return FLEX if plain.name.lower() == "fid" else _BY_SUFFIX.get(plain.suffix, TEXT)


def partner(file: Location, suffix: str) -> Location:
    """The file of the same image that has `suffix`, in any letter case, gzipped or not."""
    if file.unzipped.suffix == suffix.lower():
        return file
    stem = file.unzipped.stem
    expected = file.parent / (stem + suffix)
    if expected.is_file():
        return expected
    try:
        beside = [file.at(path) for path in file.fs.ls(file.parent.path, detail=False)]
    except Exception:  # not every server lists its folders, and each refuses in its own way
        guesses = [file.parent / (stem + ending) for ending in (suffix.upper(), f"{suffix}.gz")]
        beside = [guess for guess in guesses if guess.is_file()]
    matches = [other for other in beside if other.unzipped.name.lower() == expected.name.lower()]
    matches = [other for other in matches if other.unzipped.stem == stem] or matches
    if len(matches) > 1:
        raise InputError(f"Both {matches[0]} and {matches[1].name} could belong to {file.name}. Rename one of them.")
    if not matches:
        expected.refuse_if_denied()
        raise InputError(f"{file} needs {expected.name} beside it, which is missing. Copy all files to one folder.")
    return matches[0]
