"""The instrument's shape: the simplest that follows the median of its strong peaks."""

from typing import Any, NamedTuple

import numpy as np

from daskdeconv.model.instrument.residuals import OFFSETS, Surroundings
from daskdeconv.model.instrument.robust import MAD, count_ions, repeats, rounded, weighted_median
from daskdeconv.model.shapes import reach, shape_values
from daskdeconv.settings import Settings, Shape

_STRONGEST = 300
_EQUAL_FROM = 100.0  # the snr from which ions count alike
_EQUAL_FROM_IF_CUT = 1000.0  # an instrument that cuts the noise away takes the wings of all weaker peaks with it
_EXACT = 0.002  # of the height: no shape is known better
_FOREIGN = 0.015  # of the height: a shape that misses by less does no harm
_CLUSTERED = 0.15  # a median that departs by more from every family is that of clusters
_MANY_IONS = 10
_PRICE = 16.0  # of a parameter, in the sum of squares
_FAMILIES = (
    (),
    ("tail",),
    ("lorentzian",),
    ("decay",),
    ("lorentzian", "tail"),
    ("decay", "decay_share"),
    ("decay", "decay_share", "lorentzian"),
    ("decay", "decay_share", "lorentzian", "tail"),
)
# Where each parameter starts, and its bounds. A longer decay could not be told from the baseline.
_PARAMETERS = {
    "lorentzian": (0.1, 0, 1),
    "tail": (1, 0.25, 4),
    "decay": (0.7, 0.05, 2.5),
    "decay_share": (0.6, 0.05, 1),
}


class MeanShape(NamedTuple):
    shape: Shape
    shift: float
    stretch: float  # its FWHM, over that of the peaks as they were fitted
    cost: float
    excess: np.ndarray  # of the median peak over it, at each of OFFSETS


def _median_peak(around: Surroundings, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """At each of OFFSETS, the weighted median of the strong peaks and its standard error."""
    strongest = np.argsort(-around.peaks["snr"], kind="stable")[:_STRONGEST]
    peaks = around.peaks[strongest]
    channels = around.channels[strongest].T
    departures = around.departure[strongest].T / np.maximum(channels, 1) / peaks["height"]
    # An ion counts once, however often it is repeated, and less if it has company.
    equal_from = _EQUAL_FROM_IF_CUT if settings.zero_baseline else _EQUAL_FROM
    copies = repeats(peaks["mz"], peaks["fwhm"])
    weights = np.where(around.alone[strongest], 1, 0.1) / (peaks["snr"] ** -2 + copies * equal_from**-2)
    weights = (channels > 0) * weights + 1e-300
    median = weighted_median(departures, weights)
    spread = weighted_median(np.abs(departures - median[:, np.newaxis]), weights) / MAD
    shares = weights / weights.sum(axis=1, keepdims=True)
    noise = (around.floor[strongest] / peaks["height"]) ** 2 / np.maximum(channels, 1)
    variance = 1.5 * (shares**2 * np.maximum(spread[:, np.newaxis] ** 2, noise)).sum(axis=1)
    values = shape_values(settings.shape or Shape(), OFFSETS) + median
    return values, np.where(channels.any(axis=1), np.sqrt(variance + _EXACT**2 / (1 + OFFSETS**2)), np.inf)


def _fit_family(names: tuple[str, ...], values: np.ndarray, errors: np.ndarray) -> MeanShape:
    from scipy.optimize import least_squares

    def residuals(parameters: np.ndarray) -> np.ndarray:
        shift, stretch, *own = parameters
        shape = Shape.model_construct(**dict(zip(names, own, strict=True)))
        design = np.column_stack([shape_values(shape, (OFFSETS - shift) / stretch), np.ones(len(OFFSETS))])
        design /= errors[:, np.newaxis]
        return design @ np.linalg.lstsq(design, values / errors)[0] - values / errors

    start, low, high = np.transpose([(0, -0.5, 0.5), (1, 0.5, 2), *(_PARAMETERS[name] for name in names)])
    fit = least_squares(residuals, start, bounds=(low, high), method="dogbox", ftol=1e-3, xtol=1e-4, max_nfev=20)
    found: dict[str, Any] = {name: rounded(round(value, 3)) for name, value in zip(names, fit.x[2:], strict=True)}
    shape = Shape(**found)
    return MeanShape(shape, fit.x[0], fit.x[1], 2 * fit.cost, -fit.fun * np.where(np.isfinite(errors), errors, 0))


def _as_measured(fit: MeanShape, errors: np.ndarray, ions: int) -> MeanShape:
    """A sampled profile in place of `fit`, if that misses the very core of many ions, as with a Fourier transform."""
    is_clear = np.abs(fit.excess) > np.maximum(_FOREIGN / 2, 3 * errors)
    is_foreign = is_clear & (np.abs(fit.excess) > _FOREIGN) & (np.abs(OFFSETS) < 1)
    is_symmetric = not fit.shape.decay and abs(np.log(fit.shape.tail)) < 0.2  # or the excess may be adducts
    if not is_symmetric or ions < _MANY_IONS or is_foreign.sum() < 2 or np.abs(fit.excess).max() > _CLUSTERED:
        return fit
    first, last = OFFSETS[is_clear][[0, -1]] + (-0.5, 0.5)
    excess = np.where((first < OFFSETS) & (last > OFFSETS), fit.excess, 0)
    left, right = reach(fit.shape)
    offsets = np.arange(np.floor(min(first, -left) * 32), np.ceil(max(last, right) * 32) + 1) / 32
    heights = shape_values(fit.shape, offsets) + np.interp(offsets * fit.stretch + fit.shift, OFFSETS, excess)
    heights = np.maximum(heights / heights.max(), 0).round(4)
    return fit._replace(shape=Shape(profile=tuple(zip(offsets.tolist(), heights.tolist(), strict=True))))


def mean_shape(around: Surroundings, settings: Settings) -> MeanShape:
    values, errors = _median_peak(around, settings)
    cells = max(np.isfinite(errors).sum(), 1)
    fits: list[MeanShape] = []
    for names in _FAMILIES:
        gain = fits[0].cost - min(fit.cost for fit in fits) if fits else np.inf
        if (fits and fits[0].cost < _PRICE) or (len(names) > 1 and gain < _PRICE):
            break  # the Gaussian leaves nothing to gain, or no one parameter gains it
        fits.append(_fit_family(names, values, errors))
    unit = max(min(fit.cost for fit in fits) / cells, 1)  # where no family is right, the errors are too small
    costs = [fit.cost / unit + _PRICE * len(names) for fit, names in zip(fits, _FAMILIES, strict=False)]
    ions = count_ions(around.peaks["mz"][around.alone], around.peaks["fwhm"][around.alone])
    return _as_measured(fits[np.argmin(costs)], errors, ions)
