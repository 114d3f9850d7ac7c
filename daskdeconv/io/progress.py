"""The one display of progress, on standard error: a bar on a screen, and a line now and then in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

QUIET_SECONDS = 1.5  # for which a step in opening a source shows nothing
MOST_SECONDS_BETWEEN_LINES = 60.0

_shown = ContextVar("progress_shown", default=True)


def plain_console(*, shown: bool = True) -> Console:
    """Standard error, on which users' text is never read as markup."""
    return Console(stderr=True, quiet=not shown, markup=False, highlight=False, emoji=False)


class Meter:
    """Shows how much of `total` is done while it is open, but nothing in the first `quiet_seconds`."""

    def __init__(self, console: Console, total: int, quiet_seconds: float = 0.0) -> None:
        self._console = console
        self._redraws = not console.quiet and (console.is_terminal or console.is_jupyter)
        columns = BarColumn(), TextColumn("{task.description}", markup=False)
        self._bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
        self._task = self._bar.add_task("", total=total)
        self._started = time.monotonic()
        self._due = self._started + quiet_seconds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def show(self, done: int, text: str, *, urgent: bool = False) -> None:
        """Redraw the bar. A log gets lines at doubling intervals, and every one that is `urgent`."""
        if not (self.is_due or urgent):
            return
        if self._redraws:
            self._bar.update(self._task, completed=done, description=text)
            self._bar.start()
        else:
            self._console.print(text, soft_wrap=True)
            self._due = time.monotonic() + min(max(self.seconds, 1.0), MOST_SECONDS_BETWEEN_LINES)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """Choose whether `progress` shows anything while the context lasts."""
    earlier = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(earlier)


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """A function to call with each amount done. A quick step shows nothing."""
    done = 0

    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        if meter.is_due:
            meter.show(done, f"{description}: {done / max(total, done, 1):.0%}")

    with Meter(plain_console(shown=_shown.get()), total, QUIET_SECONDS) as meter:
        yield advance
