"""The part of an imzML or mzML file that comes before its spectra, and the metadata in it."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from daskdeconv.io.formats.psi.vocabulary import COMPONENTS, INSTRUMENT_MODEL, SCAN_TERMS, SERIAL_NUMBER, Terms, key_of
from daskdeconv.io.spectra import Notes

Term = Mapping[str, str]
Sections = defaultdict[str, Terms]

_MICROMETRES = {"nanomet": 1e-3, "micromet": 1.0, "micron": 1.0, "millimet": 1e3, "centimet": 1e4, "met": 1e6}
_SYMBOLS = {"nm": 1e-3, "um": 1.0, "\u00b5m": 1.0, "\u03bcm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_UNITS = {"UO:0000018": 1e-3, "UO:0000017": 1.0, "UO:0000016": 1e3, "UO:0000015": 1e4, "UO:0000008": 1e6}
_PIXEL_X = "IMS:1000046"
_PIXEL_Y = "IMS:1000047"
_WIDTH = "IMS:1000044"
PIXEL_COUNTS = ("IMS:1000042", "IMS:1000043")
_OTHER_SECTIONS = ("sourceFile", "contact", "sample", "software", "dataProcessing", "run", "spectrumList")


class Header:
    """Collects the elements that it is shown."""

    def __init__(self) -> None:
        self.root: str | None = None
        self.groups: dict[str, Terms] = {}
        self.content: Terms = {}
        self.scan_settings: list[Terms] = []
        self.first: dict[str, Mapping[str, str]] = {}  # the attributes of the first element of each kind
        self._instruments: dict[str, Sections] = {}  # by id
        self._instrument: Sections = defaultdict(dict)
        self._terms: Terms = {}

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self.root = self.root or tag
        self.first.setdefault(tag, attributes)
        if tag == "cvParam":
            self._terms.setdefault(key_of(attributes), attributes)
        elif tag == "referenceableParamGroupRef":
            self._terms.update(self.groups.get(attributes.get("ref", ""), {}))
        elif tag == "referenceableParamGroup":
            self._terms = self.groups[attributes.get("id", "")] = {}
        elif tag == "fileContent":
            self._terms = self.content
        elif tag == "scanSettings":
            self._terms = {}
            self.scan_settings.append(self._terms)
        elif tag == "instrumentConfiguration":
            self._instrument = self._instruments[attributes.get("id", "")] = defaultdict(dict)
            self._terms = self._instrument[tag]
        elif tag == "analyzer":
            self._terms = self._instrument[tag] = {}  # of a hybrid's analysers, the last makes the spectrum
        elif tag in ("source", "detector"):
            self._terms = self._instrument[tag]
        elif tag in _OTHER_SECTIONS:
            self._terms = {}

    @property
    def default_instrument(self) -> str:
        return self.first.get("run", {}).get("defaultInstrumentConfigurationRef") or next(iter(self._instruments), "")

    def analyser(self, instrument: str) -> str:
        """What the file calls the analyser of a configuration."""
        return _named(self._sections(instrument)["analyzer"], COMPONENTS["analyzer"].accession)[0] or ""

    def metadata(self, instruments: Collection[str]) -> tuple[dict[str, Any], Notes]:
        """The attributes of a cube whose scans are from these configurations."""
        sections = self._sections(min(instruments) if len(instruments) == 1 else self.default_instrument)
        instrument = dict(sections["instrumentConfiguration"])
        software = self.first.get("software", {})
        found: dict[str, Any] = {
            "sample": self.first.get("sample", {}).get("name"),
            "instrument_serial_number": instrument.pop(SERIAL_NUMBER, {}).get("value"),
        }
        found["instrument_model"], found["instrument_model_accession"] = _named(instrument, INSTRUMENT_MODEL)
        for name, component in COMPONENTS.items():
            found[name], found[f"{name}_accession"] = _named(sections[component.tag], component.accession)
        found["software"] = " ".join(filter(None, [software.get("id"), software.get("version")]))
        found["acquired"] = self.first.get("run", {}).get("startTimeStamp")
        for name, choices in SCAN_TERMS.items():
            said = {choices[key] for settings in self.scan_settings for key in settings if key in choices}
            found[name] = said.pop() if len(said) == 1 else None
        pixel_size, notes = self._pixel_size()
        return {name: value for name, value in (found | pixel_size).items() if value}, notes

    def _sections(self, instrument: str) -> Sections:
        return self._instruments.get(instrument) or next(iter(self._instruments.values()), self._instrument)

    def _pixel_size(self) -> tuple[dict[str, float | None], Notes]:
        each = [_pixel_size(settings) for settings in self.scan_settings]
        notes = tuple(note for _, own in each for note in own)
        sizes = list(dict.fromkeys(size for size, _ in each if any(size)))
        if len(sizes) > 1:
            listed = " and ".join(f"{x or y:g} x {y:g}" for x, y in sizes)
            return {}, (*notes, f"The scan settings give different pixel sizes, {listed} \u00b5m, so none is kept.")
        x, y = sizes[0] if sizes else (None, None)
        return {"pixel_size_x_um": x, "pixel_size_y_um": y}, notes


def _named(terms: Terms, general: str) -> tuple[str | None, str | None]:
    """The name and accession of the first term that is a kind of thing, or else the value of the general term."""
    for accession, term in terms.items():
        if accession != general and not term.get("value") and term.get("name"):
            return term["name"], accession
    return terms.get(general, {}).get("value"), None


def _pixel_size(settings: Terms) -> tuple[tuple[float | None, float | None], Notes]:
    x, x_notes = _micrometres(settings.get(_PIXEL_X))
    y, y_notes = _micrometres(settings.get(_PIXEL_Y))
    notes = x_notes + y_notes
    if x and not y and settings[_PIXEL_X].get("name", "").strip().lower() == "pixel size":
        # The first version of the vocabulary gave this term as an area.
        width, _ = _micrometres(settings.get(_WIDTH))
        count = _positive(settings.get(PIXEL_COUNTS[0]))
        if not (width and count):
            notes += (f"The pixel size {x:g} is taken as a length in micrometres; old exporters meant an area.",)
        elif abs(math.sqrt(x) - width / count) < abs(x - width / count):
            x = math.sqrt(x)
    return (x, y or x), notes


def _positive(term: Term | None) -> float | None:
    try:
        value = float((term or {}).get("value", "").replace(",", "."))
    except ValueError:
        return None
    return value if 1e-30 < value < 1e30 else None


def _micrometres(term: Term | None) -> tuple[float | None, Notes]:
    if term is None or (value := _positive(term)) is None:
        return None, ()
    unit = term.get("unitName", "").strip().lower()
    accession = term.get("unitAccession", "")
    by_name = _SYMBOLS.get(unit) or next((size for name, size in _MICROMETRES.items() if unit.startswith(name)), None)
    scale = by_name or _UNITS.get(accession)
    if scale is None and (unit or accession):
        return None, (f"The pixel size is left out, because its unit {unit or accession!r} is not a known length.",)
    length = float(f"{value * (scale or 1):.12g}")
    if scale != _UNITS.get(accession, scale):
        return length, (f"The unit of the pixel size is named {unit!r}, but {accession} is another. The name is used.",)
    return length, ()
