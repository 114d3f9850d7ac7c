"""Curves and images as the page's scripts read them: deflated, in base64, and within a size."""

import base64
import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from daskdeconv.report.fits import Fit
from daskdeconv.report.ions import TARGET, IonList
from daskdeconv.report.plots import colour_limits

_CURVE_BYTES = 10_000_000
_CURVE_VALUES = 16_000_000  # what a browser still draws without delay
# A pixel's level rises with the root of its value up to the top of the usual colour scale, and from there with the
# logarithm up to the highest value. So faint and hot pixels stay distinct under any contrast, or over their TIC.
_TOP_LEVEL = 224
_HIGHEST_LEVEL = 254
_NO_VALUE = 255
_MZ_BYTES = 12  # of an ion that is left out


def as_base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def packed_array(values: np.ndarray, dtype: str) -> str:
    return as_base64(zlib.compress(values.astype(dtype).tobytes(), 3))


def size_of(content: Any) -> int:
    return len(json.dumps(content))


def pack_spectra(fits: Sequence[Fit], mz: np.ndarray) -> dict[str, Any]:
    """The curves. If they are too large, each run of channels keeps only its two extremes."""
    excess = len(mz) * sum(len(fit.curves) for fit in fits) / _CURVE_VALUES
    run = 1
    while True:
        if excess > 1:
            run = int(max(run, 2) * excess) + 1
        packed = _pack_curves(fits, mz, run)
        excess = size_of([packed["mz"], [plot["lines"] for plot in packed["plots"]]]) / _CURVE_BYTES
        if excess <= 1 or run >= len(mz):
            return packed


def _pack_curves(fits: Sequence[Fit], mz: np.ndarray, run: int) -> dict[str, Any]:
    starts = np.arange(0, len(mz), run)

    def thinned(curve: np.ndarray) -> np.ndarray:
        if run == 1:
            return curve
        return np.column_stack([np.fmin.reduceat(curve, starts), np.fmax.reduceat(curve, starts)])

    plots = [
        {
            "lines": {name: packed_array(thinned(curve), "<f4") for name, curve in fit.curves.items()},
            "peak_mz": packed_array(fit.peak_mz, "<f8"),
            "peak_height": packed_array(fit.peak_height, "<f4"),
        }
        for fit in fits
    ]
    return {"mz": packed_array(thinned(mz), "<f8"), "plots": plots, "run": run}


def pack_ions(
    lists: Mapping[str, IonList], fwhm_at: Callable[[np.ndarray], np.ndarray], room: int
) -> dict[str, dict[str, Any]]:
    """As many images as fit in `room` bytes. Targets come first. Then the lists take turns, from their strongest."""
    room -= _MZ_BYTES * sum(len(ions.mz) for ions in lists.values())
    widths = {kind: fwhm_at(ions.mz) for kind, ions in lists.items()}
    shown: dict[str, list[dict[str, Any]]] = {kind: [] for kind in lists}
    turns = sorted((kind != TARGET, rank, kind) for kind, ions in lists.items() for rank in range(len(ions.images)))
    for _, rank, kind in turns:
        ion = _pack_ion(lists[kind], rank) | {"fwhm": _rounded(widths[kind][rank])}
        room -= size_of(ion) + 2
        if room < 0:
            break
        shown[kind].append(ion)
    return {
        kind: {"ions": shown[kind], "left_out": ions.mz[len(shown[kind]) :].round(4).tolist()}
        for kind, ions in lists.items()
    }


def _rounded(value: float | np.floating) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None


def _pack_ion(ions: IonList, rank: int) -> dict[str, Any]:
    image = np.atleast_1d(ions.images[rank])
    known = np.isfinite(image)
    values = image[known] if known.any() else np.zeros(1)
    top = colour_limits(image, from_zero=True)[1]
    packed: dict[str, Any] = {
        "mz": round(float(ions.mz[rank]), 6),
        "charge": None if ions.charge is None else int(ions.charge[rank]),
        "mean": _rounded(values.mean(dtype=float)),
        "highest": _rounded(values.max()),
        "present": _rounded(np.mean(values > 0)),
        "top": _rounded(top),
        "image": packed_array(np.where(known, _levels(image, top, values.max()), _NO_VALUE), "u1"),
    }
    if ions.name is not None:
        packed["name"] = ions.name[rank]
    if ions.section_means is not None:
        packed["section_means"] = [list(map(_rounded, means)) for means in ions.section_means[rank]]
    return packed


def _levels(image: np.ndarray, top: float, highest: float) -> np.ndarray:
    shares = np.maximum(image / (top or 1), 0)
    levels = np.sqrt(np.minimum(shares, 1)) * _TOP_LEVEL
    if highest > top > 0:
        levels += (_HIGHEST_LEVEL - _TOP_LEVEL) * np.log(np.maximum(shares, 1)) / np.log(float(highest) / top)
    return np.rint(np.minimum(levels, _HIGHEST_LEVEL))
