"""The usual ways to find peaks: smooth, subtract a baseline, pick the maxima."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from pybaselines import Baseline
from scipy.signal import find_peaks, savgol_filter

from daskdeconv.simulation.scoring import Found

_MALDIQUANT = """
suppressMessages(library(MALDIquant))
given <- commandArgs(TRUE)
values <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), nrow = as.integer(given[2]))
spectra <- lapply(2:ncol(values), function(i) createMassSpectrum(values[, 1], values[, i]))
chain <- function() detectPeaks(
  removeBaseline(smoothIntensity(spectra, "SavitzkyGolay", halfWindowSize = 6), "SNIP", iterations = 30), SNR = 4)
cat(median(replicate(5, system.time(suppressWarnings(chain()))[["elapsed"]])))
"""


def pick_peaks(fitter: Baseline, y: np.ndarray, window: int = 13, snip: int = 30) -> np.ndarray:
    """Savitzky-Golay, SNIP and `find_peaks` with one threshold, which is the cheapest such chain."""
    z = savgol_filter(y.astype(float), window, 3)
    z -= fitter.snip(z, max_half_window=snip, decreasing=True)[0]
    return find_peaks(z, height=6 * np.median(np.abs(z - np.median(z))))[0]


def pick_peaks_carefully(fitter: Baseline, y: np.ndarray, window: int, snip: int, threshold: float) -> Found:
    """The same chain, with a threshold that follows the noise along the axis."""
    smooth = savgol_filter(y, window, 3)
    baseline = fitter.snip(smooth, max_half_window=snip, decreasing=True)[0]
    stretches = np.array_split(np.arange(len(y)), 20)
    spread = [np.median(np.abs(y[part] - smooth[part])) / 0.6745 for part in stretches]
    noise = np.interp(np.arange(len(y)), [part.mean() for part in stretches], spread)
    at = find_peaks(smooth - baseline, height=threshold * noise, prominence=noise)[0]
    return Found(fitter.x[at], (smooth - baseline)[at], baseline)


def maldiquant_seconds(mz: np.ndarray, spectra: np.ndarray) -> float | None:
    """The time of MALDIquant's chain on all the spectra, or None where it is not installed."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, values = Path(folder, "chain.R"), Path(folder, "values")
        script.write_text(_MALDIQUANT)
        np.vstack([mz, spectra]).tofile(values)
        done = subprocess.run(["Rscript", script, values, str(len(mz))], capture_output=True, text=True)
    return None if done.returncode else float(done.stdout)
