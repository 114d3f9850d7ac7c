"""Steps that change intensities, and keep the axis."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Never, Self

import numpy as np
from pydantic import Field, model_validator

from daskdeconv.cube.chain import Change
from daskdeconv.cube.ions import checked_positions
from daskdeconv.cube.mapping import Learned
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.cube.smoothing import Smoothing
from daskdeconv.errors import InputError
from daskdeconv.model.preprocessing.whittaker import Penalty, smooth_rows
from daskdeconv.model.preprocessing.whittaker_selection import Criterion, cross_validate
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.pipeline.step import Step
from daskdeconv.settings import Positive, Settings


class Smooth(Step, Smoothing):
    """Smooth each spectrum, and fill its gaps, with `daskdeconv.whittaker`.

    Parameters
    ----------
    lam
        The larger, the smoother. By default `daskdeconv.select_smoothing` chooses one for the whole image.
    order
        The order of the penalised differences, from 1 to 12.
    tension
        Adds a penalty on first differences, which keeps the smooth from swinging out in gaps.
    stride
        Choose `lam` on every `stride`-th channel, since noise that neighbours share looks like signal.
    criterion
        Choose `lam` by the leave-one-out error (``"loo"``), or by generalised cross-validation (``"gcv"``).

    Examples
    --------
    >>> import xarray as xr
    >>> from daskdeconv import Pipeline, steps
    >>> cube = xr.DataArray([[1.0, 2.0, np.nan, 4.0]], {"mz": [100, 101, 102, 103]}, ("x", "mz"))
    >>> Pipeline(steps.Smooth(lam=10))(cube).values.round(6)
    array([[1., 2., 3., 4.]])
    """

    _keyword = "smooth"

    def __init__(
        self,
        lam: float | None = None,
        *,
        order: int = 2,
        tension: float = 0.0,
        stride: int = 1,
        criterion: Criterion = "loo",
        **unknown: Never,
    ) -> None:
        super().__init__(lam=lam, order=order, tension=tension, stride=stride, criterion=criterion, **unknown)

    def _learn(self, spectra: PreparedSpectra) -> Learned:
        if self.lam is not None:
            return {"lam": self.lam}
        penalty = Penalty(self.order, self.tension)
        return {"lam": cross_validate(spectra.sample(), penalty, stride=self.stride, criterion=self.criterion).lam}

    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        return Change(partial(self._smooth, learned["lam"]), mz)

    def _smooth(self, lam: float, spectra: np.ndarray) -> np.ndarray:
        smooth = smooth_rows(spectra, lam, Penalty(self.order, self.tension))
        return np.where(np.isnan(smooth[:, :1]), spectra, smooth)  # a bad pixel stays as it is, for the fit to flag


class Transform(Step):
    """Even out the noise between tall and low signal. Signs are kept.

    Parameters
    ----------
    method
        ``"sqrt"`` for the square root, or ``"log"`` for ``log(1 + x)``.

    Examples
    --------
    >>> import xarray as xr
    >>> from daskdeconv import Pipeline, steps
    >>> cube = xr.DataArray([[4.0, 9.0, -16.0]], {"mz": [100, 101, 102]}, ("x", "mz"))
    >>> Pipeline(steps.Transform("sqrt"))(cube).values
    array([[ 2.,  3., -4.]])
    """

    _keyword = "transform"
    method: Literal["sqrt", "log"] = Field(default="sqrt", description="The method is sqrt or log.")

    def __init__(self, method: Literal["sqrt", "log"] = "sqrt", **unknown: Never) -> None:
        super().__init__(method=method, **unknown)

    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        return Change(self._transform, mz, self._transform_points)

    def _transform_points(self, points: PointLists) -> PointLists:
        return points.with_values(self._transform(points.value))

    def _transform(self, spectra: np.ndarray) -> np.ndarray:
        function = {"sqrt": np.sqrt, "log": np.log1p}[self.method]
        return np.copysign(function(np.abs(spectra)), spectra)


def total_ion_count(spectra: np.ndarray) -> np.ndarray:
    """The sum of each measured spectrum, with its mean in place of missing channels."""
    with np.errstate(invalid="ignore"):
        return np.nanmean(spectra, axis=1, dtype=np.float64) * spectra.shape[1]


def _root_mean_square(spectra: np.ndarray) -> np.ndarray:
    return np.sqrt(np.nanmean(np.square(spectra, dtype=np.float64), axis=1))


def _reference_height(window: np.ndarray, flanks: list[np.ndarray], spectra: np.ndarray) -> np.ndarray:
    levels = [np.ma.median(np.ma.masked_invalid(spectra[:, side]), axis=1).filled(np.nan) for side in flanks]
    return np.fmax.reduce(spectra[:, window], axis=1) - np.mean(levels, axis=0)


def _divide(measure: Callable[[np.ndarray], np.ndarray], spectra: np.ndarray) -> np.ndarray:
    usable = spectra.any(axis=1) & ~np.isinf(spectra).any(axis=1)
    divisors = np.ones(len(spectra))
    if usable.any():
        divisors[usable] = measure(spectra[usable])
    return spectra / np.where(divisors > 0, divisors, np.nan)[:, np.newaxis]


def divided_points(measure: Callable[[PointLists], np.ndarray], points: PointLists) -> PointLists:
    """`_divide`, for lists of points."""
    usable = (np.diff(points.starts) > 0) & points.is_finite
    divisors = np.where(usable, measure(points), 1)
    kept = points.without_rows(~(divisors > 0))
    return kept.with_values(kept.value / divisors[kept.row])


def _total_of_points(points: PointLists) -> np.ndarray:
    return points.totals(points.value)


def _root_mean_square_of_points(points: PointLists) -> np.ndarray:
    return np.sqrt(points.totals(np.square(points.value, dtype=np.float64)) / points.channels)


def _reference_height_of_points(window: np.ndarray, flanks: list[np.ndarray], points: PointLists) -> np.ndarray:
    channels = np.concatenate([window, *flanks])
    first = channels.min()
    nearby = points.between(first, channels.max() + 1).dense()
    return _reference_height(window - first, [side - first for side in flanks], nearby)


Method = Literal["tic", "rms", "median", "reference"]


class Normalize(Step):
    """Divide each spectrum by a measure of its size, which becomes 1.

    A spectrum of zeros stays as it is. Any other whose measure is not above 0 is dropped, as by a mask.

    Parameters
    ----------
    method
        ``"tic"`` for the sum, ``"rms"``, ``"median"``, or ``"reference"`` for the height of one peak.
    mz, tolerance
        The reference peak is the highest channel within `tolerance` of `mz`, measured from the level on both sides.
        The tolerance is in m/z, and one peak width by default.

    Examples
    --------
    >>> import xarray as xr
    >>> from daskdeconv import Pipeline, steps
    >>> cube = xr.DataArray([[1.0, 2.0, 1.0], [10.0, 20.0, 10.0]], {"mz": [100, 101, 102]}, ("x", "mz"))
    >>> Pipeline(steps.Normalize("tic"))(cube).values
    array([[0.25, 0.5 , 0.25],
           [0.25, 0.5 , 0.25]])
    """

    _keyword = "normalize"
    method: Method = Field(default="tic", description="The method is tic, rms, median or reference.")
    mz: float | None = Field(default=None, description="The m/z of the reference peak.")
    tolerance: Positive | None = Field(default=None, description="How far from mz the peak may lie, in m/z, above 0.")

    def __init__(
        self, method: Method = "tic", *, mz: float | None = None, tolerance: float | None = None, **unknown: Never
    ) -> None:
        super().__init__(method=method, mz=mz, tolerance=tolerance, **unknown)

    @model_validator(mode="after")
    def _check_reference(self) -> Self:
        if self.method == "reference" and self.mz is None:
            raise InputError("Normalising to a reference needs its m/z. Give mz.")
        if self.method != "reference" and (self.mz, self.tolerance) != (None, None):
            raise InputError(f"mz and tolerance do not apply to the method {self.method}. Use the method reference.")
        return self

    def _learn(self, spectra: PreparedSpectra) -> Learned:
        learned: Learned = {}
        if self.mz is not None:
            apex = checked_positions(self.mz, spectra.mz)
            learned["tolerance"] = self.tolerance or float(fwhm_at(spectra.estimate(Settings()), apex)[0])
        if self.method in ("median", "reference"):
            divide = self._change(spectra.mz, learned).function
            assert divide is not None
            dropped = np.isnan(divide(spectra.sample())).all(axis=1)
            if dropped.mean() > 0.5:
                raise InputError(f"The {self.method} is not above 0 in most spectra. Choose another, such as tic.")
        return learned

    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        if self.mz is None:
            measures = {"tic": total_ion_count, "rms": _root_mean_square, "median": partial(np.nanmedian, axis=1)}
            # The median of spectra that are mostly zeros is 0, so it needs no form for points.
            of_points = {"tic": _total_of_points, "rms": _root_mean_square_of_points}.get(self.method)
            on_points = partial(divided_points, of_points) if of_points else None
            return Change(partial(_divide, measures[self.method]), mz, on_points)  # type: ignore[arg-type]
        away = (mz - self.mz) / learned["tolerance"]
        window = np.flatnonzero(np.abs(away) <= 1)
        sides = (np.flatnonzero(np.abs(away - centre) <= 1) for centre in (-3, 3))
        flanks = [side for side in sides if len(side)]
        if not len(window) or not flanks:
            raise InputError(f"The tolerance leaves no channel at m/z {self.mz:g}, or none beside it. Give another.")
        on_points = partial(divided_points, partial(_reference_height_of_points, window, flanks))
        return Change(partial(_divide, partial(_reference_height, window, flanks)), mz, on_points)


class Apply(Step):
    """Your own function as a step. It cannot be saved to a pipeline file.

    Parameters
    ----------
    function
        Called as ``function(intensity, mz)`` with a float64 copy of one measured spectrum. It returns intensities of
        the same shape, or all NaN to drop the pixel. It must treat each pixel on its own.
    name, version
        What a resumed run compares, since it cannot compare code. Change the version whenever you change the function.
        The name is the function's own by default.
    block
        Call it with many spectra at once, as (pixels, channels).

    Examples
    --------
    >>> import xarray as xr
    >>> from daskdeconv import Pipeline, steps
    >>> def clip(intensity, mz):
    ...     return np.minimum(intensity, 5)
    >>> cube = xr.DataArray([[1.0, 9.0, 2.0]], {"mz": [100, 101, 102]}, ("x", "mz"))
    >>> Pipeline(steps.Apply(clip))(cube).values
    array([[1., 5., 2.]])
    """

    _keyword = "apply"
    function: Callable[..., Any] = Field(exclude=True, description="It must be a function of intensity and mz.")
    name: str = Field(min_length=1, description="It is a text that tells this step from others.")
    version: int | str = Field(default=1, description="The version is a whole number or a text.")
    block: bool = Field(default=False, description="Whether the function takes a block of spectra.")

    def __init__(
        self,
        function: Callable[[np.ndarray, np.ndarray], Any],
        *,
        name: str | None = None,
        version: int | str = 1,
        block: bool = False,
        **unknown: Never,
    ) -> None:
        if name is None and getattr(function, "__name__", "").isidentifier():
            name = function.__name__
        named = {} if name is None else {"name": name}
        super().__init__(function=function, version=version, block=block, **named, **unknown)

    @model_validator(mode="after")
    def _check_arguments(self) -> Self:
        try:
            if isinstance(self.function, np.ufunc) and self.function.nin != 2:
                raise TypeError  # it would take mz for its output
            inspect.signature(self.function).bind("intensity", "mz")
        except TypeError:
            raise InputError(f"{self.name} must take two arguments. Define it as f(intensity, mz).") from None
        except ValueError:
            pass  # compiled functions may have no signature
        return self

    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        return Change(partial(self._apply, mz), mz)

    def _apply(self, mz: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        copies = spectra.astype(np.float64)
        axis = mz.view()
        axis.flags.writeable = False
        if self.block:
            return self._call(copies, axis)
        return np.array([self._call(spectrum, axis) for spectrum in copies])

    def _call(self, intensity: np.ndarray, mz: np.ndarray) -> np.ndarray:
        result = np.asanyarray(self.function(intensity, mz))
        if result.shape != intensity.shape or result.dtype.kind not in "fiub":
            raise InputError(
                f"The step {self.name} returned {result.dtype} of shape {result.shape}. "
                f"Make it return real numbers of the shape that it was given, {intensity.shape}."
            )
        return np.ma.filled(result.astype(np.float64), np.nan)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Apply) and self.function == other.function and super().__eq__(other)

    __hash__ = Step.__hash__
