"""Where a trial fit starts: with a peak fewer, with a row merged, or with a wide peak split."""

import numpy as np

from daskdeconv.model.compiled import inlined, inner
from daskdeconv.model.peaks.group import copy_peaks
from daskdeconv.model.peaks.rules import CLOSEST
from daskdeconv.model.peaks.templates import Peak
from daskdeconv.model.shapes import FWHM_PER_SIGMA

_IN_A_ROW = 0.8  # the most `overlap` of neighbours that one wide peak could replace


@inlined
def overlap(peaks: np.ndarray, j: int, other: int) -> float:
    """The distance of two peaks over the sum of their widths."""
    return abs(peaks[other]["mz"] - peaks[j]["mz"]) / (peaks[j]["fwhm"] + peaks[other]["fwhm"])


@inlined
def _absorb(keeper: Peak, lost: Peak) -> None:
    """Give one peak the area, the centre and the variance of two."""
    area = keeper["height"] * keeper["fwhm"] + lost["height"] * lost["fwhm"]
    share = lost["height"] * lost["fwhm"] / area
    apart = lost["mz"] - keeper["mz"]
    fwhm = np.sqrt(
        (1 - share) * keeper["fwhm"] ** 2
        + share * lost["fwhm"] ** 2
        + share * (1 - share) * (FWHM_PER_SIGMA * apart) ** 2
    )
    keeper["mz"] += share * apart
    keeper["stretch"] += np.log(fwhm / keeper["fwhm"])
    keeper["fwhm"] = fwhm
    keeper["height"] = area / fwhm


@inner
def without(peaks: np.ndarray, lost: int, trial: np.ndarray) -> None:
    """Where the fit starts without one peak: a neighbour within a width of it takes up its height."""
    copy_peaks(peaks[:lost], trial)
    copy_peaks(peaks[lost + 1 :], trial[lost:])
    for j in range(max(lost - 1, 0), min(lost + 1, len(peaks) - 1)):
        keeper = trial[j]
        apart = peaks[lost]["mz"] - keeper["mz"]
        if abs(apart) < keeper["fwhm"]:
            nearness = 1 - abs(apart) / keeper["fwhm"]
            added = peaks[lost]["height"] * nearness * min(peaks[lost]["fwhm"] / keeper["fwhm"], 1)
            keeper["height"] += added
            keeper["mz"] += apart * added / keeper["height"]
            return


@inner
def merge(peaks: np.ndarray, trial: np.ndarray) -> int:
    """Where the fit starts with the first row of close peaks as one wide peak. Returns how many peaks that leaves."""
    first = last = 0
    for j in range(1, len(peaks)):
        if overlap(peaks, j - 1, j) < _IN_A_ROW:
            last = j
        elif last == first:
            first = last = j
        else:
            break
    if last == first:
        return len(peaks)
    copy_peaks(peaks[: first + 1], trial)
    copy_peaks(peaks[last + 1 :], trial[first + 1 :])
    for j in range(first + 1, last + 1):
        _absorb(trial[first], peaks[j])
    return len(peaks) - (last - first)


@inner
def split(peaks: np.ndarray, wide: int, parts: int, trial: np.ndarray) -> None:
    """Where the fit starts with a wide peak as a row of `parts` that have the instrument's width."""
    copy_peaks(peaks[:wide], trial)
    copy_peaks(peaks[wide + 1 :], trial[wide + parts :])
    ratio = np.exp(peaks[wide]["stretch"])
    # Evenly spaced, with the same variance, and with heights that fall towards the ends.
    spacing = max(np.sqrt((ratio**2 - 1) * 20 / (parts**2 + 2 * parts - 3)) / FWHM_PER_SIGMA, 1.2 * CLOSEST)
    for i in range(parts):
        trial[wide + i] = peaks[wide]
        part = trial[wide + i]
        part["fwhm"] /= ratio
        part["stretch"] = 0.0
        part["height"] *= ratio * 6 * (i + 1) * (parts - i) / (parts * (parts + 1) * (parts + 2))
        part["mz"] += (i - (parts - 1) / 2) * spacing * part["fwhm"]
