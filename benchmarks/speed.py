"""The time of the fit on one thread, beside peak picking and the paper's solver, and how it grows."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from pybaselines import Baseline

from benchmarks.barzilai_borwein import barzilai_borwein
from benchmarks.harness import example_spectra, is_quick, seconds_for
from benchmarks.peers import maldiquant_seconds, pick_peaks
from daskdeconv import deconvolve, estimate
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.operators.active_set import Guess, stage_one
from daskdeconv.model.operators.baseline import subtract_baseline
from daskdeconv.model.operators.columns import correlate, make_columns
from daskdeconv.model.operators.problem import Problem, Signal, problem_for
from daskdeconv.simulation.spectra import simulate_spectra


def call_all(functions: list[Callable[[], object]]) -> None:
    for function in functions:
        function()


def job(mz: np.ndarray, spectra: np.ndarray, **options: object) -> Callable[[], object]:
    """`deconvolve` and `compute`, with the settings estimated beforehand."""
    cube = xr.DataArray(spectra.astype(np.float32), {"mz": mz}, ("spectrum", "mz")).chunk(spectrum=64)
    settings = estimate(cube, **options)
    return lambda: deconvolve(cube, settings=settings).compute(scheduler="synchronous")


def compare(first: Callable[[], object], second: Callable[[], object], repeats: int) -> np.ndarray:
    """The median ratio of their times, and the median times. They take turns, so that both meet the same load."""
    first(), second()
    times = np.array([(seconds_for(first), seconds_for(second)) for _ in range(repeats)])
    return np.median(np.c_[times[:, 0] / times[:, 1], times], axis=0)


def show(measure: str, compared: np.ndarray, count: int, target: str) -> None:
    ratio, first, second = compared * [1, 1e3 / count, 1e3 / count]
    print(f"{measure} | {ratio:.3g} ({first:.3g} ms over {second:.3g} ms per spectrum) | {target}", flush=True)


def against_peak_picking(mz: np.ndarray, spectra: np.ndarray, repeats: int) -> None:
    fitter, count = Baseline(mz), len(spectra)
    ours, chain = job(mz, spectra), lambda: [pick_peaks(fitter, y) for y in spectra]
    show(
        "the default job, over Savitzky-Golay + SNIP + find_peaks", compare(ours, chain, repeats), count, "at most 0.5"
    )
    stages = job(mz, spectra, refine=False)
    show(
        "both stages on every channel (refine=False), over that chain",
        compare(stages, chain, repeats),
        count,
        "at most 1.5",
    )
    for method in (fitter.asls, fitter.arpls):
        compared = compare(ours, lambda method=method: [method(y) for y in spectra], 1)
        show(f"the default job, over pybaselines' {method.__name__} alone", compared, count, "none")
    if theirs := maldiquant_seconds(mz, spectra):
        mine = np.median([seconds_for(ours) for _ in range(repeats)])
        show("the default job, over MALDIquant's chain", np.array([mine / theirs, mine, theirs]), count, "none")


def exact_stage_one(problem: Problem, y: np.ndarray, penalty: np.ndarray) -> float:
    """From a cold start, right-hand side included. Returns the scale of the KKT residual."""
    residual = y.copy()
    subtract_baseline(problem.filter, residual)
    signal = Signal(y, np.ones(len(y), bool), residual, correlate(problem.grid, problem.tiles, residual))
    stage_one(problem, signal, penalty, 0.0, Guess(np.empty(0, np.int64), signal.c))
    return np.abs(signal.c).max()


def against_the_papers_solver(mz: np.ndarray, spectra: np.ndarray, repeats: int) -> None:
    settings = estimate(xr.DataArray(spectra, {"mz": mz}, ("spectrum", "mz")))
    problem, spectra = problem_for(mz, settings), spectra[::6].astype(float)
    columns, scale = make_columns(problem.grid, np.arange(len(mz)), mz, 1), np.ptp(spectra, axis=1, keepdims=True)
    noise = fit_spectra(spectra, mz, settings).noise[:, np.newaxis] * problem.norms
    for snr, target in [(settings.snr, "at least 100"), (1, "none")]:
        cases = list(zip(spectra / scale, snr * noise / scale, strict=True))
        ours = [partial(exact_stage_one, problem, *case) for case in cases]
        theirs = [
            partial(barzilai_borwein, problem, columns, *case, 1e-4 * f()) for case, f in zip(cases, ours, strict=True)
        ]
        compared = compare(partial(call_all, theirs), partial(call_all, ours), repeats)
        measure = (
            f"Barzilai-Borwein to a KKT residual of 1e-4, over our stage one, at a penalty of {snr:g} times the noise"
        )
        show(measure, compared, len(cases), target)


def growth(channels: int, count: int, repeats: int) -> None:
    def simulated(length: int, sigma: tuple[float, float]) -> Callable[[], object]:
        scene = simulate_spectra(spectra=count, channels=length, peaks=length * 120 // 20_000, sigma=sigma)
        return job(scene.mz, scene.intensity)

    usual = simulated(channels, (3.5, 7))
    show(
        "ten times the channels",
        compare(simulated(10 * channels, (3.5, 7)), usual, repeats),
        count,
        "at most 12",
    )
    show("peaks four times as wide", compare(simulated(channels, (14, 28)), usual, repeats), count, "at most 2")


def main() -> None:
    quick = is_quick(__doc__)
    mz, spectra = example_spectra(4_000 if quick else 20_882)
    against_peak_picking(mz, spectra[:4] if quick else np.tile(spectra, (4, 1)), 1 if quick else 9)
    against_the_papers_solver(mz, spectra[:1] if quick else spectra, 1 if quick else 3)
    growth(*((4_000, 2, 1) if quick else (20_000, 64, 5)))


if __name__ == "__main__":
    main()
