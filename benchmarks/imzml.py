"""Opening a large imzML file: the time against pyimzML, and how time and memory grow with the pixels."""

import math
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from pyimzml.ImzMLParser import ImzMLParser
from pyimzml.ImzMLWriter import ImzMLWriter

from benchmarks.harness import is_quick, seconds_for
from daskdeconv import open_cube

CHANNELS = 200


def write_image(path: Path, pixels: int) -> Path:
    """A continuous image from pyimzML's writer, so that the XML is not of our own making."""
    rng, mz, width = np.random.default_rng(0), np.linspace(1000, 1100, CHANNELS), math.isqrt(pixels)
    shape = 20 + 100 * np.exp(-0.5 * ((mz - 1050) / 2) ** 2)
    with ImzMLWriter(str(path), mode="continuous", spec_type="profile") as writer:
        for pixel in range(pixels):
            writer.addSpectrum(mz, rng.poisson(shape), (pixel % width + 1, pixel // width + 1))
    return path


def open_with_pyimzml(path: Path) -> None:
    with warnings.catch_warnings(action="ignore"), ImzMLParser(path):
        pass


def peak_bytes(path: Path) -> int:
    tracemalloc.start()
    open_cube(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    pixels = 3_000 if is_quick(__doc__) else 100_000

    with tempfile.TemporaryDirectory() as folder:
        small, large = (write_image(Path(folder, f"{count}.imzML"), count) for count in (pixels // 10, pixels))
        runs = [(open_cube, small), (open_cube, large), (open_with_pyimzml, large)]
        tenth, ours, theirs = np.min([[seconds_for(partial(*run)) for run in runs] for _ in range(3)], axis=0)
        memory = [peak_bytes(path) for path in (small, large)]

    print(f"imzML of {pixels:,} pixels, time to open | {ours:.2f} s, and pyimzML {theirs:.2f} s")
    print(f"imzML of {pixels:,} pixels, speed over pyimzML | {theirs / ours:.2f} times")
    print(f"imzML, time to open ten times the pixels | {ours / tenth:.1f} times")
    print(f"imzML, peak memory to open ten times the pixels | {memory[1] / memory[0]:.1f} times")
    print(f"imzML of {pixels:,} pixels, peak memory to open | {memory[1] / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
