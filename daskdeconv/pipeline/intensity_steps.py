"""Steps that change intensities, and keep the axis."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Never, Self

import numpy as np
from pydantic import Field, model_validator

from daskdeconv.cube.block import Block
from daskdeconv.cube.chain import Chain
from daskdeconv.cube.ions import checked_positions
from daskdeconv.cube.mapping import Findings, Learned
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.cube.smoothing import Smoothing
from daskdeconv.errors import InputError
from daskdeconv.model.preprocessing import sizes
from daskdeconv.model.preprocessing.standard import Standard
from daskdeconv.model.preprocessing.whittaker import Penalty, smooth_rows
from daskdeconv.model.preprocessing.whittaker_selection import Criterion, cross_validate
from daskdeconv.numerics.point_lists import PointLists, Rows, as_dense
from daskdeconv.numerics.sums import Sums
from daskdeconv.pipeline.step import Step
from daskdeconv.settings import Positive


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
    _takes_centroids = False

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
            return {}
        sample = as_dense(spectra.chain.changed(spectra.sample(dense=True)))
        penalty = Penalty(self.order, self.tension)
        return {"lam": cross_validate(sample, penalty, stride=self.stride, criterion=self.criterion).lam}

    def _added_to(self, chain: Chain, learned: Learned) -> Chain:
        return chain.then_changing(partial(self._smooth, learned["lam"] if self.lam is None else self.lam), chain.mz)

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

    def _added_to(self, chain: Chain, learned: Learned) -> Chain:
        return chain.then_changing(self._transform, chain.mz, takes_points=True)

    def _transform(self, spectra: Any) -> Any:
        if isinstance(spectra, PointLists):
            return spectra.with_values(self._transform(spectra.value))
        function = {"sqrt": np.sqrt, "log": np.log1p}[self.method]
        return np.copysign(function(np.abs(spectra)), spectra)


Method = Literal["tic", "rms", "median", "reference"]
_MEASURES = {"tic": sizes.total_ion_count, "rms": sizes.root_mean_square, "median": sizes.median}
_MOST_DROPPED = 0.9  # of a sample


def _with_factors(chain: Chain, measure: Callable[[Rows], np.ndarray], block: Block) -> Block:
    spectra = chain.changed(block)
    divisors = np.where(sizes.are_scalable(spectra), measure(spectra), 1)
    dropped = ~(divisors > 0)
    factors = (1 if block.factors is None else block.factors) / np.where(dropped, 1, divisors)
    return replace(block.counting(chain.tally, dropped).without(dropped), factors=factors)


class Normalize(Step):
    """Divide each spectrum by a measure of its size, which becomes 1.

    A spectrum of zeros stays as it is. Any other is dropped and counted if its measure is not above 0, or if it has
    only noise where the reference peak should be.

    Parameters
    ----------
    method
        ``"tic"`` for the sum, ``"rms"``, ``"median"``, or ``"reference"`` for the height of one peak.
    mz, tolerance
        The reference peak is the highest apex within `tolerance` of `mz`, measured from the level on both sides.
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
        if self.method in ("tic", "rms"):
            return {}
        chain = spectra.chain
        sample = spectra.sample(dense=self.method == "median" and not chain.is_centroided)
        learned: Learned = {}
        if self.mz is not None:
            apex = checked_positions(self.mz, chain.mz)
            learned["tolerance"] = self.tolerance or float(spectra.widths(apex)[0])
            learned["least_contrast"] = self._standard(chain, learned).least_contrast(chain.changed(sample))
        dropped, pixels = _with_factors(chain, self._measure(chain, learned), sample).sums[chain.tally]
        if dropped <= _MOST_DROPPED * pixels:
            return learned | {"sampled": int(pixels)}
        if self.mz is None:
            raise InputError("The median is not above 0 in most spectra. Choose another, such as tic.")
        raise InputError("Most spectra have no peak at the reference. Check mz, or give a larger tolerance.")

    def _standard(self, chain: Chain, learned: Learned) -> Standard:
        assert self.mz is not None
        return Standard(self.mz, learned["tolerance"], None if chain.is_centroided else chain.mz)

    def _measure(self, chain: Chain, learned: Learned) -> Callable[[Rows], np.ndarray]:
        if self.mz is None:
            return _MEASURES[self.method]
        return partial(self._standard(chain, learned).heights, learned["least_contrast"])

    def _added_to(self, chain: Chain, learned: Learned) -> Chain:
        link = partial(_with_factors, chain, self._measure(chain, learned))
        # The median of profiles that are mostly zeros is 0, so it needs no form for points.
        takes_points = chain.takes_points and (chain.is_centroided or self.method != "median")
        return chain.then(link, partial(self._report, chain.tally), takes_points=takes_points)

    def _report(self, tally: str, sums: Sums) -> Findings:
        dropped, pixels = sums[tally]
        reason = (
            f"whose {self.method} is not above 0" if self.mz is None else f"which lack the reference at m/z {self.mz:g}"
        )
        return Findings(warnings=(f"Normalize dropped {dropped:,} of {pixels:,} pixels, {reason}.",) if dropped else ())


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
    _takes_centroids = False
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

    def _added_to(self, chain: Chain, learned: Learned) -> Chain:
        return chain.then_changing(partial(self._apply, chain.mz), chain.mz)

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
