"""An Orbitrap image in which every pixel has its own m/z values: the time and the memory of a whole run."""

import tempfile
from pathlib import Path

import xarray as xr

from benchmarks.harness import THREADS, cost_of, is_quick, write_processed
from daskdeconv.simulation.orbitrap import POINTS_PER_ION, simulate_orbitrap

MOST_BYTES = 10**9
WIDTH = 100


def main() -> None:
    pixels, points = (20, 3000) if is_quick(__doc__) else (5000, 30_000)
    image = simulate_orbitrap(points // POINTS_PER_ION)
    with tempfile.TemporaryDirectory() as folder:
        source = write_processed(Path(folder, "image.imzML"), image.spectra(pixels), WIDTH, "profile")
        print(
            f"{pixels:,} pixels of about {points:,} points, {source.with_suffix('.ibd').stat().st_size / 1e6:,.0f} MB"
        )
        for number, flags in enumerate([["--no-cubes"], ["--no-cubes", "--ion-images"], []]):
            target = Path(folder, f"{number}.zarr")
            cost = cost_of("-m", "daskdeconv", "run", source, target, f"--workers={THREADS}", *flags)
            result = xr.open_zarr(target, chunks=None)
            stored = sum(file.stat().st_size for file in target.rglob("*") if file.is_file())
            verdict = "under" if cost.peak_bytes < MOST_BYTES else "OVER"
            print(
                f"{' '.join(['run', *flags]):28} {cost.seconds:6.1f} s, {cost.peak_bytes / 1e6:5,.0f} MB of memory "
                f"({verdict} 1 GB), a store of {stored / 1e6:,.0f} MB with {result.sizes['mz']:,} channels, "
                f"{result['n_peaks'].values.mean():,.0f} peaks a pixel for {len(image.ions):,} ions"
            )


if __name__ == "__main__":
    main()
