"""The program of the second process of `fit/ahead.py`. It fills the cache, and is ended once the search is compiled."""

from typing import Any

import numba
import numpy as np

from daskdeconv.model.fit.binned import binned_axis
from daskdeconv.model.ions.amounts import AmountFit
from daskdeconv.model.ions.drift import without_drift
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.ions.pixels import pixels_of
from daskdeconv.model.ions.survey import aligned_sum
from daskdeconv.model.ions.windows import windows_of
from daskdeconv.model.operators.active_set import stage_two
from daskdeconv.model.operators.baseline import Filter
from daskdeconv.model.operators.columns import Columns
from daskdeconv.model.operators.gram import Gram
from daskdeconv.model.peaks.noise import Noise
from daskdeconv.model.peaks.normal_equations import make_workspace
from daskdeconv.model.peaks.rules import rules_of
from daskdeconv.model.peaks.sweep import sweep
from daskdeconv.model.peaks.templates import PEAK
from daskdeconv.settings import Settings, Shape, with_changes

_MZ = np.arange(32.0)
_SETTINGS = Settings(fwhm=((0.0, 3.0),), shape=Shape(), mu=1e3, zero_baseline=False)


def late_kernels() -> list[tuple[Any, tuple[Any, ...]]]:
    """The largest parts of the search, in the order in which it needs them, and each with its types."""
    axis = binned_axis(_MZ, _SETTINGS)
    rules = rules_of(_SETTINGS, False)
    values = np.empty(0)
    table = np.empty((0, 4))
    bins = np.empty(0, np.int64)
    peaks = np.empty(0, PEAK)
    noise = Noise(values, values, values, 0.0, 0.0)
    filter = Filter(table, table, table, bins, table, (0.0, 0.0, 0.0), 0.0)
    gram = Gram(bins, bins, values, table, table, bins, bins, table)
    work = make_workspace()
    examples = [
        (stage_two, (filter, values, Columns(bins, bins, values), gram)),
        (sweep, (axis.templates, axis.bins, noise, rules, values, values, peaks, peaks, peaks, table, work, True)),
    ]
    return [(kernel, tuple(map(numba.typeof, arguments))) for kernel, arguments in examples]


def compile_ion_kernels(*, zero_baseline: bool) -> None:
    """By using them on one pixel."""
    pixels = pixels_of(np.ones((1, len(_MZ))), _MZ, with_changes(_SETTINGS, zero_baseline=zero_baseline))
    one = np.ones(1)
    ion = Ions(mz=16 * one, fwhm=3 * one, tail=one, height=one)
    windows_of(pixels, ion.mz[np.newaxis], ion.fwhm, 1)
    aligned_sum(pixels, pixels.known)
    AmountFit(pixels, without_drift(pixels), ion).solve(0, with_residual=True)


if __name__ == "__main__":
    for kernel, types in late_kernels():
        kernel.compile(types)
    compile_ion_kernels(zero_baseline=False)
    compile_ion_kernels(zero_baseline=True)
