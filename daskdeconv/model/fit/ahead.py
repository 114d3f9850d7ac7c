"""Compiling the search on two cores.

numba compiles a kernel's callees one after the other, under a lock. So a second process compiles the largest, which are
half of the work, and the first finds them in the cache when it comes to them.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, cast

import numba
import numpy as np

from daskdeconv.model.compiled import is_cached
from daskdeconv.model.fit.binned import binned_axis
from daskdeconv.model.fit.islands import solve_islands
from daskdeconv.model.fit.solver import as_solution, solve_batch
from daskdeconv.model.operators.active_set import stage_two
from daskdeconv.model.operators.baseline import Filter
from daskdeconv.model.operators.columns import Columns
from daskdeconv.model.operators.gram import Gram
from daskdeconv.model.peaks.noise import Noise
from daskdeconv.model.peaks.rules import rules_of
from daskdeconv.model.peaks.search import Outcome, Scaled
from daskdeconv.model.peaks.sweep import select_peaks
from daskdeconv.model.peaks.templates import PEAK
from daskdeconv.settings import Settings, Shape

_second_process = threading.Lock()


def late_kernels() -> list[tuple[Any, tuple[Any, ...]]]:
    """In the order in which they are needed, and each with the types that it is called with."""
    settings = Settings(fwhm=((0.0, 3.0),), shape=Shape(), mu=1e3, zero_baseline=False)
    axis = binned_axis(np.arange(32.0), settings)
    rules = rules_of(settings, False)
    values = np.empty(0)
    table = np.empty((0, 4))
    bins = np.empty(0, np.int64)
    peaks = np.empty(0, PEAK)
    noise = Noise(values, values, values, 0.0, 0.0)
    scaled = Scaled(values, bins, bins, peaks, values, 0.0, (0.0, 0.0), 0.0)
    filter = Filter(table, table, table, bins, table, (0.0, 0.0, 0.0), 0.0)
    gram = Gram(bins, bins, values, table, table, bins, bins, table)
    examples = [
        (stage_two, (filter, values, Columns(bins, bins, values), gram)),
        (as_solution, (axis, Outcome(peaks, values, values, noise, 0.0), scaled, 0.0, values, values)),
        (select_peaks, (axis.templates, axis.bins, noise, rules, values, values, peaks, True)),
    ]
    return [(kernel, tuple(map(numba.typeof, arguments))) for kernel, arguments in examples]


def compile_late_kernels() -> None:
    for kernel, types in late_kernels():
        kernel.compile(types)


def cache_folder() -> str | None:
    """None if no folder is writable."""
    return cast(Any, solve_batch).stats.cache_path


def search_is_cached() -> bool:
    solvers: list[Any] = [solve_batch, solve_islands]
    return any(solver.signatures for solver in solvers) or any(map(is_cached, solvers))


@contextmanager
def compiling_on_two_cores() -> Iterator[None]:
    """For work that leads to the search. If the second process fails, the first does all the compiling."""
    with ExitStack() as stack:
        is_useful = not search_is_cached() and cache_folder() and (os.cpu_count() or 1) > 1
        if is_useful and _second_process.acquire(blocking=False):
            stack.callback(_second_process.release)
            command = [sys.executable, "-c", f"import {__name__} as ahead; ahead.compile_late_kernels()"]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            with suppress(OSError):
                process = stack.enter_context(subprocess.Popen(command, env=environment, **streams))
                stack.callback(process.kill)
        yield
