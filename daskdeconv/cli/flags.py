"""The flags that several commands share, and a help page that keeps them apart."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import click

from daskdeconv.cli.verbosity import verbose_flag
from daskdeconv.cli.words import check_words

Decorator = Callable[[Callable[..., None]], Callable[..., None]]
_AS_JSON = {"True": "true", "False": "false", "None": "null"}  # as text, "False" would count as true
_ALWAYS_TEXT = {"key", "secret", "token", "username", "password"}


class _Flag(click.Option):
    def __init__(self, *args: Any, section: str, **options: Any) -> None:
        super().__init__(*args, **options)
        self.section = section


class Command(click.Command):
    """A command whose help lists its flags by section, and which names a missing or a stray word."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.params.append(verbose_flag())

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["words"] = list(args)  # to keep the passwords of URLs out of messages
        values, left_over, _ = self.make_parser(ctx).parse_args(list(args))
        if not ctx.resilient_parsing and not set(args) & set(ctx.help_option_names):
            names = [str(parameter.name) for parameter in self.params if isinstance(parameter, click.Argument)]
            check_words(ctx, args, {name: values.get(name) for name in names}, left_over)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def section(title: str, flags: dict[str, dict[str, Any]]) -> Decorator:
    """A decorator that adds flags, each given by its spelling and its keywords for `click.option`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for spelling, options in reversed(flags.items()):
            command = click.option(*spelling.split(), cls=_Flag, section=title, **options)(command)
        return command

    return decorate


def one_or_many(sources: Sequence[str]) -> str | list[str]:
    """Several arguments, as a shell makes of a pattern, are a list of spectra."""
    return sources[0] if len(sources) == 1 else list(sources)


def _read_storage_options(ctx: click.Context, _: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any] | None:
    options = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not (name and equals):  # what was typed is not repeated, since it may be a secret
            raise click.BadParameter("Give each as NAME=VALUE, such as anon=true.")
        try:
            options[name] = text if name in _ALWAYS_TEXT else json.loads(_AS_JSON.get(text, text))
        except ValueError:
            if text.startswith(("{", "[")):
                raise click.BadParameter(f"The value of {name} is not valid JSON. Check its quotes.") from None
            options[name] = text
    ctx.meta["storage_options"] = options  # to keep them out of error messages
    return options or None


storage_flag = click.option(
    "--storage-option",
    "storage_options",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_read_storage_options,
    help="An fsspec option for URLs, such as anon=true or endpoint_url=URL. The value may be JSON. Repeat it for more.",
)

sources_argument = click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)

_READER_FLAGS: dict[str, dict[str, Any]] = {
    "mz": {"metavar": "FILE", "help": "Resample onto the m/z axis in this text file."},
    "duplicates": {
        "type": click.Choice(["first", "last", "mean"]),
        "help": "What to keep of an imzML pixel that is written more than once.",
    },
    "variable": {"metavar": "NAME", "help": "The intensities in a zarr store, where that is not obvious."},
    "mz_dim": {"metavar": "NAME", "help": "The m/z dimension in a zarr store, where that is not obvious."},
    "spectrum_type": {
        "type": click.Choice(["profile", "centroid"]),
        "help": "Overrule the judgement of whether the spectra are centroided.",
    },
    "scans": {"metavar": "WORDS", "help": "Which kind of scan to read, such as negative, ITMS or MS2, or all."},
}
reader_flags = section("Reading the source", {flag(name): options for name, options in _READER_FLAGS.items()})


def take_reader_options(options: dict[str, Any]) -> dict[str, str]:
    """Remove the keywords for `open_cube` from a command's options, and return those that were given."""
    return {name: value for name in _READER_FLAGS if (value := options.pop(name)) is not None}


cluster_flags = section(
    "The cluster",
    {
        "--workers": {
            "metavar": "N",
            "type": int,
            "help": "How many blocks a local cluster works on at once. By default, what the cores and memory allow.",
        },
        "--scheduler": {"metavar": "ADDRESS", "help": "Join a running dask scheduler, as in tcp://host:8786."},
        "--scheduler-file": {"metavar": "FILE", "help": "Join the dask scheduler that wrote this file."},
    },
)

overwrite_flag = click.option(
    "--overwrite", is_flag=True, help="Start afresh. Only a store that daskdeconv wrote is ever deleted."
)
