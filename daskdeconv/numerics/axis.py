"""Checks on the m/z axis."""

import numpy as np
from numpy.typing import ArrayLike

from daskdeconv.errors import InputError


def checked_axis(mz: ArrayLike, what: str = "The m/z axis") -> np.ndarray:
    """`mz` as float64, if it is finite and strictly rising or strictly falling. Errors call it `what`."""
    axis = np.asarray(mz)
    if axis.ndim != 1 or not len(axis) or axis.dtype.kind not in "fiu" or not np.isfinite(axis).all():
        raise InputError(f"{what} must be a list of finite numbers, one per channel. Check its values.")
    axis = axis.astype(np.float64)
    wrong = np.flatnonzero(np.diff(axis) * np.sign(axis[-1] - axis[0]) <= 0)
    if len(wrong):
        at = wrong[0]
        raise InputError(
            f"{what} is not strictly monotonic: channel {at} is at {axis[at]:.10g} and the next at "
            f"{axis[at + 1]:.10g}. Sort the axis and merge repeated values."
        )
    return axis
