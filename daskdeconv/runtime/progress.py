"""Telling how far a run has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from daskdeconv.io.progress import Meter, plain_console


class Reporter:
    """Notes, and the count of pixels with the time left."""

    _meter: Meter  # while counting

    def __init__(self, *, shown: bool, redact: Callable[[str], str] = str) -> None:
        self.redact = redact
        self._console = plain_console(shown=shown)
        self._total = 0
        self._done = 0
        self._done_before = 0  # by the runs that this one resumes
        self._threads = 0

    def note(self, text: str) -> None:
        self._console.print(self.redact(text), soft_wrap=True)

    @contextmanager
    def counting(self, done: int, total: int) -> Iterator[None]:
        """Count pixels while the context lasts."""
        self._total = total
        self._done = done
        self._done_before = done
        with Meter(self._console, total) as self._meter:
            yield
        self.note(self._line())

    def advance(self, pixels: int, threads: int) -> None:
        """Add finished pixels, if any, and tell how many threads the cluster has now."""
        workers_lost_or_found = bool(threads) != bool(self._threads)
        self._done += pixels
        self._threads = threads
        if self._done < self._total:
            self._meter.show(self._done, self._line(), urgent=workers_lost_or_found)

    def _line(self) -> str:
        count = f"{self._done:,} of {self._total:,} pixels ({self._done * 100 // self._total}%)"
        if self._done == self._total:
            return f"{count} in {_clock(self._meter.seconds)}"
        if not self._threads:
            return f"{count}, waiting for workers"
        line = f"{count} on {self._threads} {'thread' if self._threads == 1 else 'threads'}"
        if solved := self._done - self._done_before:
            line += f", {_clock(self._meter.seconds / solved * (self._total - self._done))} left"
        return line


def _clock(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))
