"""Settings with nothing left open: what was given, and what a sample of the spectra shows of the rest."""

import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model import limits
from daskdeconv.model.fit.ahead import compiling_on_two_cores
from daskdeconv.model.fit.clipping import flat_tops
from daskdeconv.model.instrument.first_look import Prominent, joined
from daskdeconv.model.instrument.floor import colour_over_baseline, noise_among_zeros, solve_sample, with_mu
from daskdeconv.model.instrument.learning import SCALES, first_knots, learn_instrument
from daskdeconv.model.instrument.sample import clearest, lacks_baseline, peaks_in, richest, usable, without_voids
from daskdeconv.model.misfit import clipping_warning
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.axis import checked_axis
from daskdeconv.numerics.point_lists import PointLists, Rows
from daskdeconv.settings import Settings, Shape, with_changes

logger = logging.getLogger(__name__)

_LEARNED = ("fwhm", "shape", "zero_baseline", "noise_colour", *SCALES)
# The paper's method knows none of these, and they are what its stored settings have always said.
_UNUSED = {"width_scatter": 0.12, "tail_scatter": 0.3, "shape_error": 0.02, "shot_noise": 0.0, "noise_colour": 1.0}
_FEW_IONS = 4
_HALF_OF_A_PAIR = 0.6  # the width of one peak over that of two that just merge
_NARROWER = 0.9  # than the learned width: the parts of pairs, on average with the single peaks among them
_MIN_FWHM = 1.15  # in channels: any narrower peak is one point, whose width the data cannot tell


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


def _first_knots(peaks: Prominent, mz: np.ndarray) -> list[tuple[float, float]]:
    if not len(peaks.mz):
        raise InputError(
            "The peak width cannot be estimated: the sampled spectra have no clear, isolated peak that is wider "
            "than a channel, or were not measured. Give fwhm, the peak width in m/z units."
        )
    in_channels = peaks.fwhm / np.interp(peaks.mz, mz, limits.channel_spacing(mz))
    if np.average(in_channels < _MIN_FWHM, weights=np.minimum(peaks.snr, 100) ** 2) > 0.5:
        raise InputError(
            "The peak width cannot be estimated: the peaks are narrower than a channel, as in centroided data. "
            "Use the profile spectra if you have them, or else give fwhm, the peak width in m/z units."
        )
    return first_knots(peaks, mz)


def _filled(settings: Settings, **defaults: Any) -> Settings:
    return with_changes(
        settings, **{name: value for name, value in defaults.items() if getattr(settings, name) is None}
    )


def _with_instrument(
    settings: Settings, spectra: Rows, peaks: list[Prominent], mz: np.ndarray, unknown: set[str]
) -> Settings:
    instrument = learn_instrument(spectra, peaks, mz, with_mu(_filled(settings, shape=Shape()), mz), unknown)
    logger.info("Learned the instrument: %r", instrument)
    if not instrument.converged:
        warnings.warn(
            f"The peaks' width, shape and noise did not converge in {instrument.iterations} iterations, so a small "
            "change to the data may change them. Look at the fit with preview, and give fwhm or shape, or crop to a "
            "range with one kind of peak.",
            stacklevel=2,
        )
    return with_changes(settings, **{name: value for name, value in instrument._asdict().items() if name in unknown})


def _with_floor(settings: Settings, spectra: Rows, mz: np.ndarray, unknown: set[str]) -> Settings:
    colour = 1.0
    if isinstance(spectra, PointLists):
        least_shot, colour = noise_among_zeros(spectra, mz, settings)
        if "shot_noise" in unknown:
            settings = with_changes(settings, shot_noise=max(float(f"{least_shot:.4g}"), settings.shot_noise or 0))
    if len(spectra) and "noise_colour" in unknown and not settings.zero_baseline:
        colour = colour_over_baseline(spectra, mz, settings)
    return _filled(settings, noise_colour=float(f"{colour:.4g}"))


def _unless_pairs(learned: Settings, spectra: Rows, mz: np.ndarray, given: Settings) -> Settings:
    """A few ions that set the width may all be close pairs. They are, if narrower peaks explain all that it leaves."""

    def fitted(settings: Settings) -> tuple[bool, np.ndarray]:
        solutions = solve_sample(spectra, mz, settings)
        excess = np.mean([(solution.residual_rms / solution.level) ** 2 - 1 for solution in solutions])
        return excess < 4 * np.sqrt(2 / len(mz)), np.concatenate([solution.peaks for solution in solutions])

    leaves_noise, peaks = fitted(learned)
    halves = np.array(learned.fwhm) * (1, _HALF_OF_A_PAIR)
    has_pairs = np.any(np.abs(np.diff(peaks["mz"])) < peaks["fwhm"][1:])
    if (leaves_noise and not has_pairs) or np.median(
        np.interp(mz, *halves.T) / limits.channel_spacing(mz)
    ) < 2 * _MIN_FWHM:
        return learned
    exact = _filled(
        with_changes(given, fwhm=halves), shape=Shape(), shape_error=0.001, shot_noise=0.0, width_scatter=0.1
    )
    narrower = _filled(exact, **{name: getattr(learned, name) for name in _LEARNED})
    leaves_noise, parts = fitted(narrower)
    if not leaves_noise or not 0 < len(parts) <= 2.5 * len(peaks):
        return learned
    # More peaks can also follow shot noise, but then the tall ones are as wide as before.
    if np.average(parts["fwhm"] / fwhm_at(learned, parts["mz"]), weights=parts["height"] ** 2) > _NARROWER:
        return learned
    found = Prominent(parts["mz"], parts["fwhm"], parts["height"], parts["snr"], parts["height"])
    return with_changes(narrower, fwhm=first_knots(found, mz))


def _learned(given: Settings, spectra: Rows, mz: np.ndarray) -> Settings:
    unknown = {name for name in _LEARNED if getattr(given, name) is None}
    pixels = richest(spectra)
    clear, peaks, averaged = clearest(spectra, mz, may_average=bool(unknown & {"fwhm", "shape"}))
    settings = given
    if given.fwhm is None:
        settings = with_changes(given, fwhm=_first_knots(joined(peaks), mz))
        limits.check_width(mz, fwhm_at(settings, mz), given.shape or Shape())
    # Whoever sets the baseline's stiffness or its ends wants a baseline.
    may_lack_baseline = given.mu is None and given.boundary == "free"
    settings = _filled(settings, zero_baseline=may_lack_baseline and lacks_baseline(spectra, mz, fwhm_at(settings, mz)))
    if averaged:
        means = _with_instrument(settings, clear, peaks, mz, unknown | set(SCALES))
        settings = with_changes(settings, fwhm=means.fwhm, shape=means.shape)
        unknown -= {"fwhm", "shape"}
        peaks = peaks_in(pixels, mz)
    learned = _with_floor(_with_instrument(settings, pixels, peaks, mz, unknown), pixels, mz, unknown)
    shows_noise = isinstance(pixels, np.ndarray)  # among zeros, any fit leaves less than the floor
    if "fwhm" in unknown and shows_noise and joined(peaks).ions().max() <= _FEW_IONS:
        return _unless_pairs(learned, pixels, mz, given)
    return learned


def relearned(settings: Settings, spectra: Rows, mz: np.ndarray, baseline_reach: float) -> Settings:
    """Resolved `settings`, with the width, the scatter and the floor of other spectra from the same instrument.

    The baseline follows that width, with a share of the default reach.
    """
    spectra = usable(spectra)
    no_baseline = settings.zero_baseline and lacks_baseline(spectra, mz, fwhm_at(settings, mz))
    settings = with_changes(settings, zero_baseline=no_baseline, noise_colour=None)
    unknown = {"fwhm", "noise_colour", *SCALES} - {"shot_noise"}
    settings = _with_instrument(settings, spectra, peaks_in(spectra, mz), mz, unknown)
    mu = limits.default_mu(mz, baseline_reach * fwhm_at(settings, mz), 2)
    return _with_floor(with_changes(settings, order=2, boundary="free", mu=mu), spectra, mz, unknown)


def _warn_of_clipping(spectra: Rows, mz: np.ndarray, settings: Settings) -> None:
    rows = (without_voids(spectra, row)[1] for row in range(len(spectra)))
    has_flat_top = np.array([len(flat_tops(y, 0.0)) > 0 for y in rows], bool)
    clipped = sum(solution.is_clipped for solution in solve_sample(spectra[has_flat_top], mz, settings))
    if warning := clipping_warning(clipped, len(spectra), "sampled spectra"):
        warnings.warn(warning, stacklevel=4)


def resolve_settings(settings: Settings, mz: np.ndarray, sample: Callable[[], Rows], *, warns: bool = True) -> Settings:
    """Fill in what `settings` leave open, and check them against the solver's limits.

    `mz` is the axis as the user gave it, since a pair of widths refers to its first and last channel.
    `sample` gives spectra on the rising axis, and is called only if they are needed. If it `warns`, it does so of
    clipped peaks in them.
    """
    limits.check_length(len(mz))
    mz = checked_axis(mz)
    knots = _given_knots(settings, mz)
    mz = mz if mz[0] < mz[-1] else mz[::-1].copy()
    if settings.mu is not None:
        limits.check_mu(settings.mu)
    if knots is not None:
        settings = with_changes(settings, fwhm=knots)
        limits.check_width(mz, fwhm_at(settings, mz), settings.shape or Shape())
    if settings.lambda1 is not None and not (settings.refine and settings.debias):
        settings = _filled(settings, zero_baseline=False, **_UNUSED)
    if any(getattr(settings, name) is None for name in _LEARNED):
        spectra = usable(sample())
        with compiling_on_two_cores():
            settings = _learned(settings, spectra, mz)
        limits.check_width(mz, fwhm_at(settings, mz), settings.shape or Shape())
        if warns:
            _warn_of_clipping(spectra, mz, settings)
    return with_mu(settings, mz)
