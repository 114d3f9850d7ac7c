"""Steps that change the m/z axis, or move the spectra along it."""

from functools import partial
from typing import Never, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from daskdeconv.cube.chain import Change
from daskdeconv.cube.ions import checked_positions
from daskdeconv.cube.mapping import Learned
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.errors import InputError
from daskdeconv.model.preprocessing.alignment import Aligner, find_references, seen_at
from daskdeconv.model.shapes import fwhm_at, render_peaks
from daskdeconv.numerics.axis import checked_axis
from daskdeconv.numerics.point_lists import PointLists
from daskdeconv.numerics.resampling import resample, resampling_matrix
from daskdeconv.pipeline.step import Step
from daskdeconv.settings import Knots, Positive, Settings

_MOST_CHANNELS = 10_000_000


def _take(channels: slice, spectra: np.ndarray) -> np.ndarray:
    return spectra[:, channels]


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

    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        first = 0 if self.low is None else int(np.searchsorted(mz, self.low, "left"))
        stop = len(mz) if self.high is None else int(np.searchsorted(mz, self.high, "right"))
        if stop - first < 2:
            raise InputError(f"{self} leaves under two channels of m/z {mz[0]:g} to {mz[-1]:g}. Choose another range.")
        return Change(
            partial(_take, slice(first, stop)), mz[first:stop], partial(PointLists.between, first=first, stop=stop)
        )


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

    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        if self.mz is not None:
            new_mz = checked_positions(np.sort(self.mz), mz)
        elif self.spacing is not None:
            new_mz = self._multiples(self.spacing, mz[0], mz[-1])
        elif self.ppm is not None and mz[0] > 0:
            new_mz = np.exp(self._multiples(np.log1p(self.ppm * 1e-6), np.log(mz[0]), np.log(mz[-1])))
        else:
            raise InputError(f"An axis that starts at m/z {mz[0]:g} has no spacing in ppm. Crop it first.")
        return Change(partial(resample, resampling_matrix(mz, new_mz)), new_mz)

    def _multiples(self, step: float, low: float, high: float) -> np.ndarray:
        """Counted from zero and not from `low`, so that slides with different ranges share their channels."""
        first, last = np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9)
        if not 2 <= (count := last - first + 1) <= _MOST_CHANNELS:
            raise InputError(f"{self} gives {count:,.0f} channels. Choose one that gives 2 to {_MOST_CHANNELS:,}.")
        return np.arange(first, last + 1) * step


class Align(Step):
    """Remove each pixel's mass drift, against the image's own strong peaks or against given masses.

    The drift may be a gain, a delay in flight time, an offset in m/z, or their sum. A pixel that shows too little of
    the reference peaks is left as it is.

    Parameters
    ----------
    mz
        The true m/z of isolated peaks, to recalibrate to. By default, strong peaks are held at their mean positions.
    max_shift
        The largest drift that is looked for, in peak widths.
    fwhm
        The peak width, as in `Settings`. Estimated by default.

    Examples
    --------
    >>> import xarray as xr
    >>> from daskdeconv import Pipeline, steps
    >>> mz = np.linspace(490, 510, 401)
    >>> drifted = 100 * np.exp2(-4 * ((mz - [[499.7], [500.4]]) / 0.5) ** 2)
    >>> cube = xr.DataArray(drifted + np.random.default_rng(0).normal(5, 0.1, (2, 401)), {"mz": mz}, ("x", "mz"))
    >>> Pipeline(steps.Align(mz=[500], fwhm=0.5))(cube).idxmax("mz").values
    array([500., 500.])
    """

    _keyword = "align"
    mz: tuple[float, ...] | None = Field(
        default=None, min_length=1, description="A list of the m/z of reference peaks."
    )
    max_shift: float = Field(
        default=3.0, gt=0, le=20, description="The largest drift in peak widths, above 0 and up to 20."
    )
    fwhm: Positive | tuple[Positive, Positive] | Knots | None = Field(
        default=None, description=Settings.model_fields["fwhm"].description
    )

    def __init__(
        self, mz: ArrayLike | None = None, *, max_shift: float = 3.0, fwhm: ArrayLike | None = None, **unknown: Never
    ) -> None:
        super().__init__(mz=mz, max_shift=max_shift, fwhm=fwhm, **unknown)

    def _learn(self, spectra: PreparedSpectra) -> Learned:
        mz, settings = spectra.mz, spectra.estimate(Settings(fwhm=self.fwhm))
        width = partial(fwhm_at, settings)
        if self.mz is None:
            references = find_references(spectra.sample(), mz, width, self.max_shift)
        else:
            apexes = np.sort(checked_positions(self.mz, mz))
            references = seen_at(render_peaks(settings, mz, apexes, np.ones(len(apexes))), mz, width, apexes)
        if not len(references):
            raise InputError("The spectra have no strong peak to align on. Check fwhm, or leave this step out.")
        if np.isnan(Aligner(mz, width, references, self.max_shift).measure(spectra.sample())).all():
            raise InputError(
                f"No sampled pixel clearly shows the reference peaks within {self.max_shift:g} peak widths. "
                "Check mz and max_shift, or leave this step out."
            )
        return {"settings": settings.model_dump(mode="json"), "references": references.tolist()}

    def _change(self, mz: np.ndarray, learned: Learned) -> Change:
        width = partial(fwhm_at, Settings(**learned["settings"]))
        aligner = Aligner(mz, width, np.array(learned["references"]), self.max_shift)
        return Change(aligner, mz, aligner.on_points)
