"""The terms that imzML and mzML share: number types, compression and metadata."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

Terms = dict[str, Mapping[str, str]]  # the attributes of each cvParam, by accession

PROBE_BYTES = 2**16
WIDTHS = (1, 2, 4, 8)

_ROLES = {"MS:1000514": "m/z", "MS:1000515": "intensity"}
_TYPES = {
    "MS:1000520": "<f2",
    "MS:1000521": "<f4",
    "MS:1000523": "<f8",
    "MS:1000519": "<i4",
    "MS:1000522": "<i8",
    "IMS:1100000": "<i1",
    "IMS:1100001": "<i2",
    "IMS:1000141": "<i4",
    "IMS:1000142": "<i8",
}
_TYPE_NAME = re.compile(r"(unsigned )?(8|16|32|64)-bit (unsigned )?(float|integer)")
_ZLIB, _UNCOMPRESSED = "MS:1000574", "MS:1000576"
_LABELS = {"MS:1000127": "centroid", "MS:1000128": "profile"}
_POLARITIES = {"MS:1000129": "negative", "MS:1000130": "positive"}
_MICROMETRES = {"nanomet": 1e-3, "micromet": 1.0, "micron": 1.0, "millimet": 1e3, "centimet": 1e4, "met": 1e6}
_SYMBOLS = {"nm": 1e-3, "um": 1.0, "\u00b5m": 1.0, "\u03bcm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_UNITS = {"UO:0000018": 1e-3, "UO:0000017": 1.0, "UO:0000016": 1e3, "UO:0000015": 1e4, "UO:0000008": 1e6}
_SECTIONS = (
    "fileContent",
    "sourceFile",
    "contact",
    "sample",
    "software",
    "scanSettings",
    "instrumentConfiguration",
    "source",
    "analyzer",
    "detector",
    "dataProcessing",
    "run",
)


class Declared(NamedTuple):
    """What a header says of an array."""

    role: str | None  # "m/z", "intensity", or None for any other array
    dtypes: tuple[str, ...]  # by accession, then by name if that differs
    compression: str | None  # None, "zlib", or the name of another method


def declared(terms: Terms) -> Declared:
    names = {accession: " ".join(term.get("name", "").lower().split()) for accession, term in terms.items()}
    roles = [_ROLES[accession] for accession in terms if accession in _ROLES]
    roles += [role for role in _ROLES.values() if f"{role} array" in names.values()]
    dtypes = [_TYPES[accession] for accession in terms if accession in _TYPES]
    for match in filter(None, map(_TYPE_NAME.fullmatch, names.values())):
        kind = "f" if match[4] == "float" else "u" if match[1] or match[3] else "i"
        if (kind, match[2]) != ("f", "8"):
            dtypes.insert(0 if kind == "u" else len(dtypes), f"<{kind}{int(match[2]) // 8}")
    methods = [
        name
        for accession, name in names.items()
        if "compression" in name
        and accession not in (_ZLIB, _UNCOMPRESSED)
        and name not in ("no compression", "zlib compression")
    ]
    zlib = _ZLIB in terms or "zlib compression" in names.values()
    compression = methods[0] if methods else "zlib" if zlib else None
    return Declared(roles[0] if roles else None, tuple(dict.fromkeys(dtypes)), compression)


def number_type(said: Declared, width: float, content: bytes) -> np.dtype | None:
    """The type of values that have `width` bytes each and start with `content`, if one fits."""
    if width not in WIDTHS:
        return None
    types, width = [np.dtype(name) for name in said.dtypes], int(width)
    dtype = next((dtype for dtype in types if dtype.itemsize == width), None)
    if width < 4:
        return dtype or (np.dtype(f"<{types[0].kind}{width}") if types[0].kind != "f" else None)
    dtype = dtype or np.dtype(f"<{types[0].kind}{width}")

    # Whole numbers look denormal as floats, and floats look like billions as whole numbers.
    bits = np.frombuffer(content, f"<i{width}", len(content) // width)
    with np.errstate(invalid="ignore"):
        sizes = np.abs(bits[bits != 0].view(f"<f{width}"))
    if len(sizes) >= 8 and dtype.kind == "f" and np.mean((sizes > 0) & (sizes < np.finfo(dtype).tiny)) > 0.95:
        return np.dtype(f"<i{width}") if (bits[bits != 0] > 0).all() and _not_underflow(bits) else dtype
    if len(sizes) >= 8 and dtype.kind != "f" and ((sizes > 1e-6) & (sizes < 1e12)).all():
        whole = (sizes == np.rint(sizes)).all()
        if whole or width == 8 or any(other.kind == "f" for other in types):
            return np.dtype(f"<f{width}")
    return dtype


def _not_underflow(bits: np.ndarray) -> bool:
    """The far tail of a simulated peak is denormal too, but it only rises or only falls."""
    steps = np.diff(bits)
    return bool((steps > 0).any() and (steps < 0).any())


def spectrum_labels(terms: Terms) -> set[str]:
    """Which of "profile" and "centroid" the terms say, by accession or by name."""
    said = {label for accession, label in _LABELS.items() if accession in terms}
    return said | {
        label for label in _LABELS.values() for term in terms.values() if term.get("name") == f"{label} spectrum"
    }


def polarities(terms: Terms) -> list[str]:
    return [polarity for accession, polarity in _POLARITIES.items() if accession in terms]


class Header:
    """Collects the part of a file that comes before its spectra."""

    def __init__(self) -> None:
        self.root: str | None = None
        self.groups: dict[str, Terms] = {}
        self.sections: dict[str, Terms] = {section: {} for section in _SECTIONS}
        self.first: dict[str, Mapping[str, str]] = {}  # the attributes of the first element of each kind
        self._terms: Terms = {}

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self.root = self.root or tag
        if tag == "cvParam":
            self._terms.setdefault(attributes.get("accession", ""), attributes)
        elif tag == "referenceableParamGroupRef":
            self._terms.update(self.groups.get(attributes.get("ref", ""), {}))
        elif tag == "referenceableParamGroup":
            self._terms = self.groups[attributes.get("id", "")] = {}
        elif tag in _SECTIONS or tag == "spectrumList":
            self._terms = self.sections.get(tag, {})
            self.first.setdefault(tag, attributes)

    def attrs(self, notes: list[str]) -> dict[str, Any]:
        """The metadata that a cube keeps."""
        instrument = dict(self.sections["instrumentConfiguration"])
        software = self.first.get("software", {})
        found = {
            "sample": self.first.get("sample", {}).get("name"),
            "instrument_serial_number": instrument.pop("MS:1000529", {}).get("value"),
            "instrument_model": _named(instrument, "MS:1000031"),
            "ion_source": _named(self.sections["source"], "MS:1000008"),
            "analyzer": _named(self.sections["analyzer"], "MS:1000443"),
            "detector": _named(self.sections["detector"], "MS:1000026"),
            "software": " ".join(filter(None, [software.get("id"), software.get("version")])),
            "acquired": self.first.get("run", {}).get("startTimeStamp"),
            **_pixel_size(self.sections["scanSettings"], notes),
        }
        return {name: value for name, value in found.items() if value}


def _named(terms: Terms, general: str) -> str | None:
    """The first term that names a kind of thing, or else the value given to the general term."""
    names = (term.get("name") for accession, term in terms.items() if accession != general and not term.get("value"))
    return next(names, None) or terms.get(general, {}).get("value")


def _pixel_size(settings: Terms, notes: list[str]) -> dict[str, float | None]:
    x, y = (_micrometres(settings.get(accession), notes) for accession in ("IMS:1000046", "IMS:1000047"))
    if x and not y and settings["IMS:1000046"].get("name", "").strip().lower() == "pixel size":
        # The first version of the vocabulary gave this term as an area.
        width, count = _micrometres(settings.get("IMS:1000044"), []), _positive(settings.get("IMS:1000042"))
        if not (width and count):
            notes.append(f"The pixel size {x:g} is taken as a length in micrometres; old exporters meant an area.")
        elif abs(math.sqrt(x) - width / count) < abs(x - width / count):
            x = math.sqrt(x)
    return {"pixel_size_x_um": x, "pixel_size_y_um": y or x}


def _positive(term: Mapping[str, str] | None) -> float | None:
    try:
        value = float((term or {}).get("value", "").replace(",", "."))
    except ValueError:
        return None
    return value if 1e-30 < value < 1e30 else None


def _micrometres(term: Mapping[str, str] | None, notes: list[str]) -> float | None:
    if term is None or (value := _positive(term)) is None:
        return None
    unit, accession = term.get("unitName", "").strip().lower(), term.get("unitAccession", "")
    by_name = _SYMBOLS.get(unit) or next((size for name, size in _MICROMETRES.items() if unit.startswith(name)), None)
    scale = by_name or _UNITS.get(accession)
    if scale is None and (unit or accession):
        notes.append(f"The pixel size is left out, because its unit {unit or accession!r} is not a known length.")
        return None
    if scale != _UNITS.get(accession, scale):
        notes.append(f"The unit of the pixel size is named {unit!r}, but {accession} is another. The name is used.")
    return float(f"{value * (scale or 1):.12g}")
