"""Showing how far a run has come, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn

LOG_SECONDS = 60.0  # between lines, once the run is that old


class Reporter:
    """Notes and a bar with the time left. In a log, where nothing can be redrawn, a line now and then."""

    def __init__(self, *, shown: bool, redact: Callable[[str], str] = str) -> None:
        self.redact = redact
        self._console = Console(stderr=True, quiet=not shown, markup=False, highlight=False, emoji=False)
        self._live = shown and (self._console.is_terminal or self._console.is_jupyter)
        self._bar = Progress(BarColumn(), TextColumn("{task.description}", markup=False), console=self._console)
        self._done = self._total = self._done_before = self._threads = 0
        self._started = self._next_line = 0.0

    def note(self, text: str) -> None:
        self._console.print(self.redact(text), soft_wrap=True)

    @contextmanager
    def counting(self, done: int, total: int) -> Iterator[None]:
        """Count pixels while the context lasts."""
        self._done = self._done_before = done
        self._total = total
        self._started = self._next_line = time.monotonic()
        self._bar.add_task(self._line(), total=total, completed=done)
        if self._live:
            with self._bar:
                yield
        else:
            yield
            self.note(self._line())

    def advance(self, pixels: int, threads: int) -> None:
        """Add finished pixels, if any, and tell how many threads the cluster has now."""
        now, lost_or_found = time.monotonic(), bool(threads) != bool(self._threads)
        self._done, self._threads = self._done + pixels, threads
        self._bar.update(TaskID(0), completed=self._done, description=self._line())
        if not self._live and self._done < self._total and (now >= self._next_line or lost_or_found):
            self._next_line = now + min(max(now - self._started, 1.0), LOG_SECONDS)
            self.note(self._line())

    def _line(self) -> str:
        count = f"{self._done:,} of {self._total:,} pixels ({self._done * 100 // self._total}%)"
        elapsed, new = time.monotonic() - self._started, self._done - self._done_before
        if self._done == self._total:
            return f"{count} in {timedelta(seconds=round(elapsed))}"
        if not self._threads:
            return f"{count}, waiting for workers"
        left = f", {timedelta(seconds=round(elapsed / new * (self._total - self._done)))} left" if new else ""
        return f"{count} on {self._threads} {'thread' if self._threads == 1 else 'threads'}{left}"
