"""The habits of an instrument, learned by fitting a sample again and again.

It starts lenient, with wide priors and a large error of the shape, so that no peak is split to hide a misfit. Each pass
then measures the habits on the clear peaks, and the next uses them.
"""

from typing import Any

import numpy as np

from daskdeconv.model.fit.binned import binned_axis
from daskdeconv.model.fit.fitting import solve_spectra
from daskdeconv.model.fit.solver import Solution
from daskdeconv.model.instrument.first_look import BELOW_CUT_OFF
from daskdeconv.model.instrument.mean_shape import mean_shape
from daskdeconv.model.instrument.noise_growth import noise_growth
from daskdeconv.model.instrument.residuals import EDGES, Surroundings, surroundings
from daskdeconv.model.instrument.robust import excess_scatter, rounded, weighted_median
from daskdeconv.model.instrument.sample import values_at, without_voids
from daskdeconv.model.instrument.single_ions import lowest_islands, single_ions
from daskdeconv.model.instrument.width_curve import precision_weights, width_knots
from daskdeconv.model.limits import default_mu
from daskdeconv.model.peaks.group import prior_precision
from daskdeconv.model.peaks.rules import LEAST_WIDTH_SCATTER, RIGID
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import PointLists, Rows, union_of_ranges
from daskdeconv.settings import Settings, with_changes

LENIENT = {"width_scatter": 0.12, "tail_scatter": 0.3, "shape_error": 0.02, "shot_noise": 0.0}
_PASSES = 5
_CLEAR = 8.0  # the snr from which a peak says something about the instrument
_SEVERAL = 30  # with fewer such peaks, weaker ones must do
_FEW = 5  # any fewer peaks may be pairs as well as show a shape
_CUT_OFF_SNR = 1.6  # the height of the lowest islands that an instrument keeps, over its noise
_MOST_SHAPE_ERROR = 0.04  # with more, the tops of peaks would have no say in the shape
_MOST_SCATTER = 0.3  # more comes from neighbours, which so free a peak would swallow
_HUMP = 0.4  # in the log of the width: what differs more is a cluster, a hump or a spike
_COLOUR_BINS = 400  # the number of bins that the first guess at the colour counts as
_LEAST_TAIL_SCATTER = 0.05


def _around_peaks(
    spectra: Rows, mz: np.ndarray, settings: Settings, solutions: list[Solution], baselines: np.ndarray
) -> Surroundings | None:
    bins = binned_axis(mz, settings).bins
    ranked = np.sort(np.concatenate([solution.peaks["snr"] for solution in solutions]))[-_SEVERAL:]
    least_snr = np.clip(ranked[0], _CLEAR / 2, _CLEAR) if len(ranked) else _CLEAR
    parts = []
    for row, solution in enumerate(solutions):
        peaks = solution.peaks
        if not len(peaks):
            continue
        starts, stops = np.searchsorted(mz, peaks["mz"] + peaks["fwhm"] * EDGES[[0, -1], np.newaxis])
        channels = union_of_ranges(starts, stops, len(mz))
        y = values_at(spectra, row, channels)
        floor = np.full(len(channels), solution.noise)
        if not settings.zero_baseline:
            y = y - baselines[row, channels]
            floor = solution.floor[bins.of_channel[channels]]
        parts.append(surroundings(mz[channels], y, floor, solution, settings, least_snr))
    if not any(len(part.peaks) for part in parts):
        return None
    return Surroundings(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _without_prior(values: np.ndarray, variances: np.ndarray, scatter: float | None) -> tuple[np.ndarray, np.ndarray]:
    """What the data alone say of each peak's own width or tail, and the variance of that."""
    from_prior = prior_precision(values, scatter or RIGID)
    from_data = np.maximum(1 / variances - from_prior, 0.01 / variances)
    return values / (variances * from_data), 1 / from_data


def _scatter(deviations: np.ndarray, variances: np.ndarray, least: float) -> float:
    """From the lower half, since a neighbour only makes a peak seem wider or more tailing. It takes several peaks."""
    weights = precision_weights(variances)
    middle = weighted_median(deviations, weights)
    measured = excess_scatter(deviations - middle, variances, weights * (deviations <= middle))
    trust = len(deviations) ** 2 / (len(deviations) ** 2 + 10**2)
    return rounded(np.clip(trust * measured + (1 - trust) * 2 * least, least, _MOST_SCATTER))


def _measure(around: Surroundings, mz: np.ndarray, settings: Settings, unknown: set[str]) -> dict[str, Any]:
    peaks = around.peaks
    measured: dict[str, Any] = {}
    stretches, variances = _without_prior(peaks["stretch"], peaks["stretch_variance"], settings.width_scatter)
    widths = fwhm_at(settings, peaks["mz"]) * np.exp(np.clip(stretches, -1, 3))
    single = np.abs(peaks["stretch"]) < _HUMP
    if "shape" in unknown and (single & around.alone).sum() >= _FEW:
        mean = mean_shape(around.only(single), settings)
        measured["shape"] = mean.shape
        widths *= mean.stretch
    if "fwhm" in unknown:
        measured["fwhm"] = width_knots(mz, peaks["mz"], widths, variances)
    if not single.any():
        return measured
    deviations = np.log(widths / fwhm_at(with_changes(settings, **measured), peaks["mz"]))
    measured["width_scatter"] = _scatter(deviations[single], variances[single], LEAST_WIDTH_SCATTER)
    if settings.shape is not None and settings.shape.decay:
        tails, variances = _without_prior(peaks["extra_tail"], peaks["tail_variance"], settings.tail_scatter)
        measured["tail_scatter"] = _scatter(tails[single], variances[single], _LEAST_TAIL_SCATTER)
    shot_noise, shape_error = noise_growth(around.only(single), settings)
    measured["shot_noise"] = rounded(shot_noise)
    measured["shape_error"] = rounded(shape_error)
    return measured


def _colour(solutions: list[Solution], first_guess: float) -> float:
    measured = np.median([solution.noise / solution.level for solution in solutions])
    bins = sum(len(solution.floor) for solution in solutions)
    return rounded(first_guess * (measured / first_guess) ** (bins / (bins + _COLOUR_BINS)))


def _for_learning(settings: Settings, unknown: set[str]) -> Settings:
    """The default fit. Widths are left free enough to show the errors of a curve that is still being learned."""
    fitting = with_changes(settings, snr=4, lambda1=None, min_height=0, refine=True, debias=True)
    fitting = with_changes(fitting, shape_error=min(settings.shape_error or 0, _MOST_SHAPE_ERROR))
    if "fwhm" in unknown:
        return with_changes(fitting, width_scatter=max(settings.width_scatter or 0, LENIENT["width_scatter"] / 2))
    return fitting


def solve_sample(spectra: Rows, mz: np.ndarray, settings: Settings) -> tuple[list[Solution], np.ndarray]:
    baselines = np.zeros((0, 0) if settings.zero_baseline else (len(spectra), len(mz)))
    return solve_spectra(spectra, mz, _for_learning(settings, set()), baselines, learning=True), baselines


def _noise_among_zeros(spectra: Rows, mz: np.ndarray, settings: Settings) -> dict[str, float]:
    """Single ions are the least shot noise. With no baseline, they or else the lowest islands show the floor."""
    solutions, _ = solve_sample(spectra, mz, settings)
    levels = np.maximum([solution.level for solution in solutions], 1e-300)
    rows = [without_voids(spectra, row)[1] for row in range(len(spectra))]
    areas, counts = np.transpose([single_ions(y) for y in rows])
    shot_noise = np.median(areas / levels)
    if not settings.zero_baseline:
        return {"shot_noise": rounded(shot_noise)}
    if shot_noise:
        colour = max(np.median(areas / levels * np.sqrt(counts / len(mz))), BELOW_CUT_OFF)
    else:
        colour = np.clip(np.median([lowest_islands(y) for y in rows] / levels) / _CUT_OFF_SNR, 0.1, 1)
    return {"shot_noise": rounded(shot_noise), "noise_colour": rounded(colour)}


def _updated(settings: Settings, measured: dict[str, Any], unknown: set[str]) -> Settings:
    return with_changes(settings, **{name: value for name, value in measured.items() if name in unknown})


def _agree(before: Settings, after: Settings) -> bool:
    """Whether a pass changed so little that another would change nothing."""
    habits = [[getattr(settings, name) for name in (*LENIENT, "noise_colour")] for settings in (before, after)]
    knots = np.array(after.fwhm)[:, 0]
    same_width = np.allclose(fwhm_at(before, knots), fwhm_at(after, knots), rtol=0.005)
    return before.shape == after.shape and same_width and np.allclose(habits[0], habits[1], rtol=0.05)


def learn(spectra: Rows, mz: np.ndarray, start: Settings, unknown: set[str]) -> Settings:
    """`start`, which leaves nothing open, with the settings named in `unknown` as `spectra` show them."""
    if isinstance(spectra, PointLists):
        start = _updated(start, _noise_among_zeros(spectra, mz, start), unknown)
    settings = start
    for _ in range(_PASSES):
        fitting = _for_learning(settings, unknown)
        solutions, baselines = solve_sample(spectra, mz, fitting)
        around = _around_peaks(spectra, mz, fitting, solutions, baselines)
        measured = {} if around is None else _measure(around, mz, fitting, unknown)
        measured["shot_noise"] = max(measured.get("shot_noise", 0), start.shot_noise or 0)
        if not settings.zero_baseline:
            measured["noise_colour"] = _colour(solutions, start.noise_colour or 1)
        before = settings
        settings = _updated(settings, measured, unknown)
        if "mu" in unknown:
            mu = default_mu(mz, fwhm_at(settings, mz), settings.order, settings.noise_colour)
            settings = with_changes(settings, mu=mu)
        if _agree(before, settings):
            break
    return settings
