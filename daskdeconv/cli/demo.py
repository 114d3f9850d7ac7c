"""The command that shows the whole job on a simulated image."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from daskdeconv.cli.flags import Command
from daskdeconv.cli.jobs import say_outcome
from daskdeconv.cli.terminal import command_line, say, say_facts
from daskdeconv.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from daskdeconv.simulation.scoring import Found
    from daskdeconv.simulation.spectra import Spectrum, Tissue

_ATTRS = {"name": "Simulated tissue (daskdeconv demo)", "pixel_size_x_um": 50, "pixel_size_y_um": 50}


@click.command(cls=Command)
@click.argument("folder", metavar="[DIR]", default="daskdeconv-demo", type=click.Path(file_okay=False, path_type=Path))
def demo(folder: Path) -> None:
    """Simulate a tissue image, run it and check the result.

    The image, the result and its report go to DIR, which is daskdeconv-demo by default.
    """
    from daskdeconv.pipeline.jobs import run
    from daskdeconv.report.page import write_report
    from daskdeconv.simulation.spectra import DEMO, simulate_tissue

    source = folder / "tissue.imzML"
    target = folder / "tissue.zarr"
    page = folder / "report.html"
    _check_folder(source, [source.with_suffix(".ibd"), target, page])
    tissue = simulate_tissue(**DEMO)
    say(f"Simulating a tissue section of four regions, with {len(tissue.ion_mz)} ions whose masses drift.")
    _write_image(tissue, source)
    say(f"Running: {command_line(['run', str(source), str(target), '--ion-images'])}")
    result = run(source, target, ion_images=True, overwrite=True)
    say_outcome(str(target))
    say("Against the truth:")
    say_facts(_closeness(tissue, result) | _closeness_of_images(tissue, target))
    say(f"The report is in {write_report(target, page)}")


def _check_folder(source: Path, others: list[Path]) -> None:
    """The demo replaces the files of an earlier demo, and nobody else's."""
    if source.is_file():
        with source.open("rb") as file:
            if str(_ATTRS["name"]).encode() in file.read(2**16):
                return
    if taken := [path for path in (source, *others) if path.exists()]:
        raise InputError(f"{taken[0]} exists, and is not from a demo. Give another folder.")


def _write_image(tissue: "Tissue", source: Path) -> None:
    from daskdeconv.io.export.imzml import write_profile_imzml

    try:
        source.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {source.parent} ({error.strerror}). Give another.") from error
    write_profile_imzml(source, tissue.mz, tissue.scan(), _ATTRS)


def _truth_and_fits(tissue: "Tissue", result: "xr.Dataset") -> Iterator[tuple["Spectrum", "Found"]]:
    from daskdeconv.simulation.scoring import Found

    fits = result[["peaks", "peak_offset", "baseline"]].compute()
    peaks, offsets, baselines = (variable.values for variable in fits.values())
    top = int(fits["y"][0]) - 1
    left = int(fits["x"][0]) - 1
    for (row, column), truth in tissue.pixels():
        pixel = row - top, column - left
        found = peaks[pixel] > 0
        yield truth, Found((tissue.mz + offsets[pixel])[found], peaks[pixel][found], baselines[pixel])


def _closeness(tissue: "Tissue", result: "xr.Dataset") -> dict[str, str]:
    from daskdeconv.simulation.scoring import score_fits

    score = score_fits(tissue.mz, tissue.fwhm, _truth_and_fits(tissue, result))
    return {
        "peaks found": f"{score.recall:.1%}, with {score.false_peaks:.2f} false ones per spectrum (F1 {score.f1:.3f})",
        "height error": f"{score.height_error:.1%} (median)",
        "baseline error": f"{score.baseline_error:.2f} of the noise (RMS)",
    }


def _closeness_of_images(tissue: "Tissue", target: Path) -> dict[str, str]:
    import numpy as np
    import xarray as xr

    from daskdeconv.simulation.scoring import score_images

    rows, columns = (np.arange(size) + 1 for size in tissue.regions.shape)
    images = xr.open_zarr(target, group="ions")["height"].reindex(y=rows, x=columns)
    score = score_images(tissue, images["mz"].values, images.values)
    gaps = np.diff(tissue.ion_mz) / np.interp(tissue.ion_mz[1:], tissue.mz, tissue.fwhm)
    first = gaps.argmin()
    low, high = tissue.ion_mz[first : first + 2]
    return {
        "ion images": f"{np.count_nonzero(score.correlation)} of {len(tissue.ion_mz)} ions, and {score.false_features} "
        f"false ones. Their error is {np.median(score.error):.1%} (median).",
        "closest pair": f"m/z {low:.1f} and {high:.1f}, {gaps[first]:.1f} peak widths apart. Their images correlate "
        f"with the truth by {score.correlation[first]:.3f} and {score.correlation[first + 1]:.3f}.",
    }
