"""Steps that change the m/z axis."""

from dataclasses import replace
from functools import partial
from typing import Never, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from daskdeconv.cube.block import Block
from daskdeconv.cube.chain import Chain
from daskdeconv.cube.ions import checked_positions
from daskdeconv.cube.mapping import Learned
from daskdeconv.errors import InputError
from daskdeconv.numerics.axis import checked_axis
from daskdeconv.numerics.point_lists import PointLists, as_point_lists
from daskdeconv.numerics.resampling import resample, resampling_matrix
from daskdeconv.pipeline.step import Step
from daskdeconv.settings import Positive

_MOST_CHANNELS = 10_000_000


def _take_channels(first: int, stop: int, block: Block) -> Block:
    if isinstance(block.spectra, PointLists):
        return replace(block, spectra=block.spectra.between(first, stop))
    return replace(block, spectra=np.ascontiguousarray(block.spectra[:, first:stop]))


def _take_centroids(chain: Chain, low: float, high: float, block: Block) -> Block:
    mz = as_point_lists(chain.moved(block.spectra, block.shifts)).position
    return replace(block, spectra=as_point_lists(block.spectra).only((mz >= low) & (mz <= high)))


class Crop(Step):
    """Keep the channels in a range of m/z.

    Parameters
    ----------
    low, high
        The ends of the range, both included. Either may be left open.

    Examples
    --------
    >>> import xarray as xr
    >>> from daskdeconv import Pipeline, steps
    >>> cube = xr.DataArray([[1.0, 2.0, 3.0, 4.0]], {"mz": [100, 101, 102, 103]}, ("x", "mz"))
    >>> Pipeline(steps.Crop(low=102))(cube).values
    array([[3., 4.]])
    """

    _keyword = "crop"
    low: float | None = Field(default=None, description="The lowest m/z that is kept.")
    high: float | None = Field(default=None, description="The highest m/z that is kept.")

    def __init__(self, low: float | None = None, high: float | None = None, **unknown: Never) -> None:
        super().__init__(low=low, high=high, **unknown)

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise InputError(f"Crop needs low below high, not {self.low:g} and {self.high:g}. Swap or correct them.")
        return self

    def _added_to(self, chain: Chain, learned: Learned) -> Chain:
        low = -np.inf if self.low is None else self.low
        high = np.inf if self.high is None else self.high
        mz = (
            np.unique(chain.mz.clip(low, high))
            if chain.is_centroided
            else chain.mz[(chain.mz >= low) & (chain.mz <= high)]
        )
        if len(mz) < 2:
            left = "nothing" if chain.is_centroided else "under two channels"
            raise InputError(f"{self} leaves {left} of m/z {chain.mz[0]:g} to {chain.mz[-1]:g}. Choose another range.")
        if chain.is_centroided:
            return chain.then(partial(_take_centroids, chain, low, high), mz=mz, counts_mz=mz)
        first = max(int(np.searchsorted(chain.counts_mz, mz[0])) - chain.shift_channels, 0)
        stop = int(np.searchsorted(chain.counts_mz, mz[-1], "right")) + chain.shift_channels
        counts_mz = chain.counts_mz[first:stop]
        link = partial(_take_channels, first, first + len(counts_mz))
        limits = (max(low, chain.limits[0]), min(high, chain.limits[1])) if chain.shift_channels else chain.limits
        return chain.then(link, mz=mz, counts_mz=counts_mz, limits=limits)


class Resample(Step):
    """Put the spectra on another axis: the given `mz`, or one with a constant `spacing` in m/z or in `ppm`.

    It interpolates linearly. Where the new axis is coarser it averages, so that no peak falls between channels.

    Parameters
    ----------
    mz
        The new axis, within the range of the old one.
    spacing, ppm
        The distance between the new channels, in m/z or in ppm. Slides with different ranges get the same channels.

    Examples
    --------
    >>> import xarray as xr
    >>> from daskdeconv import Pipeline, steps
    >>> cube = xr.DataArray([[1.0, 2.0, 3.0]], {"mz": [100, 101, 102]}, ("x", "mz"))
    >>> Pipeline(steps.Resample(spacing=0.5))(cube)["mz"].values
    array([100. , 100.5, 101. , 101.5, 102. ])
    """

    _keyword = "resample"
    _takes_centroids = False
    mz: tuple[float, ...] | None = Field(
        default=None, min_length=2, description="The new axis, of two or more m/z values."
    )
    spacing: Positive | None = Field(default=None, description="The distance between the new channels in m/z, above 0.")
    ppm: Positive | None = Field(default=None, description="The distance between the new channels in ppm, above 0.")

    def __init__(
        self, mz: ArrayLike | None = None, *, spacing: float | None = None, ppm: float | None = None, **unknown: Never
    ) -> None:
        super().__init__(mz=mz, spacing=spacing, ppm=ppm, **unknown)

    @model_validator(mode="after")
    def _check_axis(self) -> Self:
        if len(self._options()) != 1:
            raise InputError("Resample needs the new axis. Give exactly one of mz, spacing and ppm.")
        if self.mz is not None:
            checked_axis(self.mz)
        return self

    def _added_to(self, chain: Chain, learned: Learned) -> Chain:
        mz = chain.mz
        if self.mz is not None:
            new_mz = checked_positions(np.sort(self.mz), mz)
        elif self.spacing is not None:
            new_mz = self._multiples(self.spacing, mz[0], mz[-1])
        elif self.ppm is not None and mz[0] > 0:
            new_mz = np.exp(self._multiples(np.log1p(self.ppm * 1e-6), np.log(mz[0]), np.log(mz[-1])))
        else:
            raise InputError(f"An axis that starts at m/z {mz[0]:g} has no spacing in ppm. Crop it first.")
        return chain.then_changing(partial(resample, resampling_matrix(mz, new_mz)), new_mz)

    def _multiples(self, step: float, low: float, high: float) -> np.ndarray:
        """Counted from zero and not from `low`, so that slides with different ranges share their channels."""
        first, last = np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9)
        if not 2 <= (count := last - first + 1) <= _MOST_CHANNELS:
            raise InputError(f"{self} gives {count:,.0f} channels. Choose one that gives 2 to {_MOST_CHANNELS:,}.")
        return np.arange(first, last + 1) * step
