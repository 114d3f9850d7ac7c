"""Bruker flex spectra: counts in ``fid``, and the calibration of their times of flight in ``acqu``."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from daskdeconv.errors import InputError
from daskdeconv.io.formats.encodings import decoded
from daskdeconv.io.fs.contents import read_content
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.ranges import content_size
from daskdeconv.io.limits import MAX_PARAMETER_BYTES, check_channels
from daskdeconv.io.spectra import Notes, RawSpectrum

_PARAMETER = re.compile(r"^##[$.]?([^=\r\n]+)=([^\r\n]*(?:[\r\n]+(?!##|\$\$)[^\r\n]+)*)", re.MULTILINE)
_UNDOCUMENTED = "Bruker does not document its {} calibration, so m/z may differ a little from flexAnalysis."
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
    for name in ("acqu", "acqus", "ACQU", "ACQUS", "acqu.gz", "acqus.gz"):
        if (fid.parent / name).is_file():
            return fid.parent / name
    (fid.parent / "acqu").refuse_if_denied()
    raise InputError(f"{fid} needs its calibration, the file acqu, beside it. Copy the whole folder.")


def _read_parameters(fid: Location) -> _Parameters:
    with fid.reading():
        file = parameter_file(fid)
        content = read_content(file, MAX_PARAMETER_BYTES + 1)
    if len(content) > MAX_PARAMETER_BYTES:
        raise InputError(
            f"{file} is past the limit of {MAX_PARAMETER_BYTES:,} bytes. It is not from a flex instrument."
        )
    text = decoded(content).replace("\r", "\n")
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


def count_channels(fid: Location) -> tuple[int, int]:
    """How many the file holds, and how many it should. Instruments write some short, and some empty."""
    stated = int(_read_parameters(fid).number("TD"))
    with fid.reading():
        return content_size(fid) // 4, stated


def read_fid(fid: Location) -> RawSpectrum:
    parameters = _read_parameters(fid)
    if parameters.values.get("SPType", "0") != "0":
        raise InputError(
            f"{fid} is a fragment spectrum (LIFT or PSD), whose calibration is not known. Export it as mzML."
        )
    check_channels(count := int(parameters.number("TD")), fid)
    if count < 1:
        raise InputError(f"{parameters.file} gives {count} channels, so the spectrum is empty. Leave it out.")
    with fid.reading():
        content = read_content(fid, 4 * count + 4096)
    if not content[3:]:
        raise InputError(f"{fid} has become empty since it was opened. Copy it again.")
    if any(content[4 * count :]):
        raise InputError(
            f"{fid} has more than the {count:,} channels that acqu gives. Check that they belong together."
        )
    intensity = np.frombuffer(content, ">i4" if parameters.number("BYTORDA") else "<i4", min(count, len(content) // 4))
    time = parameters.number("DELAY") + parameters.number("DW") * np.arange(len(intensity))
    with np.errstate(all="ignore"):
        mz, notes = _calibrated(time, parameters)
        if correction := _high_precision(parameters):
            mz = _corrected(mz, *correction)
            notes += (_UNDOCUMENTED.format("high-precision"),)
        if not (np.isfinite(mz).all() and (np.diff(mz) > 0).all()):
            raise InputError(
                f"The calibration in {parameters.file} gives no rising m/z axis. Export the spectrum as text."
            )
    return RawSpectrum(mz, intensity, notes)


def _calibrated(time: np.ndarray, parameters: _Parameters) -> tuple[np.ndarray, Notes]:
    """Solve time = ML2 + sqrt(1e12 / ML1) r + ML3 r^2 for r, the root of m/z, or else the cubic law."""
    cubic = parameters.numbers_after("NTBCal", "V1.0CTOF2CalibrationConstants")[2:7]
    is_cubic = len(cubic) == 5 and cubic[1] > 0
    start, scale, square = cubic[:3] if is_cubic else map(parameters.number, ("ML2", "ML1", "ML3"))
    slope = np.sqrt(np.divide(1e12, scale))
    flight = time - start
    root = 2 * flight / (slope + np.sqrt(slope**2 + 4 * square * flight))  # this form holds as ML3 goes to zero
    if not is_cubic:
        return root * np.abs(root), ()
    law = Polynomial([0, slope, square, cubic[3]])
    for _ in range(20):
        root -= (law(root) - flight) / law.deriv()(root)
    return root * np.abs(root) - cubic[4], (_UNDOCUMENTED.format("cubic"),)


def _high_precision(parameters: _Parameters) -> tuple[Polynomial, float, float] | None:
    """The error of m/z and the range in which it was calibrated, if that correction is in use."""
    coefficients = parameters.numbers_after("HPCStr", "V1.0VectorDouble")[1:]
    if not coefficients or parameters.values.get("HPClUse") != "yes" or parameters.number("HPClOrd") <= 0:
        return None
    low = parameters.number("HPClBLo")
    high = parameters.number("HPClBHi")
    return (Polynomial(coefficients), low, high) if 0 < low < high else None


def _corrected(mz: np.ndarray, error: Polynomial, low: float, high: float) -> np.ndarray:
    """`mz` less its error. At a distance d beyond the range, the vendor's own export fades it as exp(-d^2)."""
    corrected = mz
    for _ in range(4):  # the distance is that of the corrected m/z
        inside = np.clip(corrected, low, high)
        corrected = mz - error(np.clip(mz, low, high)) * np.exp(-((corrected - inside) ** 2))
    return corrected
