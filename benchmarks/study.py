"""How the memory and the time of a study grow with the number of its sections."""

import tempfile
from pathlib import Path

from benchmarks.harness import THREADS, cost_of, example_spectra, is_quick, write_image


def main() -> None:
    counts, shape, channels = ((2, 3), (2, 2), 4_000) if is_quick(__doc__) else ((10, 100), (10, 10), 10_000)
    mz, spectra = example_spectra(channels)
    with tempfile.TemporaryDirectory() as folder:
        sources = [
            write_image(Path(folder, f"{number}.imzML"), shape, mz * (1 + 1e-5 * (number % 7)), spectra)
            for number in range(counts[1])
        ]
        few, many = (
            cost_of("-m", "daskdeconv", "study", *sources[:count], f"{folder}/{count}.zarr", f"--workers={THREADS}")
            for count in counts
        )
    sizes = f"{counts[1]} sections over {counts[0]}"
    megabytes = f"{many.peak_bytes / 1e6:.0f} MB over {few.peak_bytes / 1e6:.0f} MB"
    print(f"peak memory, {sizes} | {many.peak_bytes / few.peak_bytes:.2f} ({megabytes})")
    print(f"time, {sizes} | {many.seconds / few.seconds:.1f} ({many.seconds:.1f} s over {few.seconds:.1f} s)")


if __name__ == "__main__":
    main()
