"""The size of one ion, in spectra that count so few that most islands among their zeros are single ions."""

import numpy as np

from daskdeconv.model.fit.islands import SPECK

_NARROWER = 0.85  # a single ion leaves only the detector's pulse, which is narrower than a peak of many
_LARGEST = 0.01  # the share of the islands that stand for peaks
_FEW = 8
_STRAY = 10.0  # the most ions in an island that count as background


def single_ions(y: np.ndarray) -> tuple[float, float]:
    """The sum over a typical island, and the number of stray ions. Both are 0 unless islands are single ions."""
    ashore = y > SPECK * y.sum() / max(np.count_nonzero(y), 1)
    starts = np.flatnonzero(ashore & ~np.r_[False, ashore[:-1]])
    if len(starts) < _FEW or y.min() < 0:
        return 0.0, 0
    areas = np.add.reduceat(y, starts)
    breadths = areas / np.maximum.reduceat(y, starts)
    order = np.argsort(areas, kind="stable")
    typical = np.median(breadths[order[: len(order) // 2]])
    of_peaks = np.median(breadths[order[-int(_LARGEST * len(order)) - 3 :]])
    ion = float(np.median(areas))
    return (ion, np.minimum(areas / ion, _STRAY).sum()) if typical < _NARROWER * of_peaks or typical < 1.5 else (0.0, 0)
