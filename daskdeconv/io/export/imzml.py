"""Writing imzML, one spectrum at a time: continuous profiles, or processed centroids."""

import hashlib
import re
import uuid
from array import array
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np

from daskdeconv.io.formats.psi.vocabulary import COMPONENTS, INSTRUMENT_MODEL, MS_LEVEL, SCAN_TERMS, SERIAL_NUMBER
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.fs.write_whole import written_whole
from daskdeconv.version import __version__

Position = tuple[int, ...]  # (x, y) or (x, y, z), as the cube has it

_MZ_TYPE = np.dtype("<f8")
_INTENSITY_TYPE = np.dtype("<f4")
_POLARITIES = {"negative": "MS:1000129", "positive": "MS:1000130"}
_MICROMETRE = 'unitCvRef="UO" unitAccession="UO:0000017" unitName="micrometer"'
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class _Entry(NamedTuple):
    x: int
    y: int
    z: int  # meaningful only in a volume
    length: int
    mz_offset: int
    intensity_offset: int


class _Binary:
    """The .ibd file as it grows, and a compact index of it. The XML follows, since its header needs the totals."""

    def __init__(self, file: IO[bytes]) -> None:
        self.identifier = uuid.uuid4()
        self.checksum = hashlib.sha1(usedforsecurity=False)
        self.is_volume = False
        self._file = file
        self._size = 0
        self._index = array("q")
        self.append(np.frombuffer(self.identifier.bytes, np.uint8), np.dtype(np.uint8))

    def append(self, values: np.ndarray, dtype: np.dtype) -> int:
        """Write an array, and return its offset."""
        data = np.asarray(values, dtype).tobytes()
        self._file.write(data)
        self.checksum.update(data)
        self._size += len(data)
        return self._size - len(data)

    def add_spectrum(self, position: Position, mz_offset: int, intensity: np.ndarray) -> None:
        self.is_volume |= len(position) == 3
        x, y, z = (*position, 1)[:3]
        self._index.extend(_Entry(x, y, z, len(intensity), mz_offset, self.append(intensity, _INTENSITY_TYPE)))

    @property
    def index(self) -> np.ndarray:
        return np.frombuffer(self._index, np.int64).reshape(-1, len(_Entry._fields))


class _Frame(NamedTuple):
    """The grid that the file declares. The standard counts pixels from 1, and readers index their images so."""

    shift: np.ndarray  # added to x, y and z
    size: np.ndarray

    @classmethod
    def around(cls, positions: np.ndarray, coords: Mapping[Any, Any]) -> "_Frame":
        """The frame of some positions, and of the cube's pixels that have no spectrum."""
        low = positions.min(axis=0, initial=1)
        high = positions.max(axis=0, initial=np.iinfo(np.int64).min)
        for axis, dim in enumerate("xyz"):
            values = np.asarray(coords.get(dim, []))
            if values.dtype.kind in "iu" and values.size and np.isin(positions[:, axis], values).all():
                low[axis] = min(low[axis], int(values.min()))
                high[axis] = max(high[axis], int(values.max()))
        return cls(1 - low, np.maximum(high, low) + 1 - low)


def write_profile_imzml(
    path: str | Path,
    mz: np.ndarray,
    spectra: Iterable[tuple[Position, np.ndarray]],
    attrs: Mapping[str, Any] | None = None,
) -> None:
    """Write (position, intensity) pairs on one axis to a local .imzML file and the .ibd beside it.

    `attrs` are a cube's. What they say of the sample, the pixels, the scans and the instrument is written.
    """
    files = locate(Path(path).with_suffix(".ibd")), locate(path)
    with written_whole(*files) as drafts, drafts[0].open("wb") as ibd, drafts[1].open("wb") as xml:
        binary = _Binary(ibd)
        mz_offset = binary.append(mz, _MZ_TYPE)
        for position, intensity in spectra:
            binary.add_spectrum(position, mz_offset, intensity)
        xml.writelines(part.encode() for part in _document(binary, attrs or {}, {}, centroided=False))


def write_centroid_imzml(
    xml: IO[bytes],
    ibd: IO[bytes],
    spectra: Iterable[tuple[Position, np.ndarray, np.ndarray]],
    attrs: Mapping[str, Any],
    coords: Mapping[Any, Any] | None = None,
) -> None:
    """Write (position, m/z, height) peak lists to two open files, which need not be seekable.

    The grid also covers the x, y and z among the cube's `coords`.
    """
    binary = _Binary(ibd)
    for position, mz, height in spectra:
        binary.add_spectrum(position, binary.append(mz, _MZ_TYPE), height)
    for part in _document(binary, attrs, coords or {}, centroided=True):
        xml.write(part.encode())


def is_exported_imzml(head: bytes) -> bool:
    """Whether a file that starts with these few kilobytes is one of `write_centroid_imzml`."""
    return b'<software id="daskdeconv"' in head and b'name="peak picking"' in head


def xml_text(value: object) -> str:
    """`value` as text, without the characters that XML cannot hold even when escaped."""
    return _NOT_XML.sub("\ufffd", str(value))


@lru_cache(1024)  # the same few are written for every spectrum
def _quoted(text: str) -> str:
    return quoteattr(xml_text(text))


def _param(accession: str, name: str, value: object = "", unit: str = "") -> str:
    vocabulary = accession.partition(":")[0]
    quoted = f'"{value}"' if isinstance(value, int) else _quoted(str(value))
    attributes = f'cvRef="{vocabulary}" accession="{accession}" name={_quoted(name)} value={quoted} {unit}'
    return f"<cvParam {attributes.rstrip()}/>"


def _document(
    binary: _Binary, attrs: Mapping[str, Any], coords: Mapping[Any, Any], *, centroided: bool
) -> Iterator[str]:
    frame = _Frame.around(binary.index[:, :3], coords)
    yield _header(binary, frame, attrs, centroided=centroided)
    shift = np.pad(frame.shift, (0, len(_Entry._fields) - 3))
    for number, row in enumerate(binary.index):
        yield _spectrum(number, _Entry(*(row + shift).tolist()), binary.is_volume)
    yield "</spectrumList>\n</run>\n</mzML>\n"


def _scan_settings(frame: _Frame, attrs: Mapping[str, Any]) -> Iterator[str]:
    for name, choices in SCAN_TERMS.items():  # the standard requires all four
        accession = next((key for key, choice in choices.items() if choice == attrs.get(name)), next(iter(choices)))
        yield _param(accession, choices[accession])
    yield _param("IMS:1000042", "max count of pixels x", frame.size[0])
    yield _param("IMS:1000043", "max count of pixels y", frame.size[1])
    for axis, accession, name in (("x", "IMS:1000046", "pixel size (x)"), ("y", "IMS:1000047", "pixel size y")):
        if size := attrs.get(f"pixel_size_{axis}_um"):
            yield _param(accession, name, float(size), _MICROMETRE)
    for axis, shift in zip("xyz", frame.shift.tolist(), strict=True):
        if shift:
            yield f'<userParam name="added to position {axis}" value="{shift}"/>'


def _term_for(name: str, attrs: Mapping[str, Any], general: str, general_name: str) -> str:
    """The source's own term for an attribute, or else the general term, which names no instrument."""
    accession = str(attrs.get(f"{name}_accession", ""))
    if name in attrs and re.fullmatch(r"I?MS:[0-9]{7}", accession):
        return _param(accession, attrs[name])
    return _param(general, general_name, attrs.get(name, ""))


def _instrument(attrs: Mapping[str, Any]) -> Iterator[str]:
    yield _term_for("instrument_model", attrs, INSTRUMENT_MODEL, "instrument model")
    if serial := attrs.get("instrument_serial_number"):
        yield _param(SERIAL_NUMBER, "instrument serial number", serial)
    if attrs.keys() & COMPONENTS.keys():  # the schema takes all three, or none
        yield f'<componentList count="{len(COMPONENTS)}">'
        for order, (name, part) in enumerate(COMPONENTS.items(), 1):
            yield f'<{part.tag} order="{order}">{_term_for(name, attrs, part.accession, part.name)}</{part.tag}>'
        yield "</componentList>"


def _polarity(attrs: Mapping[str, Any]) -> str:
    polarity = str(attrs.get("polarity"))
    return _param(_POLARITIES[polarity], f"{polarity} scan") if polarity in _POLARITIES else ""


def _header(binary: _Binary, frame: _Frame, attrs: Mapping[str, Any], *, centroided: bool) -> str:
    level = attrs.get("ms_level", 1)
    content = _param("MS:1000579", "MS1 spectrum") if level == 1 else _param("MS:1000580", "MSn spectrum")
    if centroided:
        kind = _param("MS:1000127", "centroid spectrum")
        mode = _param("IMS:1000031", "processed")
        processing = _param("MS:1000035", "peak picking")
    else:
        kind = _param("MS:1000128", "profile spectrum")
        mode = _param("IMS:1000030", "continuous")
        processing = _param("MS:1000544", "Conversion to mzML")
    external = _param("MS:1000576", "no compression") + _param("IMS:1000101", "external data", "true")
    sample = _quoted(str(attrs.get("sample") or attrs.get("name", "sample")))
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1">
<cvList count="3">
  <cv id="MS" fullName="Proteomics Standards Initiative Mass Spectrometry Ontology"
      URI="http://purl.obolibrary.org/obo/ms.obo"/>
  <cv id="UO" fullName="Unit Ontology"
      URI="http://purl.obolibrary.org/obo/uo.obo"/>
  <cv id="IMS" fullName="Mass Spectrometry Imaging Ontology"
      URI="https://raw.githubusercontent.com/imzML/imzML/master/imagingMS.obo"/>
</cvList>
<fileDescription><fileContent>
  {content}
  {kind}
  {mode}
  {_param("IMS:1000080", "universally unique identifier", binary.identifier)}
  {_param("IMS:1000091", "ibd SHA-1", binary.checksum.hexdigest())}
</fileContent></fileDescription>
<referenceableParamGroupList count="3">
  <referenceableParamGroup id="mzArray">
    {_param("MS:1000514", "m/z array", unit='unitCvRef="MS" unitAccession="MS:1000040" unitName="m/z"')}
    {_param("MS:1000523", "64-bit float")}
    {external}
  </referenceableParamGroup>
  <referenceableParamGroup id="intensityArray">
    {_param("MS:1000515", "intensity array")}
    {_param("MS:1000521", "32-bit float")}
    {external}
  </referenceableParamGroup>
  <referenceableParamGroup id="spectrum">
    {content}
    {_param(MS_LEVEL, "ms level", level)}{_polarity(attrs)}
    {kind}
  </referenceableParamGroup>
</referenceableParamGroupList>
<sampleList count="1"><sample id="sample" name={sample}/></sampleList>
<softwareList count="1"><software id="daskdeconv" version="{__version__}">
  {_param("MS:1000799", "custom unreleased software tool", "daskdeconv")}
</software></softwareList>
<scanSettingsList count="1"><scanSettings id="scanSettings">
  {"".join(_scan_settings(frame, attrs))}
</scanSettings></scanSettingsList>
<instrumentConfigurationList count="1"><instrumentConfiguration id="instrument" scanSettingsRef="scanSettings">
  {"".join(_instrument(attrs))}
</instrumentConfiguration></instrumentConfigurationList>
<dataProcessingList count="1"><dataProcessing id="processing"><processingMethod order="1" softwareRef="daskdeconv">
  {processing}
</processingMethod></dataProcessing></dataProcessingList>
<run id="run" defaultInstrumentConfigurationRef="instrument" sampleRef="sample">
<spectrumList count="{len(binary.index)}" defaultDataProcessingRef="processing">
"""


def _array(group: str, length: int, dtype: np.dtype, offset: int) -> str:
    return f"""<binaryDataArray encodedLength="0">
      <referenceableParamGroupRef ref="{group}"/>
      {_param("IMS:1000103", "external array length", length)}
      {_param("IMS:1000104", "external encoded length", length * dtype.itemsize)}
      {_param("IMS:1000102", "external offset", offset)}
      <binary/>
    </binaryDataArray>"""


def _spectrum(number: int, entry: _Entry, is_volume: bool) -> str:
    depth = _param("IMS:1000052", "position z", entry.z) if is_volume else ""
    return f"""<spectrum id="spectrum={number + 1}" index="{number}" defaultArrayLength="0">
  <referenceableParamGroupRef ref="spectrum"/>
  <scanList count="1">
    {_param("MS:1000795", "no combination")}
    <scan instrumentConfigurationRef="instrument">
      {_param("IMS:1000050", "position x", entry.x)}
      {_param("IMS:1000051", "position y", entry.y)}{depth}
    </scan>
  </scanList>
  <binaryDataArrayList count="2">
    {_array("mzArray", entry.length, _MZ_TYPE, entry.mz_offset)}
    {_array("intensityArray", entry.length, _INTENSITY_TYPE, entry.intensity_offset)}
  </binaryDataArrayList>
</spectrum>
"""
