"""The program, as `daskdeconv` and `python -m daskdeconv` start it."""

import atexit
import gc
import os
import signal


def _stop(*_: object) -> None:
    os.write(2, b"Stopped.\n")
    os._exit(1)


def _spare_overheads() -> None:
    """Settings for the whole process, which only a program may make."""
    # The libraries load many lasting objects, and searching them for garbage slows the start and the exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Blocks already fill the cores, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def start() -> None:
    # While click loads and while Python shuts down there is nothing to unwind, and nobody to catch an interrupt.
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _stop)
    signal.signal(signal.SIGTERM, _stop)
    _spare_overheads()

    from daskdeconv.cli import main

    main()


if __name__ == "__main__":
    start()
