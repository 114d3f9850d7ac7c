"""The Whittaker smoother along any axis of an array, and lazily on cubes."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field

from daskdeconv.cube.mapping import with_whole_spectra
from daskdeconv.cube.sampling import sample_spectra
from daskdeconv.errors import InputError
from daskdeconv.model.preprocessing.whittaker import Penalty, smooth_rows
from daskdeconv.model.preprocessing.whittaker_selection import Criterion, SmoothingChoice, cross_validate
from daskdeconv.settings import NonNegative, Options


class Smoothing(Options):
    """The numbers that set a Whittaker smoother."""

    lam: NonNegative | None = Field(
        default=None, description="The penalty on roughness, 0 or more. By default, cross-validation chooses it."
    )
    order: int = Field(
        default=2,
        ge=1,
        le=12,
        description="The order of the penalised differences, from 1 to 12. More would lose precision.",
    )
    tension: NonNegative = Field(
        default=0.0, description="The penalty on first differences as a multiple of lam, 0 or more."
    )
    stride: int = Field(default=1, ge=1, description="Cross-validation uses every stride-th sample. It is 1 or more.")
    criterion: Criterion = Field(default="loo", description="The cross-validation error to minimise, loo or gcv.")


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asanyarray(values)
        real = array.dtype.kind in "fiub"
    except ValueError:
        real = False
    if not real:
        raise InputError(f"{name} must be a rectangular array of real numbers. Check its type and its values.")
    return np.ma.filled(array.astype(np.float64, copy=False), np.nan)


def _along_last(y: Any, axis: int | str | None) -> tuple[xr.DataArray, int]:
    """`y` with the axis to smooth along moved to the end, and where that axis was."""
    if isinstance(y, xr.DataArray):
        signals = y
    elif isinstance(y, da.Array):
        signals = xr.DataArray(y)
    else:
        signals = xr.DataArray(_numbers("y", y))
    if not signals.ndim or not signals.size or signals.dtype.kind not in "fiub":
        raise InputError(f"y must be an array of real numbers, not {signals.dtype} of shape {signals.shape}.")
    if axis is None:
        axis = "mz" if "mz" in signals.dims else -1
    position = signals.dims.index(axis) if axis in signals.dims else axis
    if not isinstance(position, int | np.integer) or not -signals.ndim <= position < signals.ndim:
        choices = f"one of {signals.dims}" if signals is y else f"a number below {signals.ndim}"
        raise InputError(f"y has no axis {axis!r}. Give {choices}.")
    return signals.transpose(..., signals.dims[position]), int(position)


def _checked_x(x: ArrayLike, n: int) -> np.ndarray:
    places = _numbers("x", x)
    if places.shape != (n,):
        raise InputError(f"x has the shape {places.shape}, but the signal has {n} samples. Give one x for each.")
    if not np.isfinite(places).all() or not (np.diff(places) * np.sign(places[-1] - places[0]) > 0).all():
        raise InputError("x must be finite, and strictly rising or falling. Sort it and merge repeated values.")
    return places


def _checked_weights(weights: Any, signals: xr.DataArray, position: int) -> np.ndarray:
    """One row of weights, or one for each signal."""
    if isinstance(weights, xr.DataArray) and weights.ndim > 1 and set(weights.dims) == set(signals.dims):
        weights = weights.transpose(*signals.dims)
        position = -1
    if np.ndim(weights) > 1 and signals.chunks is not None:
        raise InputError("Lazy spectra share one row of weights. Mark the gaps of single spectra with NaN.")
    values = _numbers("weights", weights)
    moved = np.moveaxis(values, position, -1) if values.ndim == signals.ndim else values
    if moved.shape not in (signals.shape, signals.shape[-1:]):
        raise InputError(
            f"weights has the shape {values.shape}. Give one for each of the {signals.shape[-1]} samples, "
            "or one for each value of y."
        )
    if not (np.isfinite(moved) & (moved >= 0)).all():
        raise InputError("weights must be finite, and 0 or more. Use 0 for a missing value.")
    return np.ascontiguousarray(moved.reshape(-1, moved.shape[-1]) if moved.ndim > 1 else moved)


@dataclass(frozen=True)
class _SmoothingTask:
    signals: xr.DataArray  # with the axis to smooth along last
    position: int  # where the caller has that axis
    options: Smoothing
    penalty: Penalty
    weights: np.ndarray | None
    is_cube: bool  # which may be too large to cross-validate whole

    @classmethod
    def checked(cls, y: Any, axis: int | str | None, weights: Any, x: ArrayLike | None, options: Smoothing) -> Self:
        signals, position = _along_last(y, axis)
        penalty = Penalty(options.order, options.tension, None if x is None else _checked_x(x, signals.shape[-1]))
        weights = None if weights is None else _checked_weights(weights, signals, position)
        is_cube = isinstance(y, xr.DataArray | da.Array) and y.ndim > 1
        return cls(signals, position, options, penalty, weights, is_cube)

    def choose(self, lams: np.ndarray | None = None) -> SmoothingChoice:
        data = self.signals.data
        n = self.signals.shape[-1]
        if self.is_cube and (self.weights is None or self.weights.ndim == 1):
            dims = [*(f"dim_{i}" for i in range(data.ndim - 1)), "mz"]
            data = sample_spectra(xr.DataArray(data, {"mz": np.arange(n, dtype=float)}, dims))
        rows = data.reshape(-1, n)
        return cross_validate(
            rows, self.penalty, self.weights, stride=self.options.stride, criterion=self.options.criterion, lams=lams
        )


def _smooth_block(block: np.ndarray, smooth: "partial[np.ndarray]") -> np.ndarray:
    return smooth(block.reshape(-1, block.shape[-1])).reshape(block.shape)


def select_smoothing(
    y: Any,
    *,
    order: int = 2,
    stride: int = 1,
    weights: ArrayLike | None = None,
    x: ArrayLike | None = None,
    tension: float = 0.0,
    axis: int | str | None = None,
    criterion: Criterion = "loo",
    lams: ArrayLike | None = None,
) -> SmoothingChoice:
    """Choose the `lam` of `whittaker` by exact cross-validation, in linear time.

    Parameters
    ----------
    y, order, weights, x, tension, axis
        As for `whittaker`. Several signals get one common `lam`. A cube is judged on a bounded sample of its spectra.
    stride
        Judge on every `stride`-th sample, since noise that is correlated between neighbours looks like signal.
        The result applies to the whole signal.
    criterion
        ``"loo"`` minimises the leave-one-out error, and ``"gcv"`` the generalised cross-validation error.
    lams
        The values to try. By default, a logarithmic grid that is refined around its best point.

    Returns
    -------
    SmoothingChoice
        ``lam``, and the profile: ``lams``, with the root-mean-square errors ``loo`` and ``gcv`` at each.

    Examples
    --------
    >>> noisy = np.sin(np.linspace(0, 6, 200)) + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> select_smoothing(noisy, lams=[0.01, 1e3, 1e8]).lam
    1000.0
    """
    options = Smoothing(order=order, tension=tension, stride=stride, criterion=criterion)
    grid = None if lams is None else _numbers("lams", lams).ravel()
    if grid is not None and not (len(grid) and (np.isfinite(grid) & (grid > 0)).all()):
        raise InputError("lams must be one or more finite numbers above 0. Leave it out to search them all.")
    task = _SmoothingTask.checked(y, axis, weights, x, options)
    return task.choose(grid)


def whittaker(
    y: Any,
    lam: float | None = None,
    *,
    order: int = 2,
    weights: ArrayLike | None = None,
    x: ArrayLike | None = None,
    tension: float = 0.0,
    axis: int | str | None = None,
) -> Any:
    """Smooth, and fill gaps, by penalised least squares (Eilers, Analytical Chemistry 75:3631, 2003).

    The smooth ``z`` minimises ``sum(weights * (y - z)**2) + lam * (|D z|**2 + tension * |D1 z|**2)``, where ``D``
    takes differences of the given order, and ``D1`` first differences.

    Parameters
    ----------
    y
        A signal, an array of signals or a cube. NaN marks a missing value. What is lazy stays lazy.
    lam
        The larger, the smoother. By default `select_smoothing` chooses it.
    order
        From 1 to 12. As `lam` grows, the smooth tends to a polynomial of degree ``order - 1``.
    weights
        One per sample or, unless `y` is lazy, one per value of `y`. 0 marks a missing value.
    x
        Where the samples lie. The differences are then divided differences, so the scale of `lam` follows that of `x`.
    tension
        Adds a penalty on first differences, which keeps the smooth from swinging out in gaps.
    axis
        The axis or dimension to smooth along. By default ``mz``, or else the last.

    Returns
    -------
    array or xarray.DataArray
        Like `y`, as float64. Among several signals, one with an infinite value or under `order` values is all NaN.

    Examples
    --------
    >>> whittaker([1.0, 2.0, np.nan, 4.0, np.nan], lam=10).round(6)
    array([1., 2., 3., 4., 5.])
    """
    task = _SmoothingTask.checked(y, axis, weights, x, Smoothing(lam=lam, order=order, tension=tension))
    signals = task.signals
    lam = task.options.lam
    if lam is None:
        lam = task.choose().lam
    smooth = partial(smooth_rows, lam=lam, penalty=task.penalty, weights=task.weights)

    if signals.chunks is not None:
        shared = dask.delayed(smooth, traverse=False)  # one node of the graph, and not a copy in each task
        meta = np.empty((0,) * signals.ndim)
        data = with_whole_spectra(signals).map_blocks(_smooth_block, shared, token="whittaker", meta=meta)
    else:
        data = _smooth_block(signals.values, smooth)
        if signals.ndim == 1 and np.isnan(data[0]):
            raise InputError(
                f"Smoothing of order {order} needs at least {order} values with a weight above 0, none of them "
                "infinite. Check y and the weights, and mark missing values with NaN."
            )
    data = np.moveaxis(data, -1, task.position)
    return xr.DataArray(data, y.coords, y.dims, y.name, y.attrs) if isinstance(y, xr.DataArray) else data
