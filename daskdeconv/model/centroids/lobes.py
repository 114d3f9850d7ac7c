"""Side lobes: maxima beside a strong ion that a Fourier transform makes, and that the instrument picks as peaks."""

import numpy as np

from daskdeconv.model.centroids.ions import NEAR, Ions, sum_in_windows
from daskdeconv.numerics.point_lists import PointLists

_TALLEST_LOBE = 1 / 3  # of its ion
_LOOSEST_RATIO = 0.3  # the standard deviation of its logarithm
_FEWEST_PIXELS = 8
_NEARLY_ALL = 0.95
_ISOTOPE = (0.99, 1.01)  # how far a lighter isotope lies below


def _is_lobe(lobe: np.ndarray, moments: np.ndarray, ion: np.ndarray) -> bool:
    """Whether some heights are a small and steady share of an ion's, that is picked only with it, and not always."""
    both = (lobe > 0) & (ion > 0)
    fewest = max(_FEWEST_PIXELS, _NEARLY_ALL * np.count_nonzero(lobe))
    if not fewest <= both.sum() < _NEARLY_ALL * np.count_nonzero(ion):
        return False
    ratios = np.log(lobe[both] / ion[both])
    # A shoulder is picked anywhere on the ion's flank, and its share follows from its place.
    places = np.vander(moments[both] / lobe[both], 2)
    rest = ratios - places @ np.linalg.lstsq(places, ratios)[0]
    spread = 1.48 * np.median(np.abs(rest - np.median(rest)))
    return bool(np.median(ratios) < np.log(_TALLEST_LOBE) and spread < _LOOSEST_RATIO)


def _may_be_isotope(ions: Ions, index: int) -> bool:
    first, stop = np.searchsorted(ions.mz, ions.mz[index] - np.array(_ISOTOPE[::-1]))
    return bool((ions.mean_height[first:stop] > ions.mean_height[index]).any())


def without_lobes(ions: Ions, sample: PointLists) -> Ions:
    """Each ion with the lobes that it has in a sample. The fine structure of an isotope looks alike, and is kept."""
    close = np.flatnonzero(np.diff(ions.mz) < NEAR * ions.mz[1:])
    if not len(close) or len(sample) < _FEWEST_PIXELS:
        return ions
    pictures = sum_in_windows(sample, ions.windows, len(ions.mz)).toarray()
    ppm = 1e6 * (sample.position / ions.mz[np.searchsorted(ions.stop[:-1], sample.position)] - 1)
    moments = sum_in_windows(sample.with_values(sample.value * ppm), ions.windows, len(ions.mz)).toarray()
    joined = Ions(*np.array(ions))
    is_kept = np.ones(len(ions.mz), bool)
    for first in close.tolist():
        lobe, ion = sorted((first, first + 1), key=ions.mean_height.__getitem__)
        is_free = is_kept[lobe] and is_kept[ion] and not _may_be_isotope(ions, ion)
        if is_free and _is_lobe(pictures[:, lobe], moments[:, lobe], pictures[:, ion]):
            is_kept[lobe] = False
            joined.start[ion] = joined.start[[lobe, ion]].min()
            joined.stop[ion] = joined.stop[[lobe, ion]].max()
            joined.mean_height[ion] += joined.mean_height[lobe]
    return joined.only(is_kept)
