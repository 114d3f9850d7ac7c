"""Settings with nothing left open: what was given, and what a sample of the spectra shows of the rest."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.model import limits
from daskdeconv.model.instrument.first_look import Prominent, first_colour
from daskdeconv.model.instrument.learning import LENIENT, learn, solve_sample
from daskdeconv.model.instrument.robust import count_ions, rounded, weighted_median
from daskdeconv.model.instrument.sample import clearest, lacks_baseline, richest, usable, without_voids
from daskdeconv.model.instrument.width_curve import width_knots
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.axis import checked_axis
from daskdeconv.numerics.point_lists import Rows
from daskdeconv.settings import Settings, Shape, with_changes

logger = logging.getLogger(__name__)

HABITS = (*LENIENT, "noise_colour")
_LEARNED = ("fwhm", "shape", "zero_baseline", *HABITS)
_FEW_IONS = 4
_HALF_OF_A_PAIR = 0.6  # the width of one peak over that of two that just merge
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
    variances = (4 / peaks.snr) ** 2
    in_channels = peaks.fwhm / np.interp(peaks.mz, mz, limits.channel_spacing(mz))
    if weighted_median(in_channels, np.minimum(peaks.snr, 100) ** 2) < _MIN_FWHM:
        raise InputError(
            "The peak width cannot be estimated: the peaks are narrower than a channel, as in centroided data. "
            "Use the profile spectra if you have them, or else give fwhm, the peak width in m/z units."
        )
    return width_knots(mz, peaks.mz, peaks.fwhm, variances)


def _filled(settings: Settings, **defaults: Any) -> Settings:
    return with_changes(
        settings, **{name: value for name, value in defaults.items() if getattr(settings, name) is None}
    )


def lenient_start(settings: Settings, spectra: Rows, mz: np.ndarray) -> Settings:
    """`settings`, which have a width and say whether there is a baseline, with a first guess at all else."""
    fwhm = fwhm_at(settings, mz)
    rows = [without_voids(spectra, row)[1] for row in range(len(spectra))]
    if rows and not settings.zero_baseline:
        in_channels = np.median(fwhm / limits.channel_spacing(mz))
        colours = [first_colour(y, in_channels) for y in rows]
        settings = _filled(settings, noise_colour=rounded(np.median(colours)))
    mu = limits.default_mu(mz, fwhm, settings.order)
    return _filled(settings, shape=Shape(), mu=mu, noise_colour=1.0, **LENIENT)


def _unexplained(spectra: Rows, mz: np.ndarray, settings: Settings) -> tuple[float, int]:
    """The sum of squares per spectrum beyond what the noise leaves, in units of the noise, and the number of peaks."""
    solutions, _ = solve_sample(spectra, mz, settings)
    excess = np.mean([(solution.residual_rms / solution.level) ** 2 - 1 for solution in solutions])
    return float(excess * len(mz)), sum(len(solution.peaks) for solution in solutions)


def _unless_pairs(learned: Settings, spectra: Rows, mz: np.ndarray, start: Settings, unknown: set[str]) -> Settings:
    """A few ions that set the width may be close pairs. They are, if narrower peaks explain all that it leaves."""
    excess, count = _unexplained(spectra, mz, learned)
    by_chance = 4 * np.sqrt(2 * len(mz))
    halves = np.array(start.fwhm) * (1, _HALF_OF_A_PAIR)
    if excess < by_chance or np.median(np.interp(mz, *halves.T) / limits.channel_spacing(mz)) < 2 * _MIN_FWHM:
        return learned
    exact: dict[str, Any] = {"shape_error": 0.0} if "shape_error" in unknown else {}
    narrower = learn(spectra, mz, with_changes(start, fwhm=halves, **exact), unknown)
    left, narrower_count = _unexplained(spectra, mz, narrower)
    return narrower if left < by_chance and narrower_count <= 2.5 * count else learned


def _learned(given: Settings, spectra: Rows, mz: np.ndarray) -> Settings:
    unknown = {name for name in (*_LEARNED, "mu") if getattr(given, name) is None}
    pixels = richest(spectra)
    clear, peaks, averaged = clearest(spectra, mz) if unknown & {"fwhm", "shape"} else (pixels, None, False)
    settings = given
    if given.fwhm is None and peaks is not None:
        settings = with_changes(given, fwhm=_first_knots(peaks, mz))
        limits.check_width(mz, fwhm_at(settings, mz), given.shape or Shape())
    # Whoever sets the baseline's stiffness or its ends wants a baseline.
    may_lack_baseline = given.mu is None and given.boundary == "free"
    settings = _filled(settings, zero_baseline=may_lack_baseline and lacks_baseline(spectra, mz, fwhm_at(settings, mz)))
    if averaged:
        means = learn(clear, mz, lenient_start(settings, clear, mz), unknown)
        settings = with_changes(settings, fwhm=means.fwhm, shape=means.shape)
        unknown -= {"fwhm", "shape"}
    settings = lenient_start(settings, pixels, mz)
    if not len(pixels):
        return settings
    learned = learn(pixels, mz, settings, unknown)
    if "fwhm" in unknown and peaks is not None and count_ions(peaks.mz, peaks.fwhm) <= _FEW_IONS:
        return _unless_pairs(learned, pixels, mz, settings, unknown)
    return learned


def relearned(settings: Settings, spectra: Rows, mz: np.ndarray) -> Settings:
    """Resolved `settings`, with the width and the habits of other spectra from the same instrument."""
    spectra = usable(spectra)
    open_habits: dict[str, Any] = dict.fromkeys(HABITS)
    no_baseline = settings.zero_baseline and lacks_baseline(spectra, mz, fwhm_at(settings, mz))
    start = lenient_start(with_changes(settings, zero_baseline=no_baseline, **open_habits), spectra, mz)
    return learn(spectra, mz, start, {"fwhm", *HABITS})


def resolve_settings(settings: Settings, mz: np.ndarray, sample: Callable[[], Rows]) -> Settings:
    """Fill in what `settings` leave open, and check them against the solver's limits.

    `mz` is the axis as the user gave it, since a pair of widths refers to its first and last channel.
    `sample` gives spectra on the rising axis, and is called only if they are needed.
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
        # The paper's method knows no habits of an instrument.
        settings = _filled(settings, zero_baseline=False, noise_colour=1.0, **LENIENT)
    if any(getattr(settings, name) is None for name in _LEARNED):
        settings = _learned(settings, usable(sample()), mz)
        limits.check_width(mz, fwhm_at(settings, mz), settings.shape or Shape())
        logger.info("Learned the instrument: %r", settings)
    if settings.mu is not None:
        return settings
    return with_changes(
        settings, mu=limits.default_mu(mz, fwhm_at(settings, mz), settings.order, settings.noise_colour)
    )
