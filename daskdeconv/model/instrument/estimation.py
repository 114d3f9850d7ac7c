"""Settings with nothing left open: the width as knots, the shape, and the stiffness of the baseline."""

from collections.abc import Callable

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model import limits
from daskdeconv.model.instrument.peak_survey import survey_peaks
from daskdeconv.model.instrument.width_curve import width_knots
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.axis import checked_axis
from daskdeconv.settings import Settings, Shape, with_changes

# The baseline follows what is broader than this many sigmas of a peak.
_STIFFNESS = {1: 8.0, 2: 5.5}


def _given_knots(settings: Settings, mz: np.ndarray) -> list[tuple[float, float]] | None:
    ends = float(mz[0]), float(mz[-1])
    if settings.resolution is not None:
        if min(ends) <= 0:
            raise InputError(f"resolution needs a positive m/z axis, and this one reaches {min(ends):g}. Give fwhm.")
        return sorted((end, end / settings.resolution) for end in ends)
    if settings.fwhm is None:
        return None
    widths = np.asarray(settings.fwhm)
    return widths.tolist() if widths.ndim == 2 else sorted(zip(ends, np.broadcast_to(widths, 2).tolist(), strict=True))


def _default_mu(mz: np.ndarray, settings: Settings) -> float:
    sigma = np.median(limits.sigma_in_channels(mz, fwhm_at(settings, mz)))
    return float(f"{min((_STIFFNESS[settings.order] * sigma) ** (2 * settings.order), limits.MAX_MU):.4g}")


def resolve_settings(settings: Settings, mz: np.ndarray, sample: Callable[[], np.ndarray]) -> Settings:
    """Fill in what `settings` leave open, and check them against the solver's limits.

    `mz` is the axis as the user gave it, since a pair of widths refers to its first and last channel.
    `sample` gives spectra on the rising axis, and is called only if they are needed.
    """
    limits.check_length(len(mz))
    mz = checked_axis(mz)
    knots = _given_knots(settings, mz)
    mz = np.sort(mz)
    if settings.mu is not None:
        limits.check_mu(settings.mu)
    if knots is not None:
        settings = with_changes(settings, fwhm=knots)
        limits.check_width(mz, fwhm_at(settings, mz), settings.shape or Shape())

    if knots is None or settings.shape is None:
        survey = survey_peaks(sample(), mz, settings.shape, None if knots is None else fwhm_at(settings, mz))
        settings = with_changes(settings, shape=survey.shape, fwhm=knots or width_knots(survey, mz))
        limits.check_width(mz, fwhm_at(settings, mz), survey.shape)
    return with_changes(settings, mu=settings.mu or _default_mu(mz, settings))
