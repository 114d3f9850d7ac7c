"""The fit of a single spectrum, on plain arrays."""

import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from daskdeconv.errors import InputError
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.model.fit.fitting import peak_list, solve_spectra
from daskdeconv.model.instrument.estimation import resolve_settings
from daskdeconv.model.limits import MAX_INTENSITY, MAX_MISSING, check_length
from daskdeconv.model.misfit import clipping_warning
from daskdeconv.model.result import Status
from daskdeconv.model.shapes import render_peaks
from daskdeconv.numerics.axis import checked_axis
from daskdeconv.settings import Settings, with_changes


@dataclass(frozen=True)
class SpectrumFit:
    """The fit of one spectrum.

    Attributes
    ----------
    peaks, fitted, baseline
        Per channel: each peak's height at its nearest channel, the peaks with their shape, and the baseline.
    peak_mz, peak_height, peak_snr
        Per peak, in rising order of m/z.
    peak_fwhm, peak_area
        Each peak's own width in m/z, and its area in intensity times m/z.
    peak_mz_error, peak_area_error
        Standard errors. They are NaN without refinement.
    converged, kkt_residual
        Whether the optimum was reached, and the relative violation of its conditions.
    settings
        With everything that was estimated.

    Examples
    --------
    >>> y = 2 + 5 * np.exp2(-4 * ((np.arange(300) - 140.25) / 6) ** 2)
    >>> fit = deconvolve_spectrum(y, fwhm=6)
    >>> fit.peak_mz.round(2), fit.peak_fwhm.round(1), fit.baseline[:2].round(2)
    (array([140.25]), array([6.]), array([2., 2.]))
    """

    peaks: np.ndarray
    fitted: np.ndarray
    baseline: np.ndarray
    peak_mz: np.ndarray
    peak_height: np.ndarray
    peak_snr: np.ndarray
    converged: bool
    kkt_residual: float
    settings: Settings
    peak_fwhm: np.ndarray = field(default_factory=partial(np.empty, 0))
    peak_area: np.ndarray = field(default_factory=partial(np.empty, 0))
    peak_mz_error: np.ndarray = field(default_factory=partial(np.empty, 0))
    peak_area_error: np.ndarray = field(default_factory=partial(np.empty, 0))


def _checked_intensity(intensity: ArrayLike) -> np.ndarray:
    given = np.asanyarray(intensity)
    if given.ndim != 1 or given.dtype.kind not in "fiu":
        raise InputError(
            f"intensity must be one spectrum of real numbers, not {given.dtype} of shape {given.shape}. "
            "Use deconvolve for many spectra."
        )
    check_length(len(given))
    y = np.ma.filled(given.astype(np.float64), np.nan)
    if np.any(np.abs(y) > MAX_INTENSITY):
        raise InputError(f"The spectrum holds infinite values, or ones above {MAX_INTENSITY:g}. Set them to NaN.")
    if np.isnan(y).sum() > MAX_MISSING * len(y):
        raise InputError(
            f"{np.isnan(y).mean():.1%} of the channels are NaN, and at most {MAX_MISSING:.0%} may be missing. "
            "Crop the spectrum to the range that was measured."
        )
    return y


@takes_settings
def deconvolve_spectrum(
    intensity: ArrayLike,
    mz: ArrayLike | None = None,
    *,
    settings: Settings | None = None,
    **options: Unpack[SettingsKeywords],
) -> SpectrumFit:
    """Fit peaks and baseline jointly in one spectrum, without dask.

    Parameters
    ----------
    intensity
        One value per channel. NaN marks a missing one.
    mz
        The strictly monotonic axis. By default, the channel numbers.
    settings
        All the settings at once. The keywords below take precedence, and what is left open is estimated from this
        spectrum.
    **options

    Returns
    -------
    SpectrumFit

    Examples
    --------
    >>> mz = np.linspace(100, 120, 400)
    >>> y = 5 + 0.1 * mz + 3 * np.exp2(-4 * ((mz - 110.02) / 0.4) ** 2)
    >>> fit = deconvolve_spectrum(y, mz, fwhm=0.4)
    >>> fit.peak_mz.round(2), fit.peak_height.round(2)
    (array([110.02]), array([3.]))
    """
    given = with_changes(settings, **options)
    y = _checked_intensity(intensity)
    axis = np.arange(float(len(y))) if mz is None else checked_axis(mz)
    if len(axis) != len(y):
        raise InputError(f"mz has {len(axis)} values and intensity has {len(y)}. Give one m/z per channel.")
    rising = slice(None, None, 1 if axis[0] < axis[-1] else -1)
    spectra = y[np.newaxis, rising]
    resolved = resolve_settings(given, axis, lambda: spectra, warns=False)
    baselines = np.zeros(spectra.shape)
    [solution] = solve_spectra(spectra, axis[rising], resolved, baselines)

    if warning := clipping_warning(solution.is_clipped, 1):
        warnings.warn(warning, stacklevel=2)
    peaks = peak_list([solution], resolved)
    spikes = np.zeros(len(y))
    spikes[peaks.channel] = peaks.height
    fitted = render_peaks(resolved, axis[rising], peaks.mz, peaks.height, peaks.fwhm, peaks.tail)
    return SpectrumFit(
        peaks=spikes[rising],
        fitted=fitted[rising],
        baseline=baselines[0, rising],
        peak_mz=peaks.mz,
        peak_height=peaks.height,
        peak_snr=peaks.snr,
        converged=solution.status == Status.SOLVED,
        kkt_residual=solution.kkt_residual,
        settings=resolved,
        peak_fwhm=peaks.fwhm,
        peak_area=peaks.area,
        peak_mz_error=peaks.mz_error,
        peak_area_error=peaks.area_error,
    )
