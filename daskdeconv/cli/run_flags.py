"""The flags that say what a run does, and the pipeline that their values make."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from daskdeconv.cli.flags import (
    cluster_flags,
    flag,
    overwrite_flag,
    reader_flags,
    section,
    storage_flag,
    take_reader_options,
)
from daskdeconv.cli.setting_flags import setting_flags, take_settings
from daskdeconv.errors import InputError

if TYPE_CHECKING:
    from daskdeconv import Pipeline
    from daskdeconv.pipeline.step import Step

_STEP_FLAGS: dict[str, dict[str, Any]] = {
    "min_tic": {"metavar": "N", "type": float, "help": "Drop the pixels whose whole spectrum adds up to less."},
    "lock_mass": {
        "metavar": "MZ",
        "type": float,
        "multiple": True,
        "help": "Recalibrate every pixel to the true m/z of this ion. Repeat it for more.",
    },
    "crop": {"metavar": "LOW HIGH", "type": float, "nargs": 2, "help": "Keep only this range of m/z."},
    "pipeline": {"metavar": "FILE", "help": "Run the steps of this TOML file, which then holds all settings."},
}
step_flags = section("Before the fit", {flag(name): options for name, options in _STEP_FLAGS.items()})

_RUN_FLAGS = (
    click.option(
        "--ion-images", is_flag=True, help="Also find the features of the whole image, and store their images."
    ),
    click.option(
        "--deisotope",
        metavar="KIND",
        help="Also turn the ion images into compounds: peptide, lipid, glycan, or the formula of a repeating unit.",
    ),
    click.option(
        "--max-charge", type=int, metavar="N", help="The highest charge that --deisotope tries. By default, 1."
    ),
    click.option("--no-baseline", is_flag=True, help="Leave out the baseline, which is most of a store's size."),
    click.option("--no-cubes", is_flag=True, help="Keep the peaks only as a table, and store nothing along m/z."),
    overwrite_flag,
    storage_flag,
    step_flags,
    setting_flags,
    cluster_flags,
    reader_flags,
)


def run_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Add all the flags of `run`. `take_run` reads their values."""
    for decorate in reversed(_RUN_FLAGS):
        command = decorate(command)
    return command


def take_run(options: dict[str, Any]) -> tuple["Pipeline", dict[str, Any]]:
    """From the values of `run_flags`, the pipeline and the keywords of its method `run`."""
    keywords = dict(options)
    recipe = take_steps(keywords, options["storage_options"])

    from daskdeconv.pipeline.jobs import with_images

    recipe = with_images(recipe, keywords.pop("ion_images"), keywords.pop("deisotope"), keywords.pop("max_charge"))
    keywords["baseline"] = not keywords.pop("no_baseline")
    keywords["cubes"] = not keywords.pop("no_cubes")
    keywords["reader_options"] = take_reader_options(keywords)
    return recipe, keywords


def take_steps(options: dict[str, Any], storage_options: dict[str, Any] | None) -> "Pipeline":
    """Remove the values of `step_flags` and `setting_flags` from a command's options, and return their pipeline."""
    given = {name: value for name in _STEP_FLAGS if (value := options.pop(name)) not in (None, ())}
    settings = take_settings(options, storage_options)
    file = given.pop("pipeline", None)
    if file is not None and (others := [*settings, *given]):
        kind = "setting" if settings else "step"
        raise InputError(f"{flag(others[0])} cannot go with --pipeline. Put the {kind} in {file}.")

    from daskdeconv import Pipeline, steps

    if file is not None:
        return Pipeline.load(file, storage_options=storage_options)
    return Pipeline(*_steps_before(given, settings.get("fwhm")), steps.Deconvolve(**settings))


def _steps_before(given: dict[str, Any], fwhm: Any) -> list["Step"]:
    """The mask is first, so that its sum is the result's `tic`. A crop is last only if it would cut off a lock mass."""
    from daskdeconv import steps

    mask = [steps.Mask(min_tic=given["min_tic"])] if "min_tic" in given else []
    crop = [steps.Crop(*given["crop"])] if "crop" in given else []
    if not (masses := sorted(given.get("lock_mass", ()))):
        return [*mask, *crop]
    low, high = given.get("crop", (-math.inf, math.inf))
    if low < masses[0] and masses[-1] < high:
        return [*mask, *crop, steps.Align(masses, fwhm=fwhm)]
    return [*mask, steps.Align(masses), *crop]


def as_step_flags(options: dict[str, Any]) -> list[str]:
    """The words that give the values of `step_flags` again."""
    words = []
    for name, declared in _STEP_FLAGS.items():
        uses = options[name] if declared.get("multiple") else [options[name]]
        for use in uses:
            if use is not None:
                values = use if isinstance(use, tuple) else (use,)
                words += [flag(name), *map(str, values)]
    return words
