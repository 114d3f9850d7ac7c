"""The scans of an mzML file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from daskdeconv.errors import InputError
from daskdeconv.io.formats.names import MZML
from daskdeconv.io.formats.psi.header import Header
from daskdeconv.io.formats.psi.scans import ScanKind
from daskdeconv.io.formats.psi.vocabulary import MOBILITY_OF_SCAN, Terms, declared, key_of
from daskdeconv.io.formats.runs.arrays import Array, RunIndex, Scan
from daskdeconv.io.formats.runs.indexing import Indexer, whole_number
from daskdeconv.io.fs.locations import Location

_EXTERNAL_OFFSET = "IMS:1000102"
_START_TIME = "MS:1000016"
_OPTICAL = {"MS:1000804", "MS:1000805", "MS:1000806"}  # spectra from a detector beside the mass spectrometer
_EMPTY_BYTES = 48  # "<binary>", and at most the packed form of nothing


@dataclass
class _Element:
    attributes: Mapping[str, str]
    terms: Terms = field(default_factory=dict)
    start: int = 0
    stop: int = 0


class MzmlIndexer(Indexer):
    format = MZML
    roots = ("mzML", "indexedmzML")

    def __init__(self, file: Location) -> None:
        super().__init__(file)
        self._header = Header()
        self._open: list[_Element] = []  # the spectrum being read, then its arrays
        self._instrument = ""

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "spectrum":
            self._open = [_Element(attributes)]
            self._instrument = self._header.default_instrument
        elif not self._open:
            self._header.start(tag, attributes)
        elif tag == "cvParam":
            self._open[-1].terms.setdefault(key_of(attributes), attributes)
        elif tag == "referenceableParamGroupRef":
            self._open[-1].terms.update(self._header.groups.get(attributes.get("ref", ""), {}))
        elif tag == "scan":
            self._instrument = attributes.get("instrumentConfigurationRef", self._instrument)
        elif tag == "binaryDataArray":
            self._open.append(_Element(attributes))
        elif tag == "binary":
            self._open[-1].start = self._parser.position

    def _end(self, tag: str) -> None:
        if tag == "binary" and self._open:
            self._open[-1].stop = self._parser.position
        elif tag == "spectrum" and self._open:
            self._add(*self._open)
            self._open = []

    def _result(self) -> RunIndex:
        instruments = {scan.kind.instrument for scan in self.scans}
        return RunIndex(self.scans, {name: self._header.metadata([name]) for name in instruments})

    def _add(self, spectrum: _Element, *elements: _Element) -> None:
        name = spectrum.attributes.get("id", "")
        usual_length = whole_number(spectrum.attributes.get("defaultArrayLength"))
        arrays: dict[str | None, Array] = {}
        for element in elements:
            if _EXTERNAL_OFFSET in element.terms:
                raise InputError(f"{self.file} keeps its data in another file, so it is imzML. Rename it to .imzML.")
            length = whole_number(element.attributes.get("arrayLength")) or usual_length
            said = declared(element.terms)
            arrays[said.role] = self._array(name, element.start, element.stop, length, said)
        if "m/z" not in arrays and _OPTICAL & spectrum.terms.keys():
            self._spectra += 1
            return

        both = tuple(arrays[role] for role in ("m/z", "intensity") if role in arrays)
        if not usual_length and all(not array.length and array.stop - array.start <= _EMPTY_BYTES for array in both):
            both = ()
        elif len(both) < 2:
            raise self._incomplete(name)
        kind = ScanKind.of(spectrum.terms, self._instrument, self._header.analyser(self._instrument))
        self._add_scan(Scan(name, kind, both, "mobility" in arrays, _frame(name, spectrum.terms)))


def _frame(name: str, terms: Terms) -> str | None:
    """What the mobility bins of one spectrum have in common, if this scan is one."""
    if not MOBILITY_OF_SCAN & terms.keys():
        return None
    in_name = next((word for word in name.split() if word.startswith("frame=")), None)
    return in_name or terms.get(_START_TIME, {}).get("value", "")
