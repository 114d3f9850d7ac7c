"""A cheap stand-in for the fit, with the same outputs, that logs its calls and fails on demand."""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from daskdeconv.cube.mapping import Group, Output, PixelMap
from daskdeconv.cube.stages import Stage, Work
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.store.reading import open_result
from daskdeconv.runtime.options import Job, RunOptions
from daskdeconv.runtime.writing import write_store

FLAGS = {"flag_values": [0, 1, 255], "flag_meanings": "solved not_measured pending"}
OUTPUTS = {
    "peaks": Output("float32", compression="sparse"),
    "baseline": Output("float32"),
    "status": Output("uint8", None, 255, FLAGS, written_last=True),
    "noise": Output("float32", None),
    "residual_rms": Output("float32", None),
    "height": Output("float32", "feature", group=Group("ions", "feature", {"mz": np.array([300.0, 400.0])})),
}


def make_cube(shape=(12, 10), channels=4000, dims=("y", "x"), seed=0):
    """Channel 0 holds each pixel's flat index, so that a function can tell which pixels it was given."""
    values = np.random.default_rng(seed).gamma(2.0, size=(*shape, channels)).astype("float32")
    values[..., 0] = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    coords = {dim: np.arange(size) + 1 for dim, size in zip(dims, shape, strict=True)}
    return xr.DataArray(values, coords | {"mz": np.linspace(100, 900, channels)}, (*dims, "mz"))


def fit(spectra, threshold=9.0):
    spectra = spectra.astype("float32")
    return {
        "peaks": spectra * (spectra > threshold),
        "baseline": spectra / 4,
        "status": np.isnan(spectra).all(axis=1).astype("uint8"),
        "noise": spectra[:, 1],
        "residual_rms": spectra[:, 2],
        "height": spectra[:, 3:5],
    }


def _controlled_fit(folder, threshold, block):
    """Files in `folder` steer it: `delay` holds seconds to sleep, and `fail` a pixel to fail on."""
    spectra = block.spectra
    if len(spectra) == 1:  # an example for the summary
        return fit(spectra, threshold)
    if folder is not None:
        with (folder / "calls").open("a") as log:
            log.write("".join(f"{pixel:g}\n" for pixel in spectra[:, 0]))
        if (folder / "delay").exists():
            time.sleep(float((folder / "delay").read_text()))
        if (folder / "fail").exists() and float((folder / "fail").read_text()) in spectra[:, 0]:
            raise ArithmeticError("a [bad] pixel")
    return fit(spectra, threshold)


def solved_pixels(folder):
    """The pixels given to the function since this was last called, sorted."""
    log = Path(folder, "calls")
    pixels = sorted(map(float, log.read_text().split())) if log.exists() else []
    log.unlink(missing_ok=True)
    return pixels


@dataclass
class Toy:
    """A job of one stage."""

    recipe: list
    learn: Callable
    build: Callable
    omit: Collection = ()

    def job(self, cube, source=None):
        toy = self

        class OnlyStage(Stage):
            name = "toy"
            recipe = toy.recipe

            def learn(self, earlier):
                return toy.learn()

            def work(self, learned, earlier):
                return Work(cube, toy.build(learned))

        return Job(cube, [OnlyStage()], self.recipe, source, self.omit)


def make_job(cube, folder=None, threshold=9.0, **changes):
    def build(learned):
        axes = {"mz": cube["mz"].values, "feature": cube["mz"].values[3:5]}
        return PixelMap(partial(_controlled_fit, folder, learned["threshold"]), OUTPUTS, axes)

    recipe = [{"step": "toy", "threshold": threshold}]
    return Toy(**{"recipe": recipe, "learn": lambda: {"threshold": threshold}, "build": build} | changes)


def write(cube, target, job=None, source=None, **options):
    location = locate(target, options.get("storage_options"))
    write_store((job or make_job(cube)).job(cube, source), location, RunOptions(**options))
    return open_result(location)


def files_of(store):
    return {str(path.relative_to(store)): path.read_bytes() for path in Path(store).rglob("*") if path.is_file()}
