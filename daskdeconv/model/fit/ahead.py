"""Compiling the search on two cores.

numba compiles a kernel's callees one after the other, under a lock. So a second process compiles the largest, which are
half of the work, and then those of the ion images. The first finds them in the cache when it comes to them.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, cast

from daskdeconv.model.compiled import is_cached
from daskdeconv.model.fit.islands import solve_islands
from daskdeconv.model.fit.solver import solve_batch

_second_process = threading.Lock()


def cache_folder() -> str | None:
    """None if no folder is writable."""
    return cast(Any, solve_batch).stats.cache_path


def search_is_cached() -> bool:
    solvers: list[Any] = [solve_batch, solve_islands]
    # The loaded ones first: this is asked for every block, and the other solver would be looked for on the disk.
    return any(solver.signatures for solver in solvers) or any(map(is_cached, solvers))


@contextmanager
def compiling_on_two_cores() -> Iterator[None]:
    """For work that leads to the search. If the second process fails, the first does all the compiling."""
    with ExitStack() as stack:
        is_useful = not search_is_cached() and cache_folder() and (os.cpu_count() or 1) > 1
        if is_useful and _second_process.acquire(blocking=False):
            stack.callback(_second_process.release)
            command = [sys.executable, "-P", "-m", "daskdeconv.model.second_compiler"]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            with suppress(OSError):
                process = stack.enter_context(subprocess.Popen(command, env=environment, **streams))
                stack.callback(process.kill)
        yield
