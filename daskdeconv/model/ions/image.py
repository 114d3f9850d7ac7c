"""One model of a whole image: the ways in.

`learn_reference` takes a sample, `survey_of` each block of the first reading, `choose_ions` those sums and a sample,
and `ImageModel.fit` each block of the second reading.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model.ions.amounts import AmountFit
from daskdeconv.model.ions.candidates import candidate_ions
from daskdeconv.model.ions.drift import Reference, measure_drift, without_drift
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.ions.listed import Listing, listing_of
from daskdeconv.model.ions.pictures import told_apart
from daskdeconv.model.ions.pixels import Pixels, in_batches, interpolated
from daskdeconv.model.ions.survey import Survey
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.numerics.shifts import Shifts
from daskdeconv.settings import Settings


class Images(NamedTuple):
    """A pixel that is invalid or was not measured is not usable, and is NaN."""

    amounts: np.ndarray  # (pixels, features)
    drift_ppm: np.ndarray  # at the middle of the axis, and NaN where the pixel could not show it
    is_usable: np.ndarray


@dataclass(frozen=True, eq=False)
class ImageModel:
    mz: np.ndarray
    settings: Settings
    reference: Reference
    ions: Ions
    listing: Listing | None = None
    follow_drift: bool = True

    def with_listed(self, values: np.ndarray) -> Self:
        return replace(self, listing=listing_of(values, self.ions, self.mz, self.settings))

    def _features(self, of_found: np.ndarray, of_extended: np.ndarray) -> np.ndarray:
        assert self.listing is not None
        outside = np.full((*of_found.shape[:-1], 1), np.nan, of_found.dtype)
        return np.concatenate([of_found, of_extended, outside], axis=-1)[..., self.listing.columns]

    @property
    def fwhm(self) -> np.ndarray:
        """Of each feature."""
        return self.ions.fwhm if self.listing is None else self._features(self.ions.fwhm, self.listing.extended.fwhm)

    def fit(self, block: Rows, known: Shifts | None = None) -> Images:
        """Each pixel on its own, from the mass errors that are `known` of it."""
        missing = np.full(len(block), np.nan, np.float32)
        images = Images(missing[:, np.newaxis].repeat(len(self.fwhm), axis=1), missing, np.zeros(len(block), bool))
        middle = (self.mz[:1] + self.mz[-1:]) / 2
        for pixels in in_batches(block, self.mz, self.settings, known):
            drift = measure_drift(pixels, self.reference)
            errors = interpolated(drift.shifts.knots, drift.shifts.offsets, middle)[:, 0]
            is_known = drift.shown | pixels.known.offsets.any(axis=1)
            images.drift_ppm[pixels.rows] = np.where(is_known, 1e6 * errors / (middle[0] or np.nan), np.nan)
            followed = drift if self.follow_drift else without_drift(pixels)
            amounts = AmountFit(pixels, followed, self.ions).amounts()
            if self.listing is not None:
                amounts = self._features(amounts, AmountFit(pixels, followed, self.listing.extended).amounts())
            images.amounts[pixels.rows] = amounts
            images.is_usable[pixels.rows] = True
        return images


def choose_ions(survey: Survey, sample: Pixels, reference: Reference) -> tuple[Ions, Reference]:
    """The ions and the anchors, both where the average pixel of the whole image has them."""
    if not survey.pixels:
        raise InputError("No pixel could be fitted, so there are no features to find. Check the source.")
    ions = candidate_ions(survey, sample.mz, sample.settings)
    ions = told_apart(ions, sample, measure_drift(sample, reference))
    usual = survey.drift / max(survey.shown, 1) @ reference.basis
    ions = ions._replace(mz=ions.mz + np.interp(ions.mz, reference.knots, usual))
    return ions, replace(reference, mz=reference.mz + np.interp(reference.mz, reference.knots, usual))
