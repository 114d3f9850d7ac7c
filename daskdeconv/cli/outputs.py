"""The commands that make a picture, a page or a file for another tool."""

from typing import Any

import click

from daskdeconv.cli.facts import setting_facts
from daskdeconv.cli.flags import Command, flag, one_or_many, reader_flags, sources_argument, storage_flag
from daskdeconv.cli.run_flags import as_step_flags, step_flags, take_steps
from daskdeconv.cli.setting_flags import as_flags, setting_flags
from daskdeconv.cli.terminal import command_line, say, say_facts


def _read_pixel(text: str) -> dict[str, str] | str:
    pairs = [part.partition("=") for part in text.split(",")]
    if not all(equals for _, equals, _ in pairs):
        return text
    return {name.strip(): value.strip() for name, _, value in pairs}


@click.command(cls=Command)
@sources_argument
@click.option("--output", "-o", metavar="FILE", default="preview.png", show_default=True, help="A .png, .pdf or .svg.")
@click.option(
    "--pixel",
    "pixels",
    metavar="x=X,y=Y|LABEL",
    multiple=True,
    help="A pixel to show. Repeat it for more. By default, four from all over the source.",
)
@click.option("--zoom", nargs=2, type=float, metavar="LOW HIGH", help="The m/z to enlarge. By default, the busiest.")
@storage_flag
@step_flags
@setting_flags
@reader_flags
def preview(
    sources: tuple[str, ...],
    output: str,
    pixels: tuple[str, ...],
    zoom: tuple[float, float] | None,
    storage_options: dict[str, Any] | None,
    **options: Any,
) -> None:
    """Plot the fit on a few pixels, to choose settings.

    It ends by printing the `run` command that has the same settings.
    """
    shape_file = options["shape"]
    has_file = options["pipeline"] is not None
    step_words = as_step_flags(options)
    recipe = take_steps(options, storage_options)

    from daskdeconv.io.fs.locations import locate, redact
    from daskdeconv.io.sources import open_cube
    from daskdeconv.model.fit.ahead import search_is_cached
    from daskdeconv.report import previewing

    cube = open_cube(one_or_many(sources), storage_options=storage_options, **options)
    if not search_is_cached():
        say("Compiling the solver. This happens once after installing.", err=True)
    chosen = [_read_pixel(text) for text in pixels] or previewing.USUAL_PIXELS
    shown = previewing.preview_steps(cube, recipe.steps, output, chosen, zoom, storage_options)
    setting_words = [] if has_file else as_flags(shown.settings, profile_file=shape_file)
    reading = [word for name, value in options.items() if value is not None for word in (flag(name), value)]
    words = ["run", *sources, "result.zarr", *step_words, *setting_words, *reading]
    say_facts(setting_facts(shown.settings))
    say(f"The picture is in {locate(output, storage_options)}")
    say(f"To run with these settings{', add your storage options to' if storage_options else ''}:")
    say(f"  {command_line([redact(word) for word in words])}")


_targets_flag = click.option(
    "--targets", metavar="FILE", help="Named ions: a CSV with the column name, and mz or else formula and adduct."
)
_ppm_flag = click.option(
    "--ppm", metavar="N", type=float, help="How far a feature may lie from a target. By default, half a peak's width."
)


@click.command(cls=Command)
@click.argument("result")
@click.argument("file", required=False)
@_targets_flag
@_ppm_flag
@storage_flag
def report(result: str, file: str | None, **options: Any) -> None:
    """Write one self-contained HTML page about a result or a study.

    Without FILE, the page lies beside RESULT and has its name.
    """
    from daskdeconv.report.page import write_report

    say(f"The report is in {write_report(result, file, **options)}")


@click.command(cls=Command)
@click.argument("result")
@click.argument("file")
@click.option("--features", is_flag=True, help="Export the heights of the ion images, in place of the peaks.")
@click.option("--compounds", is_flag=True, help="Export the amounts of the compounds from run --deisotope.")
@_targets_flag
@_ppm_flag
@click.option(
    "--regions", metavar="FILE", help="Add the column region, from a label image or a CSV of x, y and region."
)
@click.option("--means", is_flag=True, help="A row for each section and region, in place of each pixel.")
@click.option(
    "--normalize", metavar="tic|rms|MZ", help="Divide each pixel's amounts by this, or by the ion at this m/z."
)
@click.option("--drop-zeros", is_flag=True, help="Leave zeros out of an imzML of features, as METASPACE expects.")
@click.option("--allow-unfinished", is_flag=True, help="Export what an unfinished run has solved so far.")
@storage_flag
def export(result: str, file: str, **options: Any) -> None:
    """Write peaks, features or compounds for other tools.

    The extension of FILE chooses the format: .csv, .parquet, .imzML (centroided), or for the ion images .ome.tif
    or .h5ad (AnnData). A study has one table or AnnData, and an imzML or TIFF for each section.
    """
    from daskdeconv.exports import exporting
    from daskdeconv.io.fs.locations import locate
    from daskdeconv.results.studies import gather_study

    exporting.export(result, file, **options)
    target = locate(file, options["storage_options"])
    sections = gather_study(result, options["storage_options"]).sections
    for written in dict.fromkeys(str(exporting.file_of_section(target, section.name)) for section in sections):
        say(f"The export is in {written}")
