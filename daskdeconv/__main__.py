"""The program, as `daskdeconv` and `python -m daskdeconv` start it."""

import atexit
import ctypes
import gc
import os
import signal
from contextlib import suppress

# By their variables: the number of each of glibc's options, and its value.
_ALLOCATOR = {
    "MALLOC_TRIM_THRESHOLD_": (-1, 256 * 2**20),
    "MALLOC_MMAP_THRESHOLD_": (-3, 32 * 2**20),
    "MALLOC_ARENA_MAX": (-8, 1),
}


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
    _reuse_memory()


def _reuse_memory() -> None:
    """glibc would return each large array to the system, which clears it again for the next: a tenth of a run."""
    for name, (option, value) in _ALLOCATOR.items():
        if name not in os.environ:
            os.environ[name] = str(value)  # for the workers' processes
            with suppress(AttributeError, OSError, TypeError):  # on other systems
                ctypes.CDLL(None).mallopt(option, value)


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
