"""The solver's entry points, for arrays of spectra on a rising axis and with resolved settings."""

from collections.abc import Iterator

import numpy as np

from daskdeconv.model.compiled import is_cached
from daskdeconv.model.fit.search import Rules
from daskdeconv.model.fit.solver import Solution, fit_batch, heights_batch
from daskdeconv.model.operators.problem import bin_size, problem_for
from daskdeconv.model.result import Fits, PeakList
from daskdeconv.model.shapes import fwhm_at, peak_areas
from daskdeconv.settings import Settings, Shape

_BATCH_VALUES = 500_000  # small enough to stay in cache as float64, large enough to take the GIL seldom
_MIN_PIN_CHANNELS = 7
_SPARE_PEAKS = 64


def _pins(spectra: np.ndarray, settings: Settings, sigma: np.ndarray) -> np.ndarray:
    """Where the baseline's ends are held: as given, or at the median of about one peak width of channels."""
    if settings.boundary != "pinned":
        return np.full((len(spectra), 2), 0.0 if settings.boundary == "free" else settings.boundary)
    first, last = (max(_MIN_PIN_CHANNELS, int(2.4 * sigma[end])) for end in (0, -1))
    measured = (spectrum[np.isfinite(spectrum)] for spectrum in spectra)
    return np.array([(np.median(y[:first]), np.median(y[-last:])) if len(y) else (0.0, 0.0) for y in measured])


def _batches(spectra: np.ndarray) -> Iterator[np.ndarray]:
    """Consecutive rows as float64, in a buffer that the next batch reuses."""
    size = max(1, _BATCH_VALUES // spectra.shape[1])
    buffer = np.empty((min(size, len(spectra)), spectra.shape[1]))
    for begin in range(0, len(spectra), size):
        rows = spectra[begin : begin + size]
        buffer[: len(rows)] = rows
        yield buffer[: len(rows)]


def _has_gaps(spectra: np.ndarray) -> bool:
    missing = np.isnan(spectra)
    return bool(np.any(missing.any(axis=1) & ~missing.all(axis=1)))


def solve_spectra(spectra: np.ndarray, mz: np.ndarray, settings: Settings) -> Iterator[tuple[Solution, np.ndarray]]:
    """The solution and the baseline of each spectrum. A baseline is valid until the next is asked for."""
    binning = bin_size(mz, settings)
    whole = problem_for(mz, settings, searched=binning == 1)
    binned = problem_for(mz, settings, binning)
    lambda1 = -1.0 if settings.lambda1 is None else settings.lambda1
    rules = Rules(settings.snr, lambda1, settings.lambda2, settings.min_height, settings.debias, settings.refine)
    baselines = np.empty((0, 0))
    for batch in _batches(spectra):
        if baselines.shape != batch.shape:
            baselines = np.empty_like(batch)
        if not len(whole.norms) and _has_gaps(batch):
            whole = problem_for(mz, settings)  # a spectrum with missing channels is searched unbinned
        solutions = fit_batch(whole, binned, rules, batch, _pins(batch, settings, whole.sigma), baselines)
        yield from zip(solutions, baselines, strict=True)


def fit_spectra(spectra: np.ndarray, mz: np.ndarray, settings: Settings) -> Fits:
    """Fit each row of `spectra`. No row's result depends on any other."""
    solutions, baselines = [], np.empty(spectra.shape, np.float32)
    for row, (solution, baseline) in enumerate(solve_spectra(spectra, mz, settings)):
        solutions.append(solution)
        baselines[row] = baseline
    status, *per_peak, noise, rms, kkt = zip(*solutions, strict=True)
    n_peaks = np.array([len(channels) for channels in per_peak[0]], np.int32)
    channel, apex, height, snr = map(np.concatenate, per_peak)
    pixel, fwhm = np.repeat(np.arange(len(spectra)), n_peaks), fwhm_at(settings, apex)
    area = peak_areas(settings, apex, height)
    peaks = PeakList(pixel, channel, apex, height, area, snr, fwhm, np.ones(len(apex)), 0.6 * fwhm / snr, area / snr)
    noise_, rms_, kkt_ = np.array([noise, rms, kkt], np.float32)
    return Fits(peaks, baselines, np.array(status, np.uint8), n_peaks, noise_, rms_, kkt_, np.full_like(rms_, np.nan))


def most_peaks(mz: np.ndarray, settings: Settings) -> int:
    """The largest number of peaks that the fit of one spectrum can return."""
    if not (settings.refine and settings.debias):
        return len(mz)
    widths = np.minimum(np.gradient(mz) / fwhm_at(settings, mz), 1).sum()
    return min(len(mz), int(widths) + _SPARE_PEAKS)


def fit_heights(spectra: np.ndarray, mz: np.ndarray, settings: Settings, positions: np.ndarray) -> np.ndarray:
    """The height of a peak at each m/z of `positions`, in each row of `spectra`, fitted jointly with its baseline.

    No height is negative. A row is NaN if it is unmeasured or invalid, or did not converge.
    """
    problem, order = problem_for(mz, settings, searched=False), np.argsort(positions)
    apexes = np.asarray(positions, np.float64)[order]
    parts = [heights_batch(problem, apexes, rows, _pins(rows, settings, problem.sigma)) for rows in _batches(spectra)]
    heights = np.empty((len(spectra), len(order)), np.float32)
    heights[:, order] = np.concatenate(parts) if parts else 0
    return heights


def kernels_are_cached() -> bool:
    return is_cached(fit_batch) and is_cached(heights_batch)


def compile_kernels() -> None:
    """Compile the solver, or load it from the cache, so that processes started later need not."""
    mz = np.arange(32.0)
    settings = Settings(fwhm=((0.0, 3.0),), shape=Shape(), mu=1e3)
    fit_spectra(mz[np.newaxis], mz, settings)
    fit_heights(mz[np.newaxis], mz, settings, mz[:1])
