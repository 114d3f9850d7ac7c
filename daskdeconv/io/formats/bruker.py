"""Bruker flex spectra: counts in ``fid``, and the calibration of their times of flight in ``acqu``."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import decoded
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.limits import MAX_TAG_BYTES, check_channels
from daskdeconv.io.spectra import Spectrum

_PARAMETER = re.compile(r"^##[$.]?([^=\r\n]+)=([^\r\n]*(?:[\r\n]+(?!##|\$\$)[^\r\n]+)*)", re.MULTILINE)
_POLARITIES = {"LD+": "positive", "LD-": "negative"}


@dataclass(frozen=True)
class _Parameters:
    file: Location
    values: dict[str, str]

    def number(self, name: str) -> float:
        try:
            if np.isfinite(value := float(self.values[name].replace(",", "."))):
                return value
        except (KeyError, ValueError):
            pass
        raise InputError(f"{self.file} has no number for {name}. It is damaged, or not from a flex instrument.")

    def numbers_after(self, name: str, word: str) -> list[float]:
        """The numbers that follow a word in a parameter that holds a whole record."""
        match = re.search(
            rf"{re.escape(word)}((?:\s+-?[0-9]+(?:\.[0-9]*)?(?:[eE][+-]?[0-9]+)?(?!\S))+)", self.values.get(name, "")
        )
        return [float(number) for number in match[1].split()] if match else []


def parameter_file(fid: Location) -> Location:
    for name in ("acqu", "acqus", "ACQU", "ACQUS"):
        if fid.fs.isfile((fid.parent / name).path):
            return fid.parent / name
    raise InputError(f"{fid} needs its calibration, the file acqu, beside it. Copy the whole folder.")


def _read_parameters(fid: Location) -> _Parameters:
    with fid.reading():
        file = parameter_file(fid)
        text = decoded(file.read_start(MAX_TAG_BYTES)).replace("\r", "\n")
    values = {name.strip(): value.strip().strip("<>") for name, value in _PARAMETER.findall(text)}
    if "END" not in values and not text.endswith("\n"):  # its last number may have lost digits
        raise InputError(f"{file} is truncated. Copy it again.")
    return _Parameters(file, values)


def read_metadata(fid: Location) -> dict[str, Any]:
    values = _read_parameters(fid).values
    found = {
        "instrument_model": values.get("SPECTROMETER/DATASYSTEM"),
        "instrument_serial_number": values.get("InstrID"),
        "software": values.get("FCVer"),
        "acquired": values.get("AQ_DATE"),
        "polarity": _POLARITIES.get(values.get("IONIZATION MODE", "")),
    }
    return {name: value for name, value in found.items() if value}


def read_fid(fid: Location, notes: list[str]) -> Spectrum:
    parameters = _read_parameters(fid)
    if parameters.values.get("SPType", "0") != "0":
        raise InputError(
            f"{fid} is a fragment spectrum (LIFT or PSD), whose calibration is not known. Export it as mzML."
        )
    check_channels(count := int(parameters.number("TD")), fid)
    if count < 1:
        raise InputError(f"{parameters.file} gives {count} channels, so the spectrum is empty. Leave it out.")
    with fid.reading():
        content = fid.read_start(4 * count + 4096)
    if len(content) < 4 * count:
        raise InputError(f"{fid} is truncated: it has {len(content):,} bytes of {4 * count:,}. Copy it again.")
    if any(content[4 * count :]):
        raise InputError(
            f"{fid} has more than the {count:,} channels that acqu gives. Check that they belong together."
        )
    intensity = np.frombuffer(content, ">i4" if parameters.number("BYTORDA") else "<i4", count)
    with np.errstate(all="ignore"):
        mz = _calibrated(parameters.number("DELAY") + parameters.number("DW") * np.arange(count), parameters, notes)
        if not (np.isfinite(mz).all() and (np.diff(mz) > 0).all()):
            raise InputError(
                f"The calibration in {parameters.file} gives no rising m/z axis. Export the spectrum as text."
            )
    return Spectrum(mz, intensity)


def _calibrated(time: np.ndarray, parameters: _Parameters, notes: list[str]) -> np.ndarray:
    """Solve time = ML2 + sqrt(1e12 / ML1) r + ML3 r^2 for r, the root of m/z."""
    cubic = parameters.numbers_after("NTBCal", "V1.0CTOF2CalibrationConstants")[2:7]
    is_cubic = len(cubic) == 5 and cubic[1] > 0
    start, scale, square = cubic[:3] if is_cubic else map(parameters.number, ("ML2", "ML1", "ML3"))
    slope, flight = np.sqrt(np.divide(1e12, scale)), time - start
    root = 2 * flight / (slope + np.sqrt(slope**2 + 4 * square * flight))  # this form holds as ML3 goes to zero
    if is_cubic:
        notes.append("Bruker does not document its cubic calibration, so m/z may differ a little from flexAnalysis.")
        law = Polynomial([0, slope, square, cubic[3]])
        for _ in range(20):
            root -= (law(root) - flight) / law.deriv()(root)
    mz = root * np.abs(root) - (cubic[4] if is_cubic else 0)

    correction = parameters.numbers_after("HPCStr", "V1.0VectorDouble")[1:]
    if correction and parameters.values.get("HPClUse") == "yes" and parameters.number("HPClOrd") > 0:
        low, high = parameters.number("HPClBLo"), parameters.number("HPClBHi")
        if 0 < low < high:
            notes.append(
                "Bruker does not document its high-precision calibration, so m/z may differ a little from flexAnalysis."
            )
            mz -= Polynomial(correction)(np.clip(mz, low, high))  # held beyond its range, so that the axis has no jump
    return mz
