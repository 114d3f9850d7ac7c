"""The program, as `daskdeconv` and `python -m daskdeconv` start it."""

import os
import signal


def _stop(*_: object) -> None:
    os.write(2, b"Stopped.\n")
    os._exit(1)


def start() -> None:
    # While click loads and while Python shuts down there is nothing to unwind, and nobody to catch an interrupt.
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _stop)
    signal.signal(signal.SIGTERM, _stop)

    from daskdeconv.cli import main

    main()


if __name__ == "__main__":
    start()
