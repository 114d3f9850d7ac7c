"""The group of commands, and how each of them ends: its exit code, warnings and errors."""

import pkgutil
import warnings
from traceback import format_exception
from typing import Any, NoReturn

import click

from daskdeconv.cli.stopping import STOPPED, interruptible
from daskdeconv.cli.terminal import say, warn, without_secrets
from daskdeconv.cli.verbosity import verbose_flag
from daskdeconv.cli.words import quoted
from daskdeconv.errors import InputError, RunError, suggest
from daskdeconv.version import __version__

# In the order of a first session, each with its module.
_COMMANDS = {
    "demo": "demo",
    "info": "info",
    "preview": "outputs",
    "run": "jobs",
    "study": "jobs",
    "report": "outputs",
    "export": "outputs",
    "convert": "jobs",
    "compile": "compiling",
}
FAILURE = 1
BAD_INPUT = 2


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            return pkgutil.resolve_name(f"daskdeconv.cli.{_COMMANDS[cmd_name]}:{cmd_name}")
        if ctx.resilient_parsing or cmd_name.startswith("-"):
            return None
        name = quoted(cmd_name) or "of that name"
        raise click.UsageError(f"There is no command {name}. {suggest(cmd_name, _COMMANDS)}", ctx)

    def invoke(self, ctx: click.Context) -> Any:
        # Here and not in `main`, which is never called when this is a subcommand of `dask`.
        try:
            with warnings.catch_warnings(), interruptible(quiet=not ctx.params["traceback"]):
                warnings.showwarning = lambda message, *_, **__: warn(without_secrets(str(message), ctx))
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if ctx.params["traceback"]:
                _raise_with_causes(error, ctx)
            say(_explain(error, ctx), err=True)
            ctx.exit(BAD_INPUT if isinstance(error, InputError) else FAILURE)


def _raise_with_causes(error: BaseException, ctx: click.Context) -> NoReturn:
    """Show even the causes that the library hides, as it does where they might hold a credential."""
    seen = set()
    link: BaseException | None = error
    while link is not None and id(link) not in seen:
        seen.add(id(link))
        link.__suppress_context__ = link.__cause__ is not None
        link = link.__cause__ or link.__context__
    text = "".join(format_exception(error))
    shown = without_secrets(text, ctx)
    if shown == text:
        raise error
    say(shown.rstrip(), err=True)
    ctx.exit(FAILURE)


def _explain(error: BaseException, ctx: click.Context) -> str:
    if isinstance(error, KeyboardInterrupt):  # which may have left a library half imported, so import nothing
        return str(error) or STOPPED
    cause = without_secrets(str(error), ctx)
    if isinstance(error, InputError | RunError):
        return f"Error: {cause}"
    if isinstance(error, MemoryError):
        remedy = "Free some memory, or use fewer workers."
    elif isinstance(error, OSError):
        remedy = "Check the disk, its permissions and the connection, and run the same command again."
    else:
        remedy = f"To see where this came from, put --traceback after '{ctx.command_path}'."
    problem = f"{type(error).__name__}: {cause}".rstrip(":. ")
    return f"Error: {problem:.600}. {remedy}"


@click.group(
    "deconv",
    cls=_Program,
    params=[verbose_flag()],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="daskdeconv")
@click.option("--traceback", is_flag=True, help="Show Python's traceback of an error, for a bug report.")
def main(traceback: bool) -> None:
    """Separate peaks from baseline in mass-spectrometry images.

    Try `demo` first. Then, with your own file: `info`, `preview`, `run`, and `report` or `export`.
    """
