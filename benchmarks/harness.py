"""What the benchmarks share: example spectra, an image of any size, and the cost of a call or a process."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from pyimzml.ImzMLWriter import ImzMLWriter
from scipy.ndimage import binary_dilation
from scipy.sparse import csr_array

from daskdeconv import deconvolve, estimate
from daskdeconv.io.export.imzml import write_profile_imzml
from daskdeconv.simulation.spectra import simulate_spectra

DATA = Path(os.environ.get("DASKDECONV_DATA", Path(__file__).parents[2] / "shared" / "data"))
THREADS = 2

Spectrum = tuple[np.ndarray, np.ndarray]


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    peak_bytes: int


def is_quick(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a tiny size, only to see that the script works")
    return parser.parse_args().quick


def real_spectra(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The axis and the (spectra, channels) of the bacteria, or of a set in the public data's `instruments`."""
    path = DATA / "bacteria" / "replicates.npz" if name == "bacteria" else DATA / "instruments" / f"{name}.npz"
    with np.load(path) as arrays:
        mz = arrays["mz"]
        if "intensity" in arrays:
            return mz, arrays["intensity"].reshape(-1, len(mz)).astype(np.float32)
        points = (arrays["value"].astype(np.float32), (arrays["pixel"], arrays["channel"]))
        return mz, csr_array(points, shape=(len(arrays["xy"]), len(mz))).toarray()


def stripped(mz: np.ndarray, intensity: np.ndarray) -> Spectrum:
    """With only the zeros beside each point, as a vendor exports it."""
    kept = binary_dilation(intensity > 0)
    return mz[kept], intensity[kept]


def has_instruments() -> bool:
    """Whether the real spectra are there. It says so if not."""
    present = (DATA / "instruments").is_dir()
    if not present:
        print(f"Skipped: there are no public spectra in {DATA}. Set DASKDECONV_DATA.", file=sys.stderr)
    return present


def as_cube(mz: np.ndarray, spectra: np.ndarray) -> xr.DataArray:
    return xr.DataArray(spectra, {"mz": mz}, ("spectrum", "mz"))


def fitting_job(mz: np.ndarray, spectra: np.ndarray, **options: object) -> Callable[[], object]:
    """`deconvolve` and `compute` on one thread, with the settings estimated beforehand."""
    cube = as_cube(mz, spectra.astype(np.float32)).chunk(spectrum=64)
    settings = estimate(cube, **options)
    return lambda: deconvolve(cube, settings=settings).compute(scheduler="synchronous")


def example_spectra(channels: int) -> tuple[np.ndarray, np.ndarray]:
    """An axis and some float32 spectra on it: real ones if the public data is there."""
    if (DATA / "bacteria").is_dir():
        mz, spectra = real_spectra("bacteria")
        return mz[:channels], np.ascontiguousarray(spectra[:, :channels])
    print(f"No public data in {DATA}, so the spectra are simulated.", file=sys.stderr)
    scene = simulate_spectra(spectra=48, channels=channels, peaks=channels // 160)
    return scene.mz, np.array([spectrum.intensity for spectrum in scene.spectra], np.float32)


def write_image(path: Path, shape: tuple[int, int], mz: np.ndarray, spectra: np.ndarray) -> Path:
    """An imzML image that repeats `spectra`. It is on the disk on return, so flushing it slows nothing later."""
    pixels = (((x + 1, y + 1), spectra[number % len(spectra)]) for number, (y, x) in enumerate(np.ndindex(shape)))
    write_profile_imzml(path, mz, pixels)
    os.sync()
    return path


def write_processed(path: Path, spectra: Iterable[Spectrum], width: int, kind: str) -> Path:
    """An imzML image in which each pixel has its own m/z values, in rows of `width`."""
    with ImzMLWriter(str(path), mode="processed", spec_type=kind) as writer:
        for pixel, (mz, intensity) in enumerate(spectra):
            writer.addSpectrum(mz, intensity, (pixel % width + 1, pixel // width + 1))
    return path


# A child's peak memory starts at that of its parent, so the command is started from a small process.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


def cost_of(*arguments: str | Path) -> Cost:
    """Of a new Python process."""
    done = subprocess.run([sys.executable, "-c", _LAUNCHER, sys.executable, *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    seconds, processor, peak = done.stdout.split()
    return Cost(float(seconds), float(processor), int(peak) * (1 if sys.platform == "darwin" else 1024))


def cost_of_run(source: Path, target: Path) -> Cost:
    """The whole command with no settings. Its scheduler and its two threads are in that one process."""
    return cost_of("-m", "daskdeconv", "run", source, target, f"--workers={THREADS}")


def seconds_for(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def seconds_in_turns(actions: list[Callable[[], object]], repeats: int) -> np.ndarray:
    """The median time of each, after a turn to warm up. They take turns, so that all meet the same load."""
    turns = [[seconds_for(action) for action in actions] for _ in range(repeats + 1)]
    return np.median(turns[1:], axis=0)
