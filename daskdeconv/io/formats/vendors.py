"""The instruments' own formats, which are not read but named, with the way to convert them."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from daskdeconv.errors import InputError
from daskdeconv.io.formats.names import FLEX, TEXT, format_of
from daskdeconv.io.fs.locations import Location


class Vendor(NamedTuple):
    data: str
    remedy: str


_MSCONVERT = "or spectra to mzML with ProteoWizard's msconvert. Keep them as profiles"
_TIMSTOF = Vendor("Bruker timsTOF data", "Convert it to imzML with TIMSCONVERT or SCiLS Lab. Keep it as profiles")
_BRUKER = Vendor("Bruker QTOF or FT-ICR data", f"Export an image to imzML from flexImaging or SCiLS Lab, {_MSCONVERT}")
_WATERS = Vendor("Waters MassLynx data", f"Export an image to imzML from HDI, {_MSCONVERT}")
_THERMO = Vendor("Thermo RAW data", f"Convert an image to imzML with ImageQuest or imzMLConverter, {_MSCONVERT}")
_AGILENT = Vendor("Agilent MassHunter data", "Convert it to mzML with ProteoWizard's msconvert. Keep it as profiles")
_SCIEX = Vendor("SCIEX WIFF data", "Convert it to mzML with ProteoWizard's msconvert. Keep it as profiles")
_SCILS = Vendor("a SCiLS Lab data set", "Export it from there as imzML, with complete spectra")
_SHIMADZU = Vendor("Shimadzu data", f"Export an image to imzML from IMAGEREVEAL, {_MSCONVERT}")
_IONTOF = Vendor("IONTOF data", "Export it from SurfaceLab as imzML")
_DATA_ANALYSIS = Vendor(
    "an ASCII export of Bruker DataAnalysis, with each spectrum on one line",
    "Export it from there as mzML, or as simple x-y text (.xy)",
)

# Files that mark the folder they are in.
_MARKERS = (
    (re.compile(r"analysis\.t[ds]f(_bin)?"), _TIMSTOF),
    (re.compile(r"analysis\.(baf|yep)|ser|.*\.mcf"), _BRUKER),
    (re.compile(r"_func[0-9]+\.(dat|idx)|_functns\.inf|_extern\.inf"), _WATERS),
)
_BY_SUFFIX = {
    ".raw": _THERMO,
    ".wiff": _SCIEX,
    ".wiff2": _SCIEX,
    ".slx": _SCILS,
    ".sbd": _SCILS,
    ".imdx": _SHIMADZU,
    ".kbd": _SHIMADZU,
    ".lcd": _SHIMADZU,
    ".itm": _IONTOF,
    ".ita": _IONTOF,
    ".ascii": _DATA_ANALYSIS,
}
_THERMO_SIGNATURE = "Finnigan".encode("utf-16-le")
# Time, polarity, source and MS level come first, as in "0.5,+,ESI,ms1,-,profile,".
_DATA_ANALYSIS_LINE = re.compile(rb"\s*[0-9.eE+-]+,\s*[+-],[^,\n]*,\s*ms[0-9]*,", re.IGNORECASE)


def refusal(place: Location, vendor: Vendor) -> InputError:
    return InputError(f"{place} is {vendor.data}, which cannot be read directly. {vendor.remedy}.")


def refusal_of_file(file: Location, head: bytes, *, is_binary: bool) -> InputError | None:
    """The error for a vendor's file that starts with `head`. A table of numbers may have any name."""
    if _THERMO_SIGNATURE in head[:32]:
        return refusal(file, _THERMO)
    if _DATA_ANALYSIS_LINE.match(head):
        return refusal(file, _DATA_ANALYSIS)
    found = _raw_data_of(file)
    if found is None:
        return None
    is_one_line = not re.search(rb"[\r\n]", head.strip())
    return refusal(*found) if is_binary or is_one_line else None


def raw_data_among(files: Iterable[Location]) -> dict[Location, Vendor]:
    """The vendors' folders and files that some files make up."""
    return dict(filter(None, map(_raw_data_of, files)))


def is_part_of(file: Location, raw_data: Mapping[Location, Vendor]) -> bool:
    """Whether a file is one of the logs, tables and transients in a vendor's folder."""
    folders = (place for place in raw_data if place.suffix in (".d", ".raw"))
    return format_of(file) in (TEXT, FLEX) and any(file.path.startswith(f"{place.path}/") for place in folders)


def _raw_data_of(file: Location) -> tuple[Location, Vendor] | None:
    for pattern, vendor in _MARKERS:
        if pattern.fullmatch(file.name.lower()):
            return file.parent, vendor
    if file.parent.name.lower() == "acqdata":
        return file.parent.parent, _AGILENT
    if file.name.lower() == "fid" and file.parent.suffix == ".d":
        return file.parent, _BRUKER
    suffix = file.unzipped.suffix
    return (file, _BY_SUFFIX[suffix]) if suffix in _BY_SUFFIX else None
