"""What the fit on bins shares between all pixels, built once per process."""

import threading
from typing import NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model.limits import channel_spacing, default_mu
from daskdeconv.model.operators.problem import matrix_settings
from daskdeconv.model.peaks.bins import Bins, make_bins
from daskdeconv.model.peaks.cells import Smoothness
from daskdeconv.model.peaks.templates import Templates, make_templates
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Settings

_NOISE_FOLLOWED = 0.31  # by the usual baseline: a share of white noise's variance on the scale of a peak
_LOCK = threading.Lock()
_LAST: dict[Settings, "BinnedAxis"] = {}


class BinnedAxis(NamedTuple):
    mz: np.ndarray  # of the channels
    places: np.ndarray  # their numbers
    sharp: np.ndarray  # their blur, which is zero
    bins: Bins
    smoothness: Smoothness
    templates: Templates
    widths: float  # how many peaks' widths the axis is long


def _smoothness(bins: Bins, mu: float, usual_mu: float, settings: Settings) -> Smoothness:
    """`mu` holds where peaks have their median width in channels. The baseline is stiffer where they are wider."""
    width = bins.per_fwhm * bins.size
    step_variance = (np.median(width[bins.of_channel]) / width) ** (2 * settings.order) / mu
    followed = _NOISE_FOLLOWED * min(usual_mu / mu, 1) ** (0.5 / settings.order)
    return Smoothness(step_variance, settings.order, settings.boundary != "free", float(np.sqrt(1 - followed)))


def _make(mz: np.ndarray, settings: Settings) -> BinnedAxis:
    if settings.mu is None or settings.shape is None:
        raise InputError("These settings are not resolved. Pass them through estimate first.")
    fwhm = fwhm_at(settings, mz)
    bins = make_bins(mz, fwhm, channel_spacing(mz))
    sharp = np.zeros(len(mz))
    templates = make_templates(settings.shape)
    widths = float(np.minimum(1 / bins.per_fwhm, 1).sum())
    if settings.zero_baseline:  # zeros that are never written take no memory
        return BinnedAxis(mz, sharp, sharp, bins, Smoothness(sharp, 0, False, 1.0), templates, widths)
    smoothness = _smoothness(bins, settings.mu, default_mu(mz, fwhm, settings.order), settings)
    return BinnedAxis(mz, np.arange(float(len(mz))), sharp, bins, smoothness, templates, widths)


def binned_axis(mz: np.ndarray, settings: Settings) -> BinnedAxis:
    """Only the last is kept, since a long axis takes 100 bytes for each channel."""
    matrices = matrix_settings(settings)
    with _LOCK:
        if matrices not in _LAST or not np.array_equal(_LAST[matrices].mz, mz):
            _LAST.clear()
            _LAST[matrices] = _make(np.array(mz, np.float64), matrices)
        return _LAST[matrices]
