"""Listed m/z values, as ions of the image.

Every ion has to be in the model, wanted or not, or else the baseline would rise under the others. So a listed m/z
takes the ion near it, and has the amount that it has in the full list. Those that take none are added in a second fit.
"""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.ions.ion_list import Ions, joined
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Settings

_NEAR = 0.5  # in widths
_SAME = 0.15  # Of several values near one ion, one this close is that ion. Otherwise they are its parts.
OUTSIDE = -1


class Listing(NamedTuple):
    extended: Ions  # the model of the second fit, which is empty if there is none
    columns: np.ndarray  # of each value, among the found ions and then the extended ones, or OUTSIDE


def _nearest(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.searchsorted((places[1:] + places[:-1]) / 2, values)


def _claims(values: np.ndarray, found: Ions) -> tuple[np.ndarray, np.ndarray]:
    """The ion that each value takes, or OUTSIDE, and whether each ion gives way to its listed parts."""
    if not len(found.mz):
        return np.full(len(values), OUTSIDE), np.zeros(0, bool)
    nearest = _nearest(values, found.mz)
    distances = np.abs(values - found.mz[nearest]) / found.fwhm[nearest]
    near = np.flatnonzero(distances < _NEAR)
    near = near[np.argsort(distances[near], kind="stable")]
    ions, firsts, counts = np.unique(nearest[near], return_index=True, return_counts=True)
    closest = near[firsts]
    is_parted = (counts > 1) & (distances[closest] > _SAME)
    taken = np.full(len(values), OUTSIDE)
    taken[closest[~is_parted]] = ions[~is_parted]
    return taken, np.isin(np.arange(len(found.mz)), ions[is_parted])


def listing_of(values: np.ndarray, found: Ions, mz: np.ndarray, settings: Settings) -> Listing:
    """For `values` in any order."""
    columns, is_parted = _claims(values, found)
    is_added = (columns == OUTSIDE) & (mz[0] <= values) & (values <= mz[-1])
    places = np.unique(values[is_added])
    added = Ions(places, fwhm_at(settings, places), np.ones(len(places)), np.zeros(len(places)))
    extended = joined(found.only(~is_parted), added) if len(places) else added
    columns[is_added] = len(found.mz) + np.searchsorted(extended.mz, values[is_added])
    return Listing(extended, columns)
