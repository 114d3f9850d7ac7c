"""The usual ways to find peaks: smooth, subtract a baseline, pick the maxima."""

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pyopenms
from pybaselines import Baseline
from scipy.signal import find_peaks, savgol_filter

from benchmarks.envelopes import Picked
from daskdeconv.simulation.scoring import Found

# The steps and settings of MALDIquant's own demo, which says to narrow the windows for narrow peaks.
MANUAL_HALF_WINDOW = 10
_MALDIQUANT = """
suppressMessages(library(MALDIquant))
options(warn = -1)
given <- commandArgs(TRUE)
values <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), nrow = as.integer(given[2]))
spectra <- lapply(2:ncol(values), function(i) createMassSpectrum(values[, 1], values[, i]))
half <- as.integer(given[3])
smoothed <- function(x) smoothIntensity(transformIntensity(x, "sqrt"), "SavitzkyGolay", halfWindowSize = half)
picked <- function(x) detectPeaks(
  removeBaseline(x, "SNIP", iterations = 100), method = "MAD", halfWindowSize = 2 * half, SNR = 2)
"""
# Heights are squared again, with the baseline under them, so that they compare with isotope ratios.
_PRINT_PEAKS = """
for (row in seq_along(spectra)) {
  smooth <- smoothed(spectra[[row]])
  peaks <- picked(smooth)
  top <- intensity(smooth)[match(mass(peaks), mass(smooth))]
  cat(sprintf("%d %.8f %.8g\\n", row - 1L, mass(peaks), top^2 - (top - intensity(peaks))^2), sep = "")
}
"""
_PRINT_SECONDS = """
cat(median(replicate(3, system.time(picked(smoothed(spectra)))[["elapsed"]])))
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


def pick_with_openms(
    mz: np.ndarray, y: np.ndarray, window: int = 11, top_hat: bool = True, signal_to_noise: float = 0.0
) -> Picked:
    """Savitzky-Golay unless `window` is 0, a top-hat baseline, and PeakPickerHiRes. The defaults are OpenMS's."""
    spectrum = pyopenms.MSSpectrum()
    spectrum.set_peaks((mz, y.astype(np.float32)))
    if window:
        _openms_tool(pyopenms.SavitzkyGolayFilter, frame_length=window).filter(spectrum)
    if top_hat:
        _openms_tool(pyopenms.MorphologicalFilter).filter(spectrum)
    peaks = pyopenms.MSSpectrum()
    quiet = {"SignalToNoise:write_log_messages": "false"}
    _openms_tool(pyopenms.PeakPickerHiRes, signal_to_noise=signal_to_noise, **quiet).pick(spectrum, peaks)
    return Picked(*map(np.array, peaks.get_peaks()))


@cache
def _openms_tool(kind: type, **settings: float | str):
    tool = kind()
    parameters = tool.getParameters()
    for name, value in settings.items():
        parameters.setValue(name, value)
    tool.setParameters(parameters)
    return tool


@cache
def has_maldiquant() -> bool:
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(["Rscript", "-e", "library(MALDIquant)"], capture_output=True).returncode == 0


def _run_maldiquant(ending: str, mz: np.ndarray, spectra: np.ndarray, half_window: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "chain.R")
        script.write_text(_MALDIQUANT + ending)
        values = Path(folder, "values")
        np.vstack([mz, np.maximum(spectra, 0)], dtype=float).tofile(values)  # its square root takes no negatives
        command = ["Rscript", script, values, str(len(mz)), str(half_window)]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def pick_with_maldiquant(mz: np.ndarray, spectra: np.ndarray, half_window: int = MANUAL_HALF_WINDOW) -> list[Picked]:
    printed = _run_maldiquant(_PRINT_PEAKS, mz, spectra, half_window)
    rows, peak_mz, heights = np.array(printed.split(), float).reshape(-1, 3).T
    return [Picked(peak_mz[rows == row], heights[rows == row]) for row in range(len(spectra))]


def maldiquant_seconds(mz: np.ndarray, spectra: np.ndarray) -> float:
    """For all the spectra, without starting R or handing them over."""
    return float(_run_maldiquant(_PRINT_SECONDS, mz, spectra, MANUAL_HALF_WINDOW))
