"""Draws the manual's pictures: real spectra of each kind of instrument, fitted with no settings."""

import argparse
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import daskdeconv
from benchmarks.harness import as_cube, has_instruments, real_spectra
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.report.fits import Fit, describe_fit
from daskdeconv.report.plots import draw_fit

DOCS = Path(__file__).parents[1] / "docs"
SETS = ("myoglobin", "peptide_image", "bacteria", "timstof", "orbitrap_peg", "fticr", "ion_trap", "tofsims", "seldi")
HEADLINE = "myoglobin"
HALF_WINDOW = 14  # in FWHM
WEAK_SNR = 8  # twice the default threshold
COLOURS = 32


class Fitted(NamedTuple):
    mz: np.ndarray
    fit: Fit
    snr: np.ndarray
    half_window: np.ndarray  # in m/z, around each peak


def fit_one(name: str) -> Fitted:
    """The spectrum with the median total, under the settings that the whole set gives."""
    mz, spectra = real_spectra(name)
    cube = as_cube(mz, spectra)
    settings = daskdeconv.estimate(cube)
    spectrum = cube[np.argsort(spectra.sum(axis=1))[len(spectra) // 2]]
    result = daskdeconv.deconvolve(spectrum, settings=settings).compute()
    fit = describe_fit(name, result, settings, spectrum.values)
    snr = daskdeconv.peak_table(result).compute()["snr"].to_numpy()
    return Fitted(mz, fit, snr, HALF_WINDOW * fwhm_at(settings, fit.peak_mz))


def windows(fitted: Fitted) -> dict[str, tuple[float, float]]:
    """By rule and not by eye: around the tallest peak, a weak one, and one midway between them on a log scale."""
    peak_mz = fitted.fit.peak_mz
    height = fitted.fit.peak_height
    lows = np.maximum(peak_mz - fitted.half_window, fitted.mz[0])
    highs = np.minimum(peak_mz + fitted.half_window, fitted.mz[-1])
    tallest_near = [height[(peak_mz >= low) & (peak_mz <= high)].max() for low, high in zip(lows, highs, strict=True)]
    leaders = np.flatnonzero(height == tallest_near)
    strong = height.argmax()
    weak = leaders[np.abs(fitted.snr[leaders] - WEAK_SNR).argmin()]
    middling = leaders[np.abs(np.log(height[leaders] ** 2 / (height[strong] * height[weak]))).argmin()]
    chosen = {"strong": strong, "middling": middling, "weak": weak}
    return {title: (lows[peak], highs[peak]) for title, peak in chosen.items()}


def draw(fitted: Fitted, *, with_whole: bool = False) -> Figure:
    figure = Figure(figsize=(10, 4.6 if with_whole else 2.6), dpi=110, layout="constrained")
    grid = figure.add_gridspec(1 + with_whole, 3)
    if with_whole:
        draw_fit(figure, grid[0, :], fitted.fit, fitted.mz, (fitted.mz[0], fitted.mz[-1]))
    for column, (title, span) in enumerate(windows(fitted).items()):
        axes = draw_fit(figure, grid[-1, column], fitted.fit, fitted.mz, span)
        axes.set_title(title, loc="left", fontsize=10)
        axes.locator_params(axis="x", nbins=4)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False, fontsize=8)
    return figure


def save(figure: Figure, path: Path) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png")
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(drawn).convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE).save(path, optimize=True)
    print(f"{path.name} | {path.stat().st_size / 1000:.0f} kB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS, help="by default, those in the manual")
    parser.add_argument("--folder", type=Path, default=DOCS / "pictures", help="where to save them")
    given = parser.parse_args()
    if has_instruments():
        for name in given.sets:
            save(draw(fit_one(name), with_whole=name == HEADLINE), given.folder / f"{name}.png")


if __name__ == "__main__":
    main()
