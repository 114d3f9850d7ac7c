"""Draws docs/fit.png: ion images of the demo's tissue, beside a part of one pixel's fit."""

import argparse
import io
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

import daskdeconv
from daskdeconv.report.fits import COLOURS, describe_fit
from daskdeconv.report.plots import IMAGE_COLOURS, colour_limits, draw_fit
from daskdeconv.simulation.spectra import simulate_tissue


def draw(shape: tuple[int, int]) -> Figure:
    tissue = simulate_tissue(shape=shape)
    cube = xr.DataArray(tissue.intensity, {"mz": tissue.mz}, ("y", "x", "mz"))
    settings = daskdeconv.estimate(cube)
    ions = daskdeconv.ion_images(cube, settings=settings).compute()
    # The four neighbouring ions, and the region, that give the tallest peaks in the shortest stretch.
    weakest = sliding_window_view(tissue.amounts, 4, axis=1).min(axis=-1)
    merit = np.sqrt(weakest) / np.ptp(sliding_window_view(tissue.centres, 4), axis=1) ** 2
    region, start = np.unravel_index(merit.argmax(), merit.shape)
    shown = slice(start, start + 4)
    spectrum = cube[tuple(np.argwhere(tissue.regions == region)[0])]
    fit = describe_fit("", daskdeconv.deconvolve(spectrum, settings=settings).compute(), settings, spectrum.values)
    low, high = tissue.ion_mz[shown][[0, -1]] + np.array([-3, 3]) * tissue.fwhm[int(tissue.centres[start])]

    figure = Figure(figsize=(11, 3.9), dpi=130, layout="constrained")
    left, right = figure.add_gridspec(1, 2, width_ratios=(2, 3))
    axes = draw_fit(figure, right, fit, tissue.mz, (low, high))
    axes.set_title("One pixel: baseline and overlapping peaks, fitted together", loc="left", fontsize=10)
    axes.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(0.17, 1))
    for cell, mz in zip(left.subgridspec(2, 2), tissue.ion_mz[shown], strict=True):
        image, axes = ions.swap_dims(feature="mz").sel(mz=mz, method="nearest"), figure.add_subplot(cell)
        axes.imshow(image, IMAGE_COLOURS, interpolation="nearest", clim=colour_limits(image.values, from_zero=True))
        axes.set_title(f"m/z {image['mz'].item():.1f}", fontsize=10, color=COLOURS["text"])
        axes.set_axis_off()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="draw a tiny image, and do not save it")
    quick = parser.parse_args().quick
    drawn, small = io.BytesIO(), io.BytesIO()
    draw((9, 12) if quick else (36, 48)).savefig(drawn, format="png")
    Image.open(drawn).convert("RGB").quantize().save(small, "png", optimize=True)
    if not quick:
        (Path(__file__).parents[1] / "docs" / "fit.png").write_bytes(small.getvalue())
    print(f"size of docs/fit.png | {small.tell() / 1000:.0f} kB | at most 150 kB")


if __name__ == "__main__":
    main()
