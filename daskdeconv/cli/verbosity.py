"""The flag -v, which shows the library's log."""

import logging

import click

from daskdeconv.cli.terminal import say, without_secrets


class _Terminal(logging.Handler):
    def __init__(self, context: click.Context) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s", "%H:%M:%S"))
        self._context = context

    def emit(self, record: logging.LogRecord) -> None:
        say(without_secrets(self.format(record), self._context), err=True)


def _show_log(context: click.Context, _: click.Parameter, count: int) -> None:
    if not count:
        return
    logger = logging.getLogger("daskdeconv")
    earlier = context.meta.get("verbosity", 0)
    context.meta["verbosity"] = earlier + count
    if not earlier:
        handler = _Terminal(context)
        logger.addHandler(handler)
        level = logger.level
        context.find_root().call_on_close(lambda: logger.removeHandler(handler))
        context.find_root().call_on_close(lambda: logger.setLevel(level))
    logger.setLevel(logging.INFO if earlier + count == 1 else logging.DEBUG)


def verbose_flag() -> click.Option:
    """It counts the same before and after the name of the command."""
    return click.Option(
        ["--verbose", "-v"],
        count=True,
        expose_value=False,
        callback=_show_log,
        help="Log each stage on standard error. Twice, also each block.",
    )
