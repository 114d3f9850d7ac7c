"""Importing this module adds the accessor ``.deconv`` to xarray's DataArray and Dataset.

Its methods are the package's functions, by the same names, with the object as their first argument. xarray gives an
accessor no type, so to have an editor complete and check them, write ``CubeAccessor(cube)`` for ``cube.deconv``.
"""

import inspect
from collections.abc import Callable
from functools import cached_property, wraps
from types import MethodType
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar

import xarray as xr

import daskdeconv

__all__ = ["CubeAccessor", "ResultAccessor"]

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class _Method(Generic[_Arguments, _Returned]):
    """A function of the package as a method, with its signature and its docstring.

    The function is fetched on first use, so that this import loads neither the solver nor the plotting library.
    """

    def __init__(self, fetch: Callable[[], Callable[Concatenate[Any, _Arguments], _Returned]]) -> None:
        self._fetch = fetch

    @cached_property
    def _unbound(self) -> Callable[..., _Returned]:
        function = self._fetch()

        @wraps(function)
        def method(self: _Accessor, /, *args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
            return function(self._owner, *args, **keywords)

        signature = inspect.signature(function)
        _, *others = signature.parameters.values()
        first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
        method.__signature__ = signature.replace(parameters=[first, *others])  # type: ignore[attr-defined]
        return method

    def __get__(self, accessor: "_Accessor | None", _: type | None = None) -> Callable[_Arguments, _Returned]:
        return self._unbound if accessor is None else MethodType(self._unbound, accessor)


class _Accessor:
    def __init__(self, owner: xr.DataArray | xr.Dataset) -> None:
        self._owner = owner

    def __dir__(self) -> list[str]:
        return [name for name, member in vars(type(self)).items() if isinstance(member, _Method)]

    if not TYPE_CHECKING:  # or a type checker would let any misspelt name pass

        def __getattr__(self, name: str) -> Any:
            raise AttributeError(f"This .deconv has no method {name!r}. It has: {', '.join(dir(self))}.")


class CubeAccessor(_Accessor):
    """``.deconv`` of a DataArray: the functions of a cube, or of ion images.

    Examples
    --------
    >>> import daskdeconv.xarray
    >>> cube = xr.DataArray([[1.0, float("nan"), 3.0]], {"mz": [100, 101, 102]}, ("x", "mz"))
    >>> cube.deconv.whittaker(10).values.round(6)
    array([[1., 2., 3.]])
    """

    convert = _Method(lambda: daskdeconv.convert)
    deconvolve = _Method(lambda: daskdeconv.deconvolve)
    deisotope = _Method(lambda: daskdeconv.deisotope)
    estimate = _Method(lambda: daskdeconv.estimate)
    export = _Method(lambda: daskdeconv.export)
    ion_images = _Method(lambda: daskdeconv.ion_images)
    preview = _Method(lambda: daskdeconv.preview)
    run = _Method(lambda: daskdeconv.run)
    select_smoothing = _Method(lambda: daskdeconv.select_smoothing)
    whittaker = _Method(lambda: daskdeconv.whittaker)


class ResultAccessor(_Accessor):
    """``.deconv`` of a Dataset: the functions of a result.

    Examples
    --------
    >>> import numpy as np
    >>> import daskdeconv.xarray
    >>> mz = np.linspace(490, 510, 400)
    >>> peak = 100 * np.exp2(-4 * ((mz - 500) / 0.5) ** 2) + np.random.default_rng(0).normal(20, 1, 400)
    >>> result = xr.DataArray([peak], {"mz": mz}, ("x", "mz")).deconv.deconvolve(fwhm=0.5, snr=8)
    >>> result.deconv.peak_table().compute()["mz"].round(1).tolist()
    [500.0]
    """

    export = _Method(lambda: daskdeconv.export)
    peak_table = _Method(lambda: daskdeconv.peak_table)
    write_report = _Method(lambda: daskdeconv.write_report)


# Not as decorators, which have no types, and would hide the classes from a type checker.
xr.register_dataarray_accessor("deconv")(CubeAccessor)
xr.register_dataset_accessor("deconv")(ResultAccessor)
