"""What `daskdeconv run` adds to the work that no program could avoid, on a large image and on a tiny one."""

import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

from benchmarks.harness import (
    DATA,
    THREADS,
    cost_of,
    cost_of_run,
    example_spectra,
    is_quick,
    seconds_for,
    write_image,
)
from daskdeconv.cube.deconvolution import stored_settings
from daskdeconv.cube.outputs import DIAGNOSTICS, PEAK_CUBES
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.numerics.tiling import BlockGrid
from daskdeconv.pipeline.warming import compile_kernels

BARE_CLUSTER = f"""
from distributed import Client, LocalCluster
with LocalCluster(
    n_workers=1, threads_per_worker={THREADS}, processes=False, protocol="tcp://", host="127.0.0.1",
    dashboard_address="127.0.0.1:0", scheduler_kwargs=dict(dashboard=False),
) as cluster, Client(cluster):
    pass
"""
IMPORTS = "import click, dask.array, fsspec, numba, numpy, pydantic, rich, scipy, xarray, zarr"


def copy_plainly(binary: Path, result: Path, copy: Path) -> float:
    """Seconds to read the binary with numpy, and to write arrays like the result's with zarr, on as many threads."""
    stored = zarr.open_group(result, mode="r")
    grid = BlockGrid(stored["status"].shape, stored["status"].chunks)
    names = [*PEAK_CUBES, "baseline", *DIAGNOSTICS]
    values = {name: stored[name][grid.region(0)] for name in names}
    arrays = {name: zarr.from_array(copy, name=name, data=stored[name], write_data=False) for name in names}
    block_bytes = binary.stat().st_size // len(grid)

    def copy_block(block: int) -> None:
        np.fromfile(binary, np.uint8, block_bytes, offset=block * block_bytes)
        region = grid.region(block)
        for name, array in arrays.items():
            array[region] = values[name][tuple(slice(part.stop - part.start) for part in region)]

    with ThreadPoolExecutor(THREADS) as pool:
        return seconds_for(lambda: list(pool.map(copy_block, range(len(grid)))))


def large_image(folder: Path, shape: tuple[int, int], channels: int, repeats: int) -> None:
    mz, spectra = example_spectra(channels)
    source, result = write_image(folder / "large.imzML", shape, mz, spectra), folder / "large.zarr"
    times = []
    for _ in range(repeats):
        for store in (result, folder / "copy.zarr"):
            shutil.rmtree(store, ignore_errors=True)
        os.sync()
        run = cost_of_run(source, result).seconds
        settings = stored_settings(xr.open_zarr(result, chunks=None))
        once = min(seconds_for(lambda settings=settings: fit_spectra(spectra, mz, settings)) for _ in range(5))
        solve = once / len(spectra) * np.prod(shape) / THREADS
        cluster = cost_of("-c", BARE_CLUSTER).seconds
        times.append((run, cluster, copy_plainly(source.with_suffix(".ibd"), result, folder / "copy.zarr"), solve))
    run, cluster, copy, solve = np.median(times, axis=0)
    print(
        f"run on {np.prod(shape):,} pixels of {channels:,} channels, over bare cluster + plain copy + solve | "
        f"{run / (cluster + copy + solve):.2f} ({run:.1f} s over {cluster:.1f} + {copy:.1f} + {solve:.1f} s)"
    )


def tiny_image(folder: Path, repeats: int) -> None:
    source = DATA / "imzml" / "tof_tissue.imzML"
    if not source.exists():
        source = write_image(folder / "tiny.imzML", (4, 5), *example_spectra(10_463))
    times = [
        (cost_of_run(source, folder / f"tiny{turn}.zarr").seconds, cost_of("-c", IMPORTS + BARE_CLUSTER).seconds)
        for turn in range(repeats)
    ]
    run, start = np.median(times, axis=0)
    print(
        f"run on {source.stem}, over importing the dependencies and starting the cluster | "
        f"{run / start:.2f} ({run:.1f} s over {start:.1f} s)"
    )


def main() -> None:
    quick = is_quick(__doc__)
    compile_kernels()
    with tempfile.TemporaryDirectory() as folder:
        large_image(Path(folder), *(((6, 8), 4_000, 1) if quick else ((100, 200), 20_000, 3)))
        tiny_image(Path(folder), 1 if quick else 5)


if __name__ == "__main__":
    main()
