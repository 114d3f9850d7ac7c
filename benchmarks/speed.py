"""How the time of the fit grows on one thread, and how long the kernels take to compile."""

import os
import tempfile
from collections.abc import Callable
from unittest.mock import patch

from benchmarks.harness import cost_of, fitting_job, is_quick, seconds_in_turns
from daskdeconv.simulation.spectra import simulate_spectra

CHANNELS_PER_PEAK = 167
COMPILE = "from daskdeconv.pipeline.warming import compile_kernels; compile_kernels()"


def growth(channels: int, count: int, repeats: int) -> None:
    def simulated(length: int, sigma: tuple[float, float] = (3.5, 7), **options: object) -> Callable[[], object]:
        scene = simulate_spectra(spectra=count, channels=length, peaks=length // CHANNELS_PER_PEAK, sigma=sigma)
        return fitting_job(scene.mz, scene.intensity, **options)

    jobs = {
        "ten times the channels": simulated(10 * channels),
        "peaks four times as wide": simulated(channels, (14, 28)),
        "the paper's method (refine=False)": simulated(channels, refine=False),
    }
    usual, *others = seconds_in_turns([simulated(channels), *jobs.values()], repeats) * 1e3 / count
    for measure, taken in zip(jobs, others, strict=True):
        print(f"{measure} | {taken / usual:.3g} times ({taken:.3g} ms over {usual:.3g} ms per spectrum)", flush=True)


def first_compilation() -> None:
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        first = cost_of("-c", COMPILE)
        later = cost_of("-c", COMPILE)
    print(f"the first compilation | {first.seconds:.0f} s, and {later.seconds:.1f} s from the cache")


def main() -> None:
    if is_quick(__doc__):
        growth(4_000, 2, 1)
    else:
        growth(20_000, 64, 5)
        first_compilation()


if __name__ == "__main__":
    main()
