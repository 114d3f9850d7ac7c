"""The Whittaker smoother against the whittaker-eilers package, set-up included."""

from collections.abc import Callable

import numpy as np
from whittaker_eilers import WhittakerSmoother

from benchmarks.harness import is_quick, seconds_for
from daskdeconv import select_smoothing, whittaker

LAM = 1e4


def compare(measure: str, ours: Callable[[], object], peer: Callable[[], object], repeats: int) -> None:
    ours()  # compiles
    mine, theirs = np.median([(seconds_for(ours), seconds_for(peer)) for _ in range(repeats)], axis=0)
    print(f"{measure} | {theirs / mine:.1f} times ({mine * 1e3:.3g} ms against {theirs * 1e3:.3g} ms)")


def main() -> None:
    n = 2_000 if is_quick(__doc__) else 100_000
    y = np.sin(np.arange(n) / 200) + np.random.default_rng(0).normal(0, 0.3, n)
    listed = y.tolist()  # the peer's own input type

    gap = np.abs(whittaker(y, LAM) - WhittakerSmoother(LAM, 2, n).smooth(listed)).max()
    print(f"whittaker, largest difference from whittaker-eilers | {gap:.1e}")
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
