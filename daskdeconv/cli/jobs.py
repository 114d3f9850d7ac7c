"""The commands that write a store."""

from typing import Any

import click

from daskdeconv.cli.facts import result_facts, warn_of_failed_pixels
from daskdeconv.cli.flags import (
    Command,
    cluster_flags,
    flag,
    one_or_many,
    overwrite_flag,
    reader_flags,
    sources_argument,
    storage_flag,
    take_reader_options,
)
from daskdeconv.cli.setting_flags import setting_flags, take_settings
from daskdeconv.cli.terminal import say, say_facts
from daskdeconv.errors import InputError


@click.command(cls=Command)
@sources_argument
@click.argument("target")
@click.option("--ion-images", is_flag=True, help="Also find the features of the whole image, and store their images.")
@click.option(
    "--deisotope",
    metavar="KIND",
    help="Also turn the ion images into compounds: peptide, lipid, glycan, or the formula of a repeating unit.",
)
@click.option("--max-charge", type=int, metavar="N", help="The highest charge that --deisotope tries. By default, 1.")
@click.option("--no-baseline", is_flag=True, help="Leave out the baseline, which is most of a store's size.")
@click.option("--no-cubes", is_flag=True, help="Keep the peaks only as a table, and store nothing along m/z.")
@click.option("--pipeline", metavar="FILE", help="Run the steps of this TOML file, which then holds all settings.")
@overwrite_flag
@storage_flag
@setting_flags
@cluster_flags
@reader_flags
def run(
    sources: tuple[str, ...],
    target: str,
    ion_images: bool,
    deisotope: str | None,
    max_charge: int | None,
    no_baseline: bool,
    no_cubes: bool,
    pipeline: str | None,
    **options: Any,
) -> None:
    """Fit peaks and baselines, and write them to a zarr store.

    SOURCE is imzML, zarr, mzML, text or Bruker flex, or a folder, pattern or list of files. TARGET is a new folder.
    Either may be a URL. Run again, the same command resumes.
    """
    storage_options = options["storage_options"]
    settings = take_settings(options, storage_options)
    reader_options = take_reader_options(options)
    if pipeline is not None and settings:
        raise InputError(f"{flag(next(iter(settings)))} cannot go with --pipeline. Put the setting in {pipeline}.")
    if max_charge is not None and deisotope is None:
        raise InputError("--max-charge belongs to --deisotope. Give that too, or leave it out.")

    from daskdeconv import Pipeline, steps

    if pipeline is None:
        recipe = Pipeline(steps.Deconvolve(**settings))
    else:
        recipe = Pipeline.load(pipeline, storage_options=storage_options)
    if (ion_images or deisotope is not None) and not any(isinstance(step, steps.IonImages) for step in recipe):
        recipe = Pipeline(*recipe, steps.IonImages())
    if deisotope is not None:
        if isinstance(recipe[-1], steps.Deisotope):
            raise InputError(f"{pipeline} has the step deisotope already. Leave out --deisotope.")
        recipe = Pipeline(*recipe, steps.Deisotope(deisotope, max_charge=1 if max_charge is None else max_charge))
    recipe.run(
        one_or_many(sources),
        target,
        baseline=not no_baseline,
        cubes=not no_cubes,
        reader_options=reader_options,
        **options,
    )
    say_outcome(target, storage_options)


@click.command(cls=Command)
@sources_argument
@click.argument("target")
@overwrite_flag
@storage_flag
@cluster_flags
@reader_flags
def convert(sources: tuple[str, ...], target: str, **options: Any) -> None:
    """Write any readable source as a zarr cube.

    The spectra become the variable `intensity` of TARGET. Run again, the same command resumes.
    """
    from daskdeconv.pipeline import jobs

    reader_options = take_reader_options(options)
    jobs.convert(one_or_many(sources), target, reader_options=reader_options, **options)
    say_outcome(target, options["storage_options"])


def say_outcome(target: str, storage_options: dict[str, Any] | None = None) -> None:
    from daskdeconv.io.store.reading import describe_result

    description = describe_result(target, storage_options=storage_options)
    say_facts(result_facts(description))
    say(f"The {description['kind']} is in {description['location']}")
    warn_of_failed_pixels(description.get("status", {}))
