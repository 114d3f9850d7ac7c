"""What the fit on bins shares between all pixels, built once per process."""

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model.limits import channel_spacing
from daskdeconv.model.operators.problem import matrix_settings
from daskdeconv.model.peaks.bins import Bins, make_bins
from daskdeconv.model.peaks.cells import Suppleness
from daskdeconv.model.peaks.templates import Templates, make_templates
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Settings

_LOCK = threading.Lock()


class BinnedAxis(NamedTuple):
    mz: np.ndarray  # of the channels
    places: np.ndarray  # their numbers
    sharp: np.ndarray  # their blur, which is zero
    bins: Bins
    suppleness: Suppleness
    templates: Templates


def _suppleness(bins: Bins, mu: float, settings: Settings) -> Suppleness:
    """`mu` holds where peaks have their median width in channels. The baseline is stiffer where they are wider."""
    width = bins.per_fwhm * bins.size
    wander = (np.median(width[bins.of_channel]) / width) ** (2 * settings.order) / mu
    if settings.zero_baseline:
        return Suppleness(wander, 0, False)
    return Suppleness(wander, settings.order, settings.boundary != "free")


@lru_cache(2)
def _cached(axis: bytes, settings: Settings) -> BinnedAxis:
    if settings.mu is None or settings.shape is None:
        raise InputError("These settings are not resolved. Pass them through estimate first.")
    mz = np.frombuffer(axis).copy()
    bins = make_bins(mz, fwhm_at(settings, mz), channel_spacing(mz))
    return BinnedAxis(
        mz,
        np.arange(float(len(mz))),
        np.zeros(len(mz)),
        bins,
        _suppleness(bins, settings.mu, settings),
        make_templates(settings.shape),
    )


def binned_axis(mz: np.ndarray, settings: Settings) -> BinnedAxis:
    with _LOCK:
        return _cached(np.asarray(mz, np.float64).tobytes(), matrix_settings(settings))
