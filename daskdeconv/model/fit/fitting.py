"""The solver's entry points, for spectra on a rising axis and with resolved settings.

Spectra are (pixels, channels), as a numpy array or as `PointLists`.
"""

from collections.abc import Iterator

import numpy as np

from daskdeconv.model.fit.ahead import compiling_on_two_cores
from daskdeconv.model.fit.binned import BinnedAxis, binned_axis
from daskdeconv.model.fit.islands import solve_islands
from daskdeconv.model.fit.on_channels import solve_as_published
from daskdeconv.model.fit.solver import Solution, solve_batch, unsolved
from daskdeconv.model.operators.problem import problem_for
from daskdeconv.model.peaks.rules import Rules, rules_of
from daskdeconv.model.peaks.templates import PEAK
from daskdeconv.model.result import Fits, PeakList, Status
from daskdeconv.model.shapes import fwhm_at, unit_areas
from daskdeconv.numerics.point_lists import PointLists, Rows, as_dense, as_point_lists
from daskdeconv.settings import Settings, Shape, with_changes

_BATCH_VALUES = 200_000  # small enough to stay in cache as float64, large enough to take the GIL seldom
_MIN_PIN_CHANNELS = 7
_SPARE_PEAKS = 64
_NO_POINTS = np.empty(0, np.int32), np.empty(0, np.float32)


def _pins(spectra: np.ndarray, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """Where the baseline's ends are held: as given, or at the median of about one peak width of channels."""
    if settings.boundary != "pinned":
        return np.full((len(spectra), 2), 0.0 if settings.boundary == "free" else settings.boundary)
    widths = fwhm_at(settings, mz[[0, -1]]) / (mz[[1, -1]] - mz[[0, -2]])
    first, last = np.maximum(_MIN_PIN_CHANNELS, 1.02 * widths).astype(int)
    measured = (spectrum[np.isfinite(spectrum)] for spectrum in spectra)
    return np.array([(np.median(y[:first]), np.median(y[-last:])) if len(y) else (0.0, 0.0) for y in measured])


def _batches(spectra: Rows, channels: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Consecutive rows as float64, in a buffer that the next batch reuses."""
    pixels = len(spectra)
    size = max(1, _BATCH_VALUES // channels)
    buffer = np.empty((min(size, pixels), channels))
    for begin in range(0, pixels, size):
        rows = slice(begin, min(begin + size, pixels))
        batch = buffer[: rows.stop - begin]
        batch[:] = as_dense(spectra[rows])
        yield rows, batch


def _is_refined(settings: Settings) -> bool:
    return settings.refine and settings.debias


def _arrays_of(points: PointLists) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the one set of types that the kernels are compiled for."""
    return points.starts.astype(np.int64), points.position.astype(np.int64), points.value.astype(np.float64)


def _solve_islands(spectra: Rows, axis: BinnedAxis, rules: Rules) -> list[Solution]:
    points = as_point_lists(spectra)
    solutions = solve_islands(axis, rules, *_arrays_of(points))
    for row in np.flatnonzero(~points.measured):
        solutions[row] = unsolved(Status.NOT_MEASURED.value)
    return solutions


def _solve_unrefined(spectra: Rows, mz: np.ndarray, settings: Settings, baselines: np.ndarray) -> list[Solution]:
    """The paper's method, with the noise that the default fit measures."""
    measuring = with_changes(settings, refine=True, debias=True, lambda1=None, min_height=0)
    bins = binned_axis(mz, settings).bins
    problem = problem_for(mz, settings)
    solutions = solve_spectra(spectra, mz, measuring, baselines, learning=True)
    for rows, batch in _batches(spectra, len(mz)):
        for row, spectrum, pins in zip(range(rows.start, rows.stop), batch, _pins(batch, mz, settings), strict=True):
            default = solutions[row]
            if default.status in (Status.SOLVED, Status.NOT_CONVERGED):
                floor = np.full(len(mz), max(default.noise, 1e-300))
                if len(default.floor):
                    floor = default.floor[bins.of_channel]
                baseline = np.empty(len(mz)) if settings.zero_baseline else baselines[row]
                published = solve_as_published(problem, settings, spectrum, pins, floor, baseline)
                solutions[row] = published._replace(is_clipped=default.is_clipped)
    return solutions


def solve_spectra(
    spectra: Rows, mz: np.ndarray, settings: Settings, baselines: np.ndarray, *, learning: bool = False
) -> list[Solution]:
    """The solution of each spectrum. Its baseline is written to `baselines`, unless the settings say there is none."""
    if not _is_refined(settings):
        return _solve_unrefined(spectra, mz, settings, baselines)
    axis = binned_axis(mz, settings)
    rules = rules_of(settings, learning)
    with compiling_on_two_cores():
        if settings.zero_baseline:
            return _solve_islands(spectra, axis, rules)
        return _solve_dense(spectra, axis, rules, settings, baselines, learning)


def _solve_dense(
    spectra: Rows, axis: BinnedAxis, rules: Rules, settings: Settings, baselines: np.ndarray, learning: bool
) -> list[Solution]:
    mz = axis.mz
    solutions = []
    for rows, batch in _batches(spectra, len(mz)):
        fitted = np.empty_like(batch)
        solved = solve_batch(axis, rules, batch, _pins(batch, mz, settings), fitted)
        solutions += solved if learning else [solution._replace(floor=np.empty(0)) for solution in solved]
        baselines[rows] = fitted
    return solutions


def peak_list(solutions: list[Solution], settings: Settings) -> PeakList:
    peaks = np.frombuffer(b"".join(solution.peaks.data for solution in solutions), PEAK)
    area, tail_area = unit_areas(settings.shape or Shape())
    areas = peaks["height"] * peaks["fwhm"] * (area + peaks["extra_tail"] * tail_area)
    return PeakList(
        pixel=np.repeat(np.arange(len(solutions)), [len(solution.peaks) for solution in solutions]),
        channel=peaks["bin"].copy(),
        mz=peaks["mz"].copy(),
        height=peaks["height"].copy(),
        area=areas,
        snr=peaks["snr"].copy(),
        fwhm=peaks["fwhm"].copy(),
        tail=1 + peaks["extra_tail"],
        mz_error=np.sqrt(peaks["mz_variance"]),
        area_error=areas * np.sqrt(peaks["log_area_variance"]),
    )


def _within(solution: Solution, most: int) -> Solution:
    """A fit with more peaks than a store has room for keeps the highest, and is flagged."""
    if len(solution.peaks) <= most:
        return solution
    highest = np.sort(np.argsort(-solution.peaks["height"], kind="stable")[:most])
    return solution._replace(status=Status.NOT_CONVERGED.value, peaks=solution.peaks[highest])


def fit_spectra(spectra: Rows, mz: np.ndarray, settings: Settings) -> Fits:
    """Fit each row of `spectra`. No row's result depends on any other."""
    stays_sparse = settings.zero_baseline and isinstance(spectra, PointLists)
    baselines = np.zeros((0, 0) if stays_sparse else (len(spectra), len(mz)), np.float32)
    most = most_peaks(mz, settings)
    solutions = [_within(solution, most) for solution in solve_spectra(spectra, mz, settings, baselines)]

    def each(name: str, dtype: type = np.float32) -> np.ndarray:
        return np.array([getattr(solution, name) for solution in solutions], dtype)

    status = each("status", np.uint8)
    if not stays_sparse:
        baselines[(status == Status.NOT_MEASURED) | (status == Status.INVALID)] = np.nan
    return Fits(
        peaks=peak_list(solutions, settings),
        baseline=PointLists.of_rows([_NO_POINTS] * len(spectra), len(mz), np.float32) if stays_sparse else baselines,
        status=status,
        n_peaks=np.array([len(solution.peaks) for solution in solutions], np.int32),
        noise=each("noise"),
        residual_rms=each("residual_rms"),
        kkt_residual=each("kkt_residual"),
        misfit=each("misfit"),
        is_clipped=each("is_clipped", bool),
    )


def most_peaks(mz: np.ndarray, settings: Settings) -> int:
    """The largest number of peaks that the fit of one spectrum can return."""
    if not _is_refined(settings):
        return len(mz)
    return min(len(mz), int(binned_axis(mz, settings).widths) + _SPARE_PEAKS)
