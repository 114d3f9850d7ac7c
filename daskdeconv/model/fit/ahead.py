"""Compiling the search on two cores.

numba compiles a kernel's callees one after the other, under a lock. So a second process compiles those that the search
comes to last, which are a third of the work, and the first then finds them in the cache.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, cast

import numba
import numpy as np

from daskdeconv.model.compiled import is_cached
from daskdeconv.model.fit.binned import binned_axis
from daskdeconv.model.fit.solver import as_solution
from daskdeconv.model.peaks.candidates import apply_filter, find_candidates, in_order
from daskdeconv.model.peaks.cells import distrust_ends
from daskdeconv.model.peaks.noise import Noise, recolour
from daskdeconv.model.peaks.rules import rules_of
from daskdeconv.model.peaks.search import Outcome, Scaled, find_peaks
from daskdeconv.model.peaks.sweep import select_peaks
from daskdeconv.model.peaks.templates import PEAK
from daskdeconv.settings import Settings, Shape


def late_kernels() -> list[tuple[Any, tuple[Any, ...]]]:
    """Each with the types that it is called with."""
    settings = Settings(fwhm=((0.0, 3.0),), shape=Shape(), mu=1e3, zero_baseline=False)
    axis = binned_axis(np.arange(32.0), settings)
    rules = rules_of(settings, False)
    values = np.empty(0)
    bins = np.empty(0, np.int64)
    peaks = np.empty(0, PEAK)
    noise = Noise(values, values, values, 0.0, 0.0)
    scaled = Scaled(values, bins, bins, peaks, values, 0.0, (0.0, 0.0), 0.0)
    examples = [
        (select_peaks, (axis.templates, axis.bins, noise, rules, values, values, peaks, True)),
        (find_candidates, (axis.bins, noise, rules, values, values, peaks)),
        (in_order, (peaks, peaks)),
        (recolour, (noise, values, values, 0.0)),
        (distrust_ends, (axis.bins, axis.smoothness, values, values)),
        (apply_filter, (axis.bins, values, values)),
        (as_solution, (axis, Outcome(peaks, values, values, noise, 0.0), scaled, 0.0, values, values)),
    ]
    return [(kernel, tuple(map(numba.typeof, arguments))) for kernel, arguments in examples]


def compile_late_kernels() -> None:
    for kernel, types in late_kernels():
        kernel.compile(types)


def cache_folder() -> str | None:
    """None if no folder is writable."""
    return cast(Any, find_peaks).stats.cache_path


def search_is_cached() -> bool:
    return is_cached(find_peaks)


@contextmanager
def compiling_on_two_cores(caller: Any) -> Iterator[None]:
    """For a kernel that calls the search. If the second process fails, the first does all the work."""
    with ExitStack() as stack:
        if not caller.signatures and not search_is_cached() and cache_folder() and (os.cpu_count() or 1) > 1:
            command = [sys.executable, "-c", f"import {__name__} as ahead; ahead.compile_late_kernels()"]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
            streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            with suppress(OSError):
                process = stack.enter_context(subprocess.Popen(command, env=environment, **streams))
                stack.callback(process.kill)
        yield
