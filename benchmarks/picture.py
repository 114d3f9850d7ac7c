"""Draws the manual's pictures: real spectra of each kind of instrument, with their fits."""

import argparse
import io
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import daskdeconv
from benchmarks.harness import as_cube, has_instruments, real_spectra
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.report.fits import Fit, describe_fit
from daskdeconv.report.plots import draw_fit

DOCS = Path(__file__).parents[1] / "docs"
SETS = {  # with the settings that are given
    "myoglobin": {},
    "peptide_image": {},
    "bacteria": {},
    "linear_peptides": {},
    "timstof": {},
    "orbitrap_peg": {},
    "fticr": {},
    "ion_trap": {},
    "tofsims": {},
    "seldi": {},
}
BEFORE = 9  # in FWHM
AFTER = 27  # further, since isotopes follow
COLOURS = 32


class Fitted(NamedTuple):
    mz: np.ndarray
    fit: Fit
    fwhm: np.ndarray  # the instrument's, at each peak


def read_set(name: str) -> xr.DataArray:
    """A single spectrum goes through a file, whose reader puts stripped zeros back as it would for a user."""
    mz, spectra = real_spectra(name)
    if len(spectra) > 1:
        return as_cube(mz, spectra)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.savetxt(Path(folder, "spectrum.txt"), np.c_[mz, spectra[0]])
        return daskdeconv.open_cube(folder).compute()


def fit_one(name: str) -> Fitted:
    """The spectrum at the ninth decile of the totals, which in an image is on the tissue."""
    cube = read_set(name)
    settings = daskdeconv.estimate(cube, **SETS.get(name, {}))
    spectrum = cube[np.argsort(cube.values.sum(axis=1))[len(cube) * 9 // 10]]
    result = daskdeconv.deconvolve(spectrum, settings=settings).compute()
    fit = describe_fit(name, result, settings, spectrum.values)
    return Fitted(cube["mz"].values, fit, fwhm_at(settings, fit.peak_mz))


def windows(fitted: Fitted) -> dict[str, tuple[float, float]]:
    """By rule and not by eye: the tallest peak, one at the lower quartile, and one midway on a log scale."""
    peak_mz = fitted.fit.peak_mz
    height = fitted.fit.peak_height
    lows = np.maximum(peak_mz - BEFORE * fitted.fwhm, fitted.mz[0])
    highs = np.minimum(peak_mz + AFTER * fitted.fwhm, fitted.mz[-1])
    tallest_near = [height[(peak_mz >= low) & (peak_mz <= high)].max() for low, high in zip(lows, highs, strict=True)]
    leaders = np.flatnonzero(height == tallest_near)
    strong = height.argmax()
    weak = leaders[np.argsort(height[leaders])[len(leaders) // 4]]
    middling = leaders[np.abs(np.log(height[leaders] ** 2 / (height[strong] * height[weak]))).argmin()]
    chosen = {"strong": strong, "middling": middling, "weak": weak}
    return {title: (lows[peak], highs[peak]) for title, peak in chosen.items()}


def draw(fitted: Fitted) -> Figure:
    figure = Figure(figsize=(10, 2.8), dpi=110, layout="constrained")
    grid = figure.add_gridspec(1, 3)
    for column, (title, span) in enumerate(windows(fitted).items()):
        axes = draw_fit(figure, grid[column], fitted.fit, fitted.mz, span)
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
            save(draw(fit_one(name)), given.folder / f"{name}.png")


if __name__ == "__main__":
    main()
