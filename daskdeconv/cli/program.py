"""The group of commands, and how each of them ends: its exit code, warnings and errors."""

import pkgutil
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from daskdeconv.cli.terminal import say, warn
from daskdeconv.errors import InputError, suggest
from daskdeconv.version import __version__

# In the order of a first session, each with its module.
_COMMANDS = {
    "demo": "demo",
    "info": "info",
    "preview": "outputs",
    "run": "jobs",
    "report": "outputs",
    "export": "outputs",
    "convert": "jobs",
}
BAD_INPUT, FAILURE = 2, 1


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            return pkgutil.resolve_name(f"daskdeconv.cli.{_COMMANDS[cmd_name]}:{cmd_name}")
        if ctx.resilient_parsing or cmd_name.startswith("-"):
            return None
        raise click.UsageError(f"There is no command {cmd_name!r}. {suggest(cmd_name, _COMMANDS)}", ctx)

    def invoke(self, ctx: click.Context) -> Any:
        # Here and not in `main`, which is never called when this is a subcommand of `dask`.
        try:
            with _stopping_on_sigterm(), warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: warn(_without_secrets(message, ctx))
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            if ctx.params["traceback"]:
                raise
            say(_explain(error, ctx), err=True)
            ctx.exit(BAD_INPUT if isinstance(error, InputError) else FAILURE)


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, so that drafts are removed and workers stopped."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _without_secrets(message: object, ctx: click.Context) -> str:
    from daskdeconv.io.fs.locations import redact

    return redact(str(message), ctx.meta.get("storage_options"))


def _explain(error: BaseException, ctx: click.Context) -> str:
    from daskdeconv.runtime.errors import RunError

    cause = _without_secrets(error, ctx)
    if isinstance(error, KeyboardInterrupt):
        return cause or "Stopped. Run the same command again to go on."
    if isinstance(error, InputError | RunError):
        return f"Error: {cause}"
    if isinstance(error, MemoryError):
        remedy = "Free some memory, or use fewer workers."
    elif isinstance(error, OSError):
        remedy = "Check the disk, its permissions and the connection, and run the same command again."
    else:
        remedy = f"To see where this came from, put --traceback after '{ctx.command_path}'."
    return f"Error: {f'{type(error).__name__}: {cause}'.rstrip(':. '):.600}. {remedy}"


@click.group("deconv", cls=_Program, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="daskdeconv")
@click.option("--traceback", is_flag=True, help="Show Python's traceback of an error, for a bug report.")
def main(traceback: bool) -> None:
    """Separate peaks from baseline in mass-spectrometry images.

    Try `demo` first. Then, with your own file: `info`, `preview`, `run`, and `report` or `export`.
    """
