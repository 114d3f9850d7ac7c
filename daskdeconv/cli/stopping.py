"""Ctrl-C and SIGTERM, wherever they land: amid an import, a compilation or the work of a cluster."""

import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

STOPPED = "Stopped. Run the same command again to go on."
_SECONDS_TO_RAISE_AGAIN = 0.05
_ECHO_SECONDS = 1.0  # `timeout` and other wrappers signal both the process and its group


class _Interruption:
    """Raises `KeyboardInterrupt` at the first signal, so that drafts are removed and workers stopped."""

    def __init__(self, restore: ExitStack, *, quiet: bool) -> None:
        self.happened = False
        self._restore = restore
        self._quiet = quiet
        self._raised_at: float | None = None

    def on_signal(self, *_: object) -> None:
        if self._raised_at is not None:
            if time.monotonic() - self._raised_at < _ECHO_SECONDS:
                return
            os.write(2, f"{STOPPED}\n".encode())
            os._exit(1)  # the user will not wait, and a store survives a kill
        if not self.happened:
            self._restore.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
            sys.unraisablehook = self._on_unraisable
            if self._quiet:
                self._silence_libraries()
        self.happened = True
        self._raised_at = time.monotonic()
        raise KeyboardInterrupt

    def _silence_libraries(self) -> None:
        """What is torn down amid its work complains of that, with tracebacks."""
        self._restore.callback(logging.disable, logging.root.manager.disable)
        self._restore.callback(setattr, threading, "excepthook", threading.excepthook)
        self._restore.enter_context(warnings.catch_warnings(action="ignore"))
        logging.disable()
        threading.excepthook = lambda _: None

    def _on_unraisable(self, event: Any) -> None:
        """Python drops an exception in a finaliser or a callback from C, so the command would go on."""
        if isinstance(event.exc_value, KeyboardInterrupt):
            self._raised_at = None
            timer = threading.Timer(_SECONDS_TO_RAISE_AGAIN, signal.raise_signal, [signal.SIGTERM])
            self._restore.callback(timer.cancel)
            timer.start()


@contextmanager
def interruptible(*, quiet: bool) -> Iterator[None]:
    """Let Ctrl-C and SIGTERM leave the context as a `KeyboardInterrupt`. A second one ends the process at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with ExitStack() as restore:
        interruption = _Interruption(restore, quiet=quiet)
        restore.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, interruption.on_signal))
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # as a shell has it for a job in the background
            restore.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interruption.on_signal))
        try:
            yield
        except Exception as error:
            if interruption.happened:  # compiled modules turn it into an ImportError, and Python 3.11 into others
                raise KeyboardInterrupt from error
            raise
