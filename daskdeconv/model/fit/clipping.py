"""Peaks that are taller than the detector's range. Their flat tops are lower bounds."""

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.operators.reductions import largest
from daskdeconv.model.peaks.bins import Bins
from daskdeconv.model.peaks.templates import PEAK

_FLAT = 1e-3  # of the highest value: what corrections and rounding may have added to it
_SHORTEST = 3  # in channels. Any peak that lies between two channels has two alike.
_CORNER = 0.03  # of the highest value. A top that is only round has not fallen so far within its own length.
_BEYOND_NOISE = 10.0  # nor is a tie of a few counts a flat top
_LONGEST = 2.5  # in FWHM: the flat top of a peak that is 76 times the range. A longer one starts as a wider peak.


@kernel
def flat_tops(spectrum: np.ndarray, noise: float) -> np.ndarray:
    """The first and the last channel of each run at the highest value of a spectrum, if the detector clipped it."""
    n = len(spectrum)
    top = largest(spectrum, False)
    if np.isnan(top):
        top = 0.0
        for t in range(n):
            top = max(top, spectrum[t])
    ceiling = (1 - _FLAT) * top
    flat = 0
    for t in range(n):
        flat += spectrum[t] > ceiling
    runs = np.empty((flat, 2), np.int64)
    count = length = 0
    is_clipped = False
    for t in range(n * (flat >= _SHORTEST)):
        length = (length + 1) * (spectrum[t] > ceiling)
        if length and (t == n - 1 or not spectrum[t + 1] > ceiling):
            runs[count, 0] = t + 1 - length
            runs[count, 1] = t
            count += 1
            beside = max(spectrum[max(t + 1 - 2 * length, 0)], spectrum[min(t + length, n - 1)])
            is_clipped |= length >= _SHORTEST and top - beside > max(_CORNER * top, _BEYOND_NOISE * noise)
    return runs[: count * is_clipped]


@kernel
def clipped_peaks(bins: Bins, mz: np.ndarray, runs: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bins that hold some of `runs`, and for each run a Gaussian that crosses 1 at its ends."""
    touched = np.empty(len(level) * (len(runs) > 0), np.int64)
    peaks = np.zeros(len(runs), PEAK)
    count = t = 0
    for j in range(len(runs)):
        first = runs[j, 0]
        last = runs[j, 1]
        while t < len(level) and bins.edges[t] <= last:
            touched[count] = t
            count += bins.edges[t + 1] > first
            t += 1
        length = (mz[last] - mz[first]) * (1 + 1 / max(last - first, 1))
        fwhm = max(bins.fwhm[t - 1], length / _LONGEST)
        peaks[j]["bin"] = t - 1
        peaks[j]["mz"] = (mz[first] + mz[last]) / 2
        peaks[j]["fwhm"] = fwhm
        peaks[j]["stretch"] = np.log(fwhm / bins.fwhm[t - 1])
        peaks[j]["height"] = np.exp2((length / fwhm) ** 2)
        peaks[j]["floor"] = level[t - 1]
    return touched[:count], peaks
