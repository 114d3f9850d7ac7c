"""What the clear peaks of a sample show of its instrument."""

from typing import Any, NamedTuple

import numpy as np

from daskdeconv.model.fit.binned import binned_axis
from daskdeconv.model.fit.clipping import flat_tops
from daskdeconv.model.fit.islands import cut_off_level
from daskdeconv.model.instrument.first_look import Prominent, joined
from daskdeconv.model.instrument.objective import USUAL, Objective, Scales, fit_first_curve
from daskdeconv.model.instrument.shape_fit import FreeShape, ShapeFit, as_profile
from daskdeconv.model.instrument.width_curve import FreeCurve, WidthCurve
from daskdeconv.model.instrument.windows import Windows, cut_windows
from daskdeconv.model.peaks.spread import noise_level
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import Rows, as_dense, ranges
from daskdeconv.settings import Settings, Shape

SCALES = Scales._fields[1:]
_MOST_WINDOWS = 300
_MOST_ITERATIONS = 200
_PROFILE_PASSES = 2
_FEWEST_FOR_A_SHAPE = 5  # fewer peaks may as well be pairs, or stand on bends of the baseline
_MOST_ERROR = 0.03  # of a learned shape. More comes from blends, and would hide real neighbours in every fit.
# Below the first snr a peak counts less and less, since it may be noise. Where many do, and too few are
# left, a lower one holds.
_TELLING_SNRS = np.linspace(30, 10, 11)
_ENOUGH_IONS = 8.0


class Instrument(NamedTuple):
    """What the objective learns, under the names of `Settings`, and how its minimisation ended."""

    fwhm: Any
    shape: Shape
    shot_noise: float
    shape_error: float
    width_scatter: float
    tail_scatter: float
    converged: bool = True
    iterations: int = 0
    objective: float = np.nan


def _worth(peaks: Prominent) -> np.ndarray:
    """How much each peak counts. An ion counts once, in however many spectra it is."""
    in_order = np.sort(peaks.mz)
    first, stop = np.searchsorted(in_order, [peaks.mz - peaks.fwhm / 2, peaks.mz + peaks.fwhm / 2])
    worths = 1 / (stop - first + (_TELLING_SNRS[:, np.newaxis] / peaks.snr) ** 4)
    totals = worths.sum(axis=1)
    telling = np.interp(min(_ENOUGH_IONS, totals[-1] - _ENOUGH_IONS), totals, _TELLING_SNRS)
    return 1 / (stop - first + (telling / peaks.snr) ** 4)


def first_knots(peaks: Prominent, mz: np.ndarray) -> list[tuple[float, float]]:
    curve = FreeCurve(mz, peaks.mz, np.log(peaks.fwhm))
    fit_first_curve(curve, peaks.fwhm, (4 / peaks.snr) ** 2, _worth(peaks))
    return curve.knots()


def _chosen(peaks: Prominent) -> np.ndarray:
    """Which peaks get a window: the clearest of every ion, then the second clearest, while there is room."""
    ion = peaks.ions()
    order = np.lexsort((-peaks.snr, ion))
    rank = np.arange(len(order)) - np.searchsorted(ion[order], ion[order])
    return np.isin(np.arange(len(order)), order[np.lexsort((-peaks.snr[order], rank))[:_MOST_WINDOWS]])


def _windows_in(y: np.ndarray, peaks: Prominent, chosen: np.ndarray, mz: np.ndarray, start: Settings) -> Windows:
    if start.zero_baseline:
        level = np.broadcast_to(cut_off_level(y[y != 0]), len(y))
    else:
        bins = binned_axis(mz, start).bins
        scale = np.nanmax(np.abs(y))
        level = scale * noise_level(bins, y, scale)[bins.of_channel]
    first, last = flat_tops(y, level.mean()).T
    y[ranges(first, last + 1)] = np.nan
    return cut_windows(mz, y, level, peaks, np.flatnonzero(chosen))


def learn_instrument(
    spectra: Rows, peaks: list[Prominent], mz: np.ndarray, start: Settings, unknown: set[str]
) -> Instrument:
    """Minimise the objective over what is `unknown`. `start` has the rest, and a first guess at the width."""
    given = Scales(np.nan, *(np.nan if name in unknown else getattr(start, name) for name in SCALES))
    every = joined(peaks)
    if not len(every.mz):
        usual = np.where(np.isnan(given), USUAL._replace(shot_noise=0.0), given).tolist()
        return Instrument(start.fwhm, start.shape or Shape(), *usual[1:])
    chosen = _chosen(every)
    in_rows = np.split(chosen, np.cumsum([len(each.mz) for each in peaks]))
    rows = [row for row in range(len(peaks)) if in_rows[row].any()]
    parts = [
        _windows_in(as_dense(spectra[row : row + 1])[0].copy(), peaks[row], in_rows[row], mz, start) for row in rows
    ]
    windows = Windows(*map(np.concatenate, zip(*parts, strict=True)))

    widths = np.log(fwhm_at(start, windows.mz))
    curve = FreeCurve(mz, windows.mz, widths) if "fwhm" in unknown else WidthCurve(widths)
    learns_shape = "shape" in unknown and len(widths) >= _FEWEST_FOR_A_SHAPE
    shape = FreeShape() if learns_shape else ShapeFit(start.shape or Shape())
    objective = Objective(windows, _worth(every.only(chosen)), shape, curve, given)
    converged = objective.minimise(_MOST_ITERATIONS)
    if learns_shape and "shape_error" in unknown and objective.scales.shape_error > _MOST_ERROR:
        objective.most = objective.most._replace(shape_error=_MOST_ERROR)
        converged = objective.minimise(_MOST_ITERATIONS)
    for _ in range(_PROFILE_PASSES * learns_shape):
        if profile := as_profile(objective.shape.shape, *objective.misfit()):
            objective.shape = ShapeFit(profile)
            converged = objective.minimise(_MOST_ITERATIONS)
    fwhm = curve.knots() if isinstance(curve, FreeCurve) else start.fwhm
    shot_noise, shape_error, width_scatter, tail_scatter = (float(f"{scale:.4g}") for scale in objective.scales[1:])
    return Instrument(
        fwhm,
        objective.shape.shape,
        shot_noise,
        shape_error,
        width_scatter,
        tail_scatter,
        converged,
        objective.iterations,
        objective.value,
    )
