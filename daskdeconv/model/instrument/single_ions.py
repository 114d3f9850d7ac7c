"""What the smallest islands among zeros say of the noise. Where few ions are counted, most are single ions."""

import numpy as np

from daskdeconv.model.fit.islands import NEGLIGIBLE

_NARROWER = 0.85  # a single ion leaves only the detector's pulse, which is narrower than a peak of many
_LARGEST = 0.01  # the share of the islands that stand for peaks
_APART = 0.5  # the least share of zeros. With fewer, all but the lowest islands are several ions.
_SPIKE = 1.5  # in channels: narrower islands are raw counts
_FEW = 8
_STRAY = 10.0  # the most ions in an island that count as background


def _island_starts(y: np.ndarray) -> np.ndarray:
    is_point = y > NEGLIGIBLE * y.sum() / max(np.count_nonzero(y), 1)
    return np.flatnonzero(is_point & ~np.r_[False, is_point[:-1]])


def lowest_islands(y: np.ndarray) -> float:
    """The height that nine in ten islands exceed."""
    starts = _island_starts(y)
    return float(np.quantile(np.maximum.reduceat(y, starts), 0.1)) if len(starts) else np.inf


def single_ions(y: np.ndarray) -> tuple[float, float]:
    """The sum over a typical island, and the number of stray ions. Both are 0 unless islands are single ions."""
    starts = _island_starts(y)
    if len(starts) < _FEW or y.min() < 0:
        return 0.0, 0
    areas = np.add.reduceat(y, starts)
    breadths = areas / np.maximum.reduceat(y, starts)
    order = np.argsort(areas, kind="stable")
    typical = np.median(breadths[order[: len(order) // 2]])
    of_peaks = np.median(breadths[order[-int(_LARGEST * len(order)) - 3 :]])
    are_apart = np.mean(y == 0) >= _APART
    if not (typical < _SPIKE or (are_apart and typical < _NARROWER * of_peaks)):
        return 0.0, 0
    ion = float(np.median(areas) if are_apart else lowest_islands(y))
    return ion, np.minimum(areas / ion, _STRAY).sum()
