"""How memory and time grow with the image and the workers, and how soon a huge one starts to be written."""

import logging
import multiprocessing
import tempfile
import threading
import time
from _thread import interrupt_main
from contextlib import suppress
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import xarray as xr
from distributed import Client

import daskdeconv
from benchmarks.harness import THREADS, cost_of, cost_of_run, example_spectra, is_quick, seconds_in_turns, write_image
from daskdeconv.pipeline.warming import compile_kernels
from daskdeconv.simulation.spectra import simulate_spectra

GIVE_UP_SECONDS = 300


def ten_times_the_pixels(folder: Path, shape: tuple[int, int], channels: int) -> None:
    mz, spectra = example_spectra(channels)
    small, large = (
        cost_of_run(write_image(folder / f"{rows}.imzML", (rows, shape[1]), mz, spectra), folder / f"{rows}.zarr")
        for rows in (shape[0], 10 * shape[0])
    )
    sizes = f"{10 * np.prod(shape):,} pixels over {np.prod(shape):,}"
    megabytes = f"{large.peak_bytes / 1e6:.0f} MB over {small.peak_bytes / 1e6:.0f} MB"
    print(f"peak memory, {sizes} | {large.peak_bytes / small.peak_bytes:.2f} ({megabytes})")
    seconds = f"{large.seconds:.1f} s over {small.seconds:.1f} s"
    print(f"time, {sizes} | {large.seconds / small.seconds:.1f} ({seconds})")


def more_workers(folder: Path, shape: tuple[int, int], channels: int, repeats: int) -> None:
    source = write_image(folder / "workers.imzML", shape, *example_spectra(channels))
    run = partial(cost_of, "-m", "daskdeconv", "run", source, folder / "workers.zarr", "--overwrite")
    one, more = seconds_in_turns([partial(run, f"--workers={count}") for count in (1, THREADS)], repeats)
    print(f"time, one worker over {THREADS} | {one / more:.2f} ({one:.1f} s over {more:.1f} s)")


def lazy_cube(side: int, channels: int) -> xr.DataArray:
    """A square image of one simulated spectrum under fresh noise, in chunks of 100 pixels."""
    scene = simulate_spectra(spectra=1, channels=channels, peaks=channels // 160)
    spectrum = scene.spectra[0]
    noise = da.random.default_rng(0).standard_normal((side, side, channels), chunks=(10, 10, -1), dtype=np.float32)
    values = noise * spectrum.noise.astype(np.float32) + spectrum.intensity.astype(np.float32)
    return xr.DataArray(values, {"mz": scene.mz}, ("y", "x", "mz"))


def start_of_a_huge_cube(target: Path, side: int, channels: int, watch_seconds: float) -> None:
    """Run until the first block is written and a while longer. The client's process holds the scheduler too."""
    first_block, peak = None, 0

    def watch() -> None:
        nonlocal first_block, peak
        while time.perf_counter() - start < (first_block + watch_seconds if first_block else GIVE_UP_SECONDS):
            peak = max(peak, psutil.Process().memory_info().rss)
            if not first_block and any(target.glob("status/c/*/*")):
                first_block = time.perf_counter() - start
            time.sleep(0.05)
        interrupt_main()

    start = time.perf_counter()
    threading.Thread(target=watch, daemon=True).start()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with Client(n_workers=THREADS, threads_per_worker=1, **options), suppress(KeyboardInterrupt):
        daskdeconv.run(lazy_cube(side, channels), target, progress=False)
    size = f"{side**2:,} pixels by {channels:,} channels"
    print(f"first block of a lazy cube of {size} | {f'{first_block:.1f} s' if first_block else 'never'}")
    print(f"peak memory of its client and scheduler | {peak / 1e9:.2f} GB", flush=True)


def main() -> None:
    quick = is_quick(__doc__)
    compile_kernels()
    with tempfile.TemporaryDirectory() as folder:
        ten_times_the_pixels(Path(folder), *(((2, 4), 4_000) if quick else ((20, 200), 20_000)))
        more_workers(Path(folder), *(((2, 4), 4_000, 1) if quick else ((100, 200), 20_000, 2)))
        huge = (300, 4_000, 0.1) if quick else (1000, 50_000, 20)
        # In a new process, whose memory owes nothing to the rows above.
        client = multiprocessing.get_context("spawn").Process(
            target=start_of_a_huge_cube, args=(Path(folder, "huge.zarr"), *huge)
        )
        client.start()
        client.join()
    raise SystemExit(client.exitcode)


if __name__ == "__main__":
    main()
