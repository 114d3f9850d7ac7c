"""The terms that imzML and mzML share: number types, compression and the names of metadata."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from daskdeconv.io.formats.psi.packing import Packing, packing_of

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
_LABELS = {"MS:1000127": "centroid", "MS:1000128": "profile"}
_POLARITIES = {"MS:1000129": "negative", "MS:1000130": "positive"}
_POLARITY_BY_NAME = {f"{polarity} scan": accession for accession, polarity in _POLARITIES.items()}
_MOBILITY_ARRAY = re.compile(r".*(mobility|drift time).* array")

MS_LEVEL = "MS:1000511"
INSTRUMENT_MODEL = "MS:1000031"
SERIAL_NUMBER = "MS:1000529"
MOBILITY_OF_SCAN = {"MS:1002476", "MS:1002815"}  # a drift time, or an inverse reduced mobility
# By the attribute that keeps each. The first choice is the usual one.
SCAN_TERMS = {
    "linescan_sequence": {
        "IMS:1000401": "top down",
        "IMS:1000400": "bottom up",
        "IMS:1000402": "left right",
        "IMS:1000403": "right left",
        "IMS:1000404": "no direction",
    },
    "scan_pattern": {
        "IMS:1000413": "flyback",
        "IMS:1000410": "meandering",
        "IMS:1000411": "one way",
        "IMS:1000412": "random access",
    },
    "scan_type": {"IMS:1000480": "horizontal line scan", "IMS:1000481": "vertical line scan"},
    "line_scan_direction": {
        "IMS:1000491": "linescan left right",
        "IMS:1000490": "linescan right left",
        "IMS:1000492": "linescan bottom up",
        "IMS:1000493": "linescan top down",
    },
}


class Component(NamedTuple):
    """A part of an instrument: its element, and the general term for its kinds."""

    tag: str
    accession: str
    name: str


COMPONENTS = {
    "ion_source": Component("source", "MS:1000008", "ionization type"),
    "analyzer": Component("analyzer", "MS:1000443", "mass analyzer type"),
    "detector": Component("detector", "MS:1000026", "detector type"),
}


class Declared(NamedTuple):
    """What a header says of an array."""

    role: str | None  # "m/z", "intensity", "mobility", or None for any other array
    dtypes: tuple[str, ...]  # by accession, then by name if that differs
    packing: Packing


def key_of(term: Mapping[str, str]) -> str:
    """The accession of a cvParam. Some exporters give a polarity the wrong one, so there the name decides."""
    return _POLARITY_BY_NAME.get(term.get("name", "")) or term.get("accession", "")


def declared(terms: Terms) -> Declared:
    names = {accession: " ".join(term.get("name", "").lower().split()) for accession, term in terms.items()}
    return Declared(_role(terms, names), _number_types(names), packing_of(names))


def _role(terms: Terms, names: dict[str, str]) -> str | None:
    roles = [_ROLES[accession] for accession in names if accession in _ROLES]
    roles += [role for role in _ROLES.values() if f"{role} array" in names.values()]
    own_name = terms.get("MS:1000786", {}).get("value", "").lower()  # of an array that is not standard
    if any(map(_MOBILITY_ARRAY.fullmatch, [*names.values(), f"{own_name} array"])):
        roles.append("mobility")
    return roles[0] if roles else None


def _number_types(names: dict[str, str]) -> tuple[str, ...]:
    dtypes = [_TYPES[accession] for accession in names if accession in _TYPES]
    for match in filter(None, map(_TYPE_NAME.fullmatch, names.values())):
        width = int(match[2]) // 8
        if match[4] == "integer" and (match[1] or match[3]):
            dtypes.insert(0, f"<u{width}")  # no accession says that
        elif match[4] == "integer":
            dtypes.append(f"<i{width}")
        elif width > 1:
            dtypes.append(f"<f{width}")
    return tuple(dict.fromkeys(dtypes))


def number_type(said: Declared, width: float, content: bytes) -> np.dtype | None:
    """The type of values that have `width` bytes each and start with `content`, if one fits."""
    if width not in WIDTHS:
        return None
    types = [np.dtype(name) for name in said.dtypes]
    width = int(width)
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
