"""The Whittaker smoother against the whittaker-eilers package, set-up included."""

import argparse
import time
from collections.abc import Callable

import numpy as np
from whittaker_eilers import WhittakerSmoother

from daskdeconv import select_smoothing, whittaker

LAM = 1e4


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def compare(measure: str, ours: Callable[[], object], peer: Callable[[], object], repeats: int) -> None:
    ours()  # compiles
    mine, theirs = np.median([(seconds(ours), seconds(peer)) for _ in range(repeats)], axis=0)
    print(f"{measure} | {theirs / mine:.1f} times ({mine * 1e3:.3g} ms against {theirs * 1e3:.3g} ms) | at least 10")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run that only shows that this works")
    n = 2_000 if parser.parse_args().quick else 100_000
    y = np.sin(np.arange(n) / 200) + np.random.default_rng(0).normal(0, 0.3, n)
    listed = y.tolist()  # the peer's own input type

    gap = np.abs(whittaker(y, LAM) - WhittakerSmoother(LAM, 2, n).smooth(listed)).max()
    print(f"whittaker, largest difference from whittaker-eilers | {gap:.1e} | at most 1e-8")
    compare(
        f"whittaker at {n:,} points, speed over whittaker-eilers",
        lambda: whittaker(y, LAM),
        lambda: WhittakerSmoother(LAM, 2, n).smooth(listed),
        repeats=9,
    )
    compare(
        f"select_smoothing at {n:,} points, speed over whittaker-eilers",
        lambda: select_smoothing(y),
        lambda: WhittakerSmoother(LAM, 2, n).smooth_optimal(listed, break_serial_correlation=False),
        repeats=3,
    )


if __name__ == "__main__":
    main()
