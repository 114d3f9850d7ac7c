"""Progress of the slow steps in opening a source."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

QUIET_SECONDS = 1.5
SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """A function to call with each amount done. A quick step shows nothing, and a log gets a line now and then."""
    done, due = 0, time.monotonic() + QUIET_SECONDS
    show: Callable[[int], None] | None = None

    def advance(amount: int) -> None:
        nonlocal done, due, show
        done += amount
        if time.monotonic() < due:
            return
        if sys.stderr.isatty():
            show = show or stack.enter_context(_bar(description, total))
            show(done)
        else:
            print(f"{description}: {done / max(total, done, 1):.0%}", file=sys.stderr, flush=True)
            due = time.monotonic() + SECONDS_BETWEEN_LINES

    with ExitStack() as stack:
        yield advance


@contextmanager
def _bar(description: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda done: bar.update(task, completed=done)
