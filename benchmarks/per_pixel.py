"""What one more pixel of a sparse image costs on its way to ion images, beside a script that does far less.

It counts processor time, less that of a small image, so neither the start nor the number of threads matters much.
"""

import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import cycle, islice
from pathlib import Path

import numpy as np
from pyimzml.ImzMLParser import ImzMLParser

from benchmarks import peers
from benchmarks.harness import (
    DATA,
    THREADS,
    Spectrum,
    cost_of,
    has_instruments,
    is_quick,
    real_spectra,
    stripped,
    write_processed,
)
from daskdeconv.simulation.orbitrap import simulate_orbitrap

Spectra = list[Spectrum]
Script = Callable[[ImzMLParser], object]

WIDTH = 40
SMALL_SHARE = 8
BIN_PPM = 10
FEATURES = 3000


def opened(source: Path) -> ImzMLParser:
    with warnings.catch_warnings(action="ignore"):
        return ImzMLParser(str(source))


def read(parser: ImzMLParser) -> Iterator[Spectrum]:
    return map(parser.getspectrum, range(len(parser.coordinates)))


def once_each(mz: np.ndarray, heights: np.ndarray) -> Spectrum:
    """SCiLS Lab wrote some centroids twice."""
    distinct, first = np.unique(mz, return_index=True)
    return distinct, heights[first]


def pick_each_pixel(parser: ImzMLParser) -> None:
    for mz, intensity in read(parser):
        peers.pick_with_openms(mz.copy(), intensity, window=0, top_hat=False)


def sum_into_bins(parser: ImzMLParser) -> np.ndarray:
    """The images of the fullest bins, from two readings."""
    edges = np.exp(np.arange(np.log(200), np.log(2000), 1e-6 * BIN_PPM))
    totals = np.zeros(len(edges) + 1)
    for mz, heights in read(parser):
        np.add.at(totals, edges.searchsorted(mz), heights)
    fullest = edges[np.sort(totals[:-1].argsort()[-FEATURES:])]
    return np.float32([np.bincount(fullest.searchsorted(mz), heights, FEATURES + 1) for mz, heights in read(parser)])


def compare(name: str, spectra: Spectra, pixels: int, kind: str, script: Script, turns: int) -> None:
    def run(source: Path) -> float:
        flags = "--no-cubes", "--ion-images", "--overwrite", f"--workers={THREADS}"
        return cost_of("-m", "daskdeconv", "run", source, source.with_suffix(".zarr"), *flags).processor_seconds

    def run_script(source: Path) -> float:
        start = time.process_time()
        script(opened(source))
        return time.process_time() - start

    few = pixels // SMALL_SHARE
    with tempfile.TemporaryDirectory() as folder:
        small, large = (
            write_processed(Path(folder, f"{count}.imzML"), islice(cycle(spectra), count), WIDTH, kind)
            for count in (few, pixels)
        )
        seconds = [[way(large) - way(small) for way in (run, run_script)] for _ in range(turns)]
    ours, theirs = np.median(seconds, axis=0) * 1e3 / (pixels - few)
    print(f"{name} | {ours / theirs:.1f} ({ours:.2f} ms over {theirs:.2f} ms per pixel)", flush=True)


def main() -> None:
    pixels, turns = (80, 1) if is_quick(__doc__) else (1600, 3)
    orbitrap = list(simulate_orbitrap(2000).spectra(pixels))
    compare("simulated Orbitrap, over pyimzML and OpenMS", orbitrap, pixels, "profile", pick_each_pixel, turns)
    if has_instruments():
        mz, dense = real_spectra("timstof")
        timstof = [stripped(mz, y) for y in dense if y.any()]
        compare("timsTOF, over pyimzML and OpenMS", timstof, 2 * pixels, "profile", pick_each_pixel, turns)
        centroids = [
            once_each(*pixel) for file in sorted((DATA / "study").glob("*_rep1.imzML")) for pixel in read(opened(file))
        ]
        compare("FT-ICR centroids, over pyimzML and bins", centroids, 5 * pixels, "centroid", sum_into_bins, turns)


if __name__ == "__main__":
    main()
