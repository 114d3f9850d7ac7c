"""The step that finds each pixel's mass error."""

from dataclasses import asdict, replace
from functools import partial
from typing import Never

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from daskdeconv.cube.block import Block
from daskdeconv.cube.chain import Chain
from daskdeconv.cube.ions import checked_positions
from daskdeconv.cube.mapping import Findings, Learned
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.errors import InputError
from daskdeconv.model.alignment.aligner import Aligner, knots_along
from daskdeconv.model.alignment.gauges import CentroidGauge, Gauge, ProfileGauge
from daskdeconv.model.alignment.lock_masses import Calibration, LockMasses
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import as_point_lists
from daskdeconv.numerics.sums import Sums
from daskdeconv.pipeline.step import Step
from daskdeconv.settings import Knots, Positive, Settings


class Align(Step):
    """Remove each pixel's mass drift against the image's own strong ions, and the image's error against lock masses.

    The drift may be a gain, a delay in flight time, an offset in m/z, or their sum. A pixel needs no lock mass of its
    own. One that shows neither that nor two shared ions gets only the image's error removed, and is counted.

    Parameters
    ----------
    mz
        The true m/z of lock masses. By default, the ions are held at their mean positions.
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
        chain = spectra.chain
        knots = knots_along(chain.mz)
        block = spectra.sample()
        sample = chain.moved(block.spectra, block.shifts)
        gauge: Gauge
        if chain.is_centroided:
            fwhm = spectra.widths(knots) if self.fwhm is None else self._given_widths(knots)
            gauge = CentroidGauge.learn(as_point_lists(sample), chain.mz, self.max_shift * np.median(fwhm / knots))
        else:
            gauge = ProfileGauge.learn(sample, chain.mz, spectra.estimate(Settings(fwhm=self.fwhm)), self.max_shift)
            fwhm = fwhm_at(gauge.settings, knots)
        aligner = Aligner.learn(sample, gauge, LockMasses(self._masses(chain.mz, fwhm), knots, fwhm, self.max_shift))
        self._check(aligner, aligner.measure(sample)[1])
        return {
            "gauge": gauge.as_learned(),
            "locks": asdict(aligner.locks),
            "calibration": aligner.calibration._asdict(),
        }

    def _masses(self, mz: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
        if self.mz is None:
            return np.empty(0)
        # The true m/z of the outermost ion may lie a little beyond the range.
        ends = mz[[0, -1]] + self.max_shift * fwhm[[0, -1]] * [-1, 1]
        is_in_reach = ends[0] <= min(self.mz) and max(self.mz) <= ends[1]
        return np.sort(checked_positions(self.mz, ends if is_in_reach else mz))

    def _given_widths(self, knots: np.ndarray) -> np.ndarray:
        given = np.asarray(self.fwhm)
        return np.interp(knots, *(given.T if given.ndim == 2 else (knots[[0, -1]], np.broadcast_to(given, 2))))

    def _check(self, aligner: Aligner, is_unknown: np.ndarray) -> None:
        if self.mz is None and is_unknown.all():
            raise InputError("The spectra have no strong peak to align on. Check fwhm, or leave this step out.")
        if self.mz is not None and np.isnan(aligner.calibration.found).all():
            width = np.interp(self.mz[0], aligner.locks.knots, aligner.locks.fwhm)
            raise InputError(
                f"No sampled pixel clearly shows the reference peaks within {self.max_shift:g} peak widths, of "
                f"{width:.2g} each. Check mz and max_shift, give another fwhm, or leave this step out."
            )

    def _added_to(self, chain: Chain, learned: Learned) -> Chain:
        gauge = (CentroidGauge if chain.is_centroided else ProfileGauge).of(learned["gauge"], chain.mz)
        aligner = Aligner(gauge, LockMasses(**learned["locks"]), Calibration(**learned["calibration"]))
        report = partial(self._report, chain.tally, aligner)
        knots = aligner.locks.knots
        errors = aligner.calibration.errors
        reach = (self.max_shift + 1) * aligner.locks.fwhm
        if isinstance(gauge, CentroidGauge):
            ends = chain.mz + (np.abs(errors) + reach)[[0, -1]] * [-1, 1]
            return chain.then(partial(_with_shifts, chain, aligner, 0), report, mz=ends, counts_mz=ends)
        # The error of the whole image goes into the axis of the counts, so no ion is moved off that axis.
        middle = chain.mz[[0, -1]].mean()
        ppm = 1e6 * np.interp(middle, knots, errors) / (middle or np.inf)
        channels = np.searchsorted(chain.mz, knots + reach) - np.searchsorted(chain.mz, knots - reach)
        return chain.then(
            partial(_with_shifts, chain, aligner, errors),
            report,
            counts_mz=chain.counts_mz - np.interp(chain.counts_mz, knots, errors),
            recalibrated_ppm=chain.recalibrated_ppm + ppm,
            calibrated_shape=chain.calibrated_shape if self.mz is None else gauge.settings.shape,
            shift_channels=chain.shift_channels + int(channels.max()),
        )

    def _report(self, tally: str, aligner: Aligner, sums: Sums) -> Findings:
        notes, warnings = ([], []) if self.mz is None else _about_lock_masses(aligner)
        unknown, pixels = sums[tally]
        if unknown:
            outcome = "stay as they are" if self.mz is None else "get only the correction of the whole image"
            warnings.append(
                f"Align found too few reference peaks in {unknown:,} of {pixels:,} pixels, which {outcome}."
            )
        return Findings(tuple(notes), tuple(warnings))


def _with_shifts(chain: Chain, aligner: Aligner, in_axis: np.ndarray | float, block: Block) -> Block:
    shifts, is_unknown = aligner.measure(chain.moved(block.spectra, block.shifts))
    shifts = replace(shifts, offsets=shifts.offsets - in_axis)
    shifts = shifts if block.shifts is None else block.shifts + shifts
    return replace(block.counting(chain.tally, is_unknown), shifts=shifts)


def _about_lock_masses(aligner: Aligner) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    pairs = list(zip(aligner.locks.mz, aligner.calibration.found, strict=True))
    errors = [f"{true:.10g} at {1e6 * (found / true - 1):+.1f} ppm" for true, found in pairs if not np.isnan(found)]
    warnings = [
        f"Align found no peak that agrees with the others at the lock mass {true:.10g}, so it is not used."
        for true, found in pairs
        if np.isnan(found)
    ]
    warnings += [
        f"Align found an ion at m/z {rival:.7g} that might as well be a lock mass. Give one more, or a lower max_shift."
        for rival in aligner.calibration.rivals
    ]
    return [f"Align found the lock {'masses' if len(errors) > 1 else 'mass'} {', '.join(errors)}."], warnings
