"""Draws the manual's pictures: real spectra of each kind of instrument, with their fits, and a hidden pair."""

import argparse
import io
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from PIL import Image

import daskdeconv
from benchmarks.harness import as_cube, has_instruments, real_spectra
from daskdeconv.model.shapes import fwhm_at, render_peaks
from daskdeconv.report.fits import Fit, describe_fit
from daskdeconv.report.plots import draw_fit
from daskdeconv.settings import Settings
from daskdeconv.simulation.spectra import DEMO, simulate_tissue

DOCS = Path(__file__).parents[1] / "docs"
SETS = (
    "myoglobin",
    "peptide_image",
    "bacteria",
    "linear_peptides",
    "timstof",
    "orbitrap_peg",
    "fticr",
    "ion_trap",
    "tofsims",
    "seldi",
)
PAIR = "hidden_pair"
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
    settings = daskdeconv.estimate(cube)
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


def draw_pair() -> Figure:
    """The closest two ions of the demo's tissue: their one peak, the image of a window on it, and their own two."""
    tissue = simulate_tissue(**DEMO)
    cube = xr.DataArray(tissue.intensity, {"mz": tissue.mz}, ("y", "x", "mz"))
    images = daskdeconv.ion_images(cube).compute()
    first = int((np.diff(images["mz"]) / images["fwhm"].values[1:]).argmin())
    pair = images.isel(feature=[first, first + 1])
    middle, width = float(pair["mz"].mean()), float(pair["fwhm"].mean())
    near = cube.sel(mz=slice(middle - 4 * width, middle + 5 * width))
    near = near - near.quantile(0.15, "mz", skipna=False)

    figure = Figure(figsize=(10, 2.3), dpi=110, layout="constrained")
    spectrum, *panels = figure.subplots(1, 4, width_ratios=[1.2, 1, 1, 1])
    spectrum.plot(near["mz"], near.mean(["y", "x"]), color="0.35")
    spectrum.set_title("Mean spectrum, and the two ions", loc="left", fontsize=10)
    spectrum.set(xlabel="m/z", yticks=[])
    spectrum.spines[["left", "top", "right"]].set_visible(False)
    window = near.sel(mz=slice(middle - width, middle + width)).sum("mz", skipna=False)
    shown = [("A window on the peak", window, "0.35")]
    for ion, colour in zip(pair.transpose("feature", ...), ("#1f6fb4", "#d9600b"), strict=True):
        own = [ion["mz"].item()], [ion.mean().item()], [ion["fwhm"].item()]
        fine = np.linspace(*near["mz"].values[[0, -1]], 300)
        curve = render_peaks(Settings.model_validate_json(images.attrs["settings"]), fine, *own)
        spectrum.fill_between(fine, curve, color=colour, alpha=0.45, linewidth=0)
        shown.append((f"m/z {own[0][0]:.1f}", ion, colour))
    for axes, (title, image, colour) in zip(panels, shown, strict=True):
        axes.imshow(image, cmap=LinearSegmentedColormap.from_list(title, ["0.95", colour]), vmin=0)
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_axis_off()
    return figure


def save(figure: Figure, path: Path, colours: int = COLOURS) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png")
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.open(drawn).convert("RGB").quantize(colours, Image.Quantize.FASTOCTREE).save(path, optimize=True)
    print(f"{path.name} | {path.stat().st_size / 1000:.0f} kB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=[PAIR, *SETS], help="by default, those in the manual")
    parser.add_argument("--folder", type=Path, default=DOCS / "pictures", help="where to save them")
    given = parser.parse_args()
    if PAIR in given.sets:
        save(draw_pair(), given.folder / f"{PAIR}.png", 4 * COLOURS)
    real = [name for name in given.sets if name != PAIR]
    if real and has_instruments():
        for name in real:
            save(draw(fit_one(name)), given.folder / f"{name}.png")


if __name__ == "__main__":
    main()
