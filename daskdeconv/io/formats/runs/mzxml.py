"""The scans of an mzXML file."""

from typing import Any

from daskdeconv.errors import InputError
from daskdeconv.io.formats.names import MZXML
from daskdeconv.io.formats.psi.packing import Packing
from daskdeconv.io.formats.psi.scans import FILTER_STRING, ScanKind, level_name
from daskdeconv.io.formats.psi.vocabulary import Declared
from daskdeconv.io.formats.runs.arrays import Array, RunIndex, Scan
from daskdeconv.io.formats.runs.indexing import Indexer, whole_number
from daskdeconv.io.fs.locations import Location

_PAIRS = "m/z-int"
_ATTRS = {
    "msModel": "instrument_model",
    "msIonisation": "ion_source",
    "msMassAnalyzer": "analyzer",
    "msDetector": "detector",
}
_POLARITIES = {"+": "positive", "-": "negative"}
_LABELS = {"0": "profile", "false": "profile", "1": "centroid", "true": "centroid"}


class MzxmlIndexer(Indexer):
    format = MZXML
    roots = ("mzXML", "msRun")

    def __init__(self, file: Location) -> None:
        super().__init__(file)
        self._instruments: dict[str, dict[str, Any]] = {}
        self._instrument: dict[str, Any] = {}
        self._label = ""
        self._scan: dict[str, str] | None = None
        self._arrays: dict[str, Array] = {}
        self._peaks: tuple[int, dict[str, str]] = (0, {})

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "scan":
            self._finish_scan()  # fragment scans may lie inside their parent
            self._scan = attributes
        elif tag == "peaks":
            self._peaks = (self._parser.position, attributes)
        elif tag == "msInstrument":
            self._instrument = self._instruments[attributes.get("msInstrumentID", attributes.get("id", ""))] = {}
        elif tag in _ATTRS and attributes.get("value"):
            self._instrument[_ATTRS[tag]] = attributes["value"]
        elif tag == "software" and attributes.get("type") == "acquisition":
            self._instrument["software"] = f"{attributes.get('name', '')} {attributes.get('version', '')}".strip()
        elif tag == "dataProcessing":
            self._label = _LABELS.get(attributes.get("centroided", ""), self._label)

    def _end(self, tag: str) -> None:
        if tag == "peaks" and self._scan is not None:
            self._add_array(self._scan, *self._peaks)
        elif tag == "scan":
            self._finish_scan()

    def _result(self) -> RunIndex:
        names = {scan.kind.instrument for scan in self.scans}
        return RunIndex(self.scans, {name: (self._instruments.get(name, self._instrument), ()) for name in names})

    def _add_array(self, scan: dict[str, str], start: int, peaks: dict[str, str]) -> None:
        content = peaks.get("contentType") or peaks.get("pairOrder") or _PAIRS
        precision = peaks.get("precision", "32")
        if precision not in ("32", "64") or peaks.get("byteOrder", "network") not in ("network", "big"):
            raise InputError(
                f"{self.file} has peaks that are not big-endian floats of 32 or 64 bits. Convert it again."
            )
        compression = peaks.get("compressionType", "none")
        said = Declared(content, (f">f{int(precision) // 8}",), Packing(None if compression == "none" else compression))
        length = whole_number(scan.get("peaksCount")) * (2 if content == _PAIRS else 1)
        self._arrays[content] = self._array(_name(scan), start, self._parser.position, length, said)

    def _finish_scan(self) -> None:
        if self._scan is None:
            return
        scan = self._scan
        roles = [_PAIRS] if _PAIRS in self._arrays else ["m/z", "intensity"]
        arrays = tuple(self._arrays[role] for role in roles if role in self._arrays)
        if scan.get("peaksCount", "").strip() == "0":
            arrays = ()
        elif len(arrays) < len(roles):
            raise self._incomplete(_name(scan))
        self._add_scan(Scan(_name(scan), self._kind(scan), arrays))
        self._scan = None
        self._arrays = {}

    def _kind(self, scan: dict[str, str]) -> ScanKind:
        instrument = scan.get("msInstrumentID") or next(iter(self._instruments), "")
        analyser = self._instruments.get(instrument, {}).get("analyzer", "")
        kind = ScanKind.of({FILTER_STRING: {"value": scan.get("filterLine", "")}}, instrument, analyser)
        return kind._replace(
            level=level_name(scan.get("msLevel", "")),
            polarity=_POLARITIES.get(scan.get("polarity", ""), kind.polarity),
            mode=kind.mode or "SIM" * (scan.get("scanType") == "SIM"),
            label=_LABELS.get(scan.get("centroided", ""), self._label),
        )


def _name(scan: dict[str, str]) -> str:
    return f"scan={scan.get('num', '')}"
