"""The size of one ion, in spectra that count so few that most islands among their zeros are single ions."""

import numpy as np

from daskdeconv.model.fit.islands import cut_off_level

_NARROWER = 0.85  # a single ion leaves only the detector's pulse, which is narrower than a peak of many
_LARGEST = 0.01  # the share of the islands that stand for peaks
_FEW = 8


def ion_area(y: np.ndarray) -> float:
    """The sum over the channels of a typical island, if that is a single ion, and otherwise 0."""
    starts = np.flatnonzero((y > 0) & (np.r_[0, y[:-1]] <= 0))
    if len(starts) < _FEW:
        return 0.0
    areas = np.add.reduceat(y, starts)
    breadths = areas / np.maximum.reduceat(y, starts)
    order = np.argsort(areas, kind="stable")
    typical = np.median(breadths[order[: len(order) // 2]])
    of_peaks = np.median(breadths[order[-int(_LARGEST * len(order)) - 3 :]])
    return float(np.median(areas)) if typical < _NARROWER * of_peaks or typical < 1.5 else 0.0


def shot_noise_of(rows: list[np.ndarray]) -> float:
    """In units of each spectrum's own noise, as the setting is."""
    return float(np.median([ion_area(y) / cut_off_level(y) for y in rows if y.any()] or [0.0]))
