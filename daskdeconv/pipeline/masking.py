"""The step that drops pixels."""

import math
from functools import partial
from typing import Any, Never, Self

import numpy as np
import xarray as xr
from pydantic import Field, field_validator, model_validator

from daskdeconv.cube.block import Block
from daskdeconv.cube.chain import Chain
from daskdeconv.cube.mapping import Findings, Learned
from daskdeconv.cube.points import with_reader_of
from daskdeconv.errors import InputError, suggest
from daskdeconv.model.preprocessing.sizes import total_ion_count
from daskdeconv.numerics.sums import Sums
from daskdeconv.pipeline.step import Step
from daskdeconv.settings import Options


class _PackedMask(Options):
    """A boolean image, in a form that a pipeline file can hold."""

    shape: tuple[int, ...]
    runs: str = Field(pattern=r"^[0-9\s]+$", description="The lengths of the stretches of dropped and of kept pixels.")
    dims: tuple[str, ...] | None = None
    coords: dict[str, tuple[int | float | str, ...]] = Field(default_factory=dict)

    @classmethod
    def of(cls, keep: Any) -> Self:
        values = np.asarray(keep)
        if not values.ndim or values.dtype.kind not in "bfiu" or not np.isin(values, (0, 1)).all():
            raise InputError("keep must be an array of True and False, one per pixel. Make one by a comparison.")
        edges = np.flatnonzero(np.diff(values.ravel().astype(bool), prepend=False))
        runs = " ".join(map(str, np.diff(edges, prepend=0, append=values.size)))
        if not isinstance(keep, xr.DataArray):
            return cls(shape=values.shape, runs=runs)
        coords = {str(dim): keep[dim].values.tolist() for dim in keep.dims if _has_labels(keep, dim)}
        return cls(shape=values.shape, runs=runs, dims=tuple(map(str, keep.dims)), coords=coords)

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        sizes = dict(zip(self.dims or (), self.shape, strict=False))
        if (
            sum(map(int, self.runs.split())) != math.prod(self.shape)
            or (self.dims is not None and not len(sizes) == len(self.dims) == len(self.shape))
            or any(len(labels) != sizes.get(dim) for dim, labels in self.coords.items())
        ):
            raise InputError("The runs, dims or coords of keep do not fit its shape. Save the pipeline again.")
        return self

    def on(self, pixels: xr.DataArray) -> xr.Variable:
        """Matched to the pixels of a cube: by their labels where both have them, and else by position."""
        dims = pixels.dims if self.dims is None else self.dims
        if len(dims) != len(self.shape) or not set(dims) <= set(pixels.dims):
            raise InputError(f"keep is over {self.dims or self.shape}, and the pixels over {pixels.dims}. Match them.")
        places = [self._places(pixels, str(dim), size) for dim, size in zip(dims, self.shape, strict=True)]
        flat = np.ravel_multi_index(np.ix_(*places), self.shape)
        run_ends = np.cumsum([int(length) for length in self.runs.split()])
        run_of_pixel = np.searchsorted(run_ends, flat, "right")
        return xr.Variable(dims, run_of_pixel % 2 == 1)  # the first run is of dropped pixels

    def _places(self, pixels: xr.DataArray, dim: str, size: int) -> list[int]:
        labels = pixels[dim].values.tolist() if dim in self.coords and _has_labels(pixels, dim) else None
        if labels is None or tuple(labels) == self.coords[dim]:
            if pixels.sizes[dim] != size:
                raise InputError(f"keep has {size} pixels along {dim}, and the cube {pixels.sizes[dim]}. Match them.")
            return list(range(size))
        place = {label: index for index, label in enumerate(self.coords[dim])}
        if missing := [label for label in labels if label not in place]:
            raise InputError(f"keep says nothing of {dim} = {missing[0]!r}. Give one that covers the whole cube.")
        return [place[label] for label in labels]


def _has_labels(array: xr.DataArray, dim: Any) -> bool:
    return dim in array.coords and isinstance(array[dim].values.flat[0], np.number | str)


class Mask(Step):
    """Drop pixels, which then count as not measured. A pixel is kept if it meets every condition that is given.

    Parameters
    ----------
    keep
        A boolean image. A DataArray is matched to the cube by its coordinates, and a plain array by position.
    region
        The range of coordinates to keep, both ends included, as in ``{"x": (10, 80), "y": (1, 40)}``.
    min_tic
        The least sum of a spectrum, as the earlier steps leave it.

    Examples
    --------
    >>> from daskdeconv import Pipeline, steps
    >>> cube = xr.DataArray([[1.0, 2.0, 1.0], [10.0, 20.0, 10.0]], {"mz": [100, 101, 102]}, ("x", "mz"))
    >>> Pipeline(steps.Mask(min_tic=10))(cube).values
    array([[nan, nan, nan],
           [10., 20., 10.]])
    """

    _keyword = "mask"
    keep: _PackedMask | None = Field(default=None, description="It is an array of True and False, one per pixel.")
    region: dict[str, tuple[float, float]] | None = Field(
        default=None,
        min_length=1,
        description="It gives the lowest and highest value of coordinates, as in x = [10, 80].",
    )
    min_tic: float | None = Field(default=None, description="The least sum of a spectrum that is kept.")

    def __init__(
        self,
        keep: Any = None,
        *,
        region: dict[str, tuple[float, float]] | None = None,
        min_tic: float | None = None,
        **unknown: Never,
    ) -> None:
        if keep is not None and not isinstance(keep, dict | _PackedMask):
            keep = _PackedMask.of(keep)
        super().__init__(keep=keep, region=region, min_tic=min_tic, **unknown)

    @field_validator("region")
    @classmethod
    def _check_region(cls, region: dict[str, tuple[float, float]] | None) -> Any:
        if region and "mz" in region:
            raise InputError("Mask drops whole pixels. Use Crop for a range of m/z.")
        return region

    @model_validator(mode="after")
    def _check_conditions(self) -> Self:
        if not self._options():
            raise InputError("Mask needs a condition. Give keep, region or min_tic.")
        return self

    def _select(self, cube: xr.DataArray) -> xr.DataArray:
        if self.keep is None and self.region is None:
            return cube
        pixels = cube.isel(mz=0, drop=True)
        kept = self.keep.on(pixels) if self.keep else xr.Variable((), True)
        for name, (low, high) in (self.region or {}).items():
            names = [str(name) for name in {*pixels.dims, *pixels.coords} if pixels[name].dtype.kind in "fiu"]
            if name not in names:
                remedy = suggest(name, names) if names else "Use keep instead."
                raise InputError(f"The pixels have no numeric coordinate {name!r}. {remedy}")
            kept = kept & (pixels[name].variable >= low) & (pixels[name].variable <= high)
        if not kept.any():
            raise InputError(f"{self} keeps no pixel. Compare it with the coordinates of the cube.")
        lazy = cube.chunk(dict.fromkeys(pixels.dims, "auto")) if cube.chunks is None else cube
        masked = cube.copy(deep=False, data=lazy.variable.where(kept).transpose(*cube.dims).data)
        return with_reader_of(cube, masked, kept)

    def _added_to(self, chain: Chain, learned: Learned) -> Chain:
        if self.min_tic is None:
            return chain
        return chain.then(partial(self._drop_weak, chain), partial(self._report, chain.tally))

    def _drop_weak(self, chain: Chain, block: Block) -> Block:
        is_weak = total_ion_count(chain.changed(block)) < self.min_tic
        return block.counting(chain.tally, is_weak).without(is_weak)

    def _report(self, tally: str, sums: Sums) -> Findings:
        dropped, pixels = sums[tally]
        message = f"Mask dropped {dropped:,} of {pixels:,} pixels, whose sum is below {self.min_tic:g}."
        return Findings(warnings=(f"{message} Give a lower min_tic.",)) if dropped == pixels else Findings((message,))
