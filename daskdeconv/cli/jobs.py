"""The commands that write a store."""

from typing import Any

import click

from daskdeconv.cli.facts import result_facts, study_facts, warn_of_failed_pixels
from daskdeconv.cli.flags import (
    Command,
    cluster_flags,
    one_or_many,
    overwrite_flag,
    reader_flags,
    sources_argument,
    storage_flag,
    take_reader_options,
)
from daskdeconv.cli.run_flags import run_flags, take_run
from daskdeconv.cli.terminal import say, say_facts


@click.command(cls=Command)
@sources_argument
@click.argument("target")
@run_flags
def run(sources: tuple[str, ...], target: str, **options: Any) -> None:
    """Fit peaks and baselines, and write them to a zarr store.

    SOURCE is imzML, zarr, mzML, text or Bruker flex, or a folder, pattern or list of files. TARGET is a new folder.
    Either may be a URL. Run again, the same command resumes.
    """
    recipe, keywords = take_run(options)
    recipe.run(one_or_many(sources), target, **keywords)
    say_outcome(target, options["storage_options"])


@click.command(cls=Command)
@click.argument("sources", metavar="SHEET", nargs=-1, required=True)
@click.argument("target")
@run_flags
def study(sources: tuple[str, ...], target: str, **options: Any) -> None:
    """Fit several images, and make their ion images on one list of features.

    SHEET is a CSV with the column `source`, and perhaps `section`, `regions` and your own. Several sources may stand
    in its place. Run again, the same command resumes, and fits only the sections that are new.
    """
    from daskdeconv.io.fs.locations import locate
    from daskdeconv.io.store.study import read_study
    from daskdeconv.results.studies import describe_study
    from daskdeconv.studies.jobs import run_study

    recipe, keywords = take_run(options)
    run_study(one_or_many(sources), target, pipeline=recipe, **keywords)
    location = locate(target, options["storage_options"])
    if record := read_study(location):
        say_facts(study_facts(describe_study(location, record)))
        say(f"The study is in {location}")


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
