"""The ion images of centroided spectra, and what a run says of them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from daskdeconv.cube.block import Block
from daskdeconv.cube.ions import FEATURE, HEIGHT, checked_list
from daskdeconv.cube.mapping import SUMS, Findings, Group, Output, PixelMap
from daskdeconv.model.centroids.drift import DriftGauge
from daskdeconv.model.centroids.ions import NEAR, Ions, Windows, listed_windows, sum_in_windows, taken_features
from daskdeconv.model.centroids.tolerance import Tolerance
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.point_lists import PointLists, as_point_lists
from daskdeconv.numerics.sums import Sums

_NOTABLE_LOSS = 0.2  # of the signal
_NAMED = 5  # m/z values in a message


def corrected_centroids(block: Block) -> PointLists:
    """Those of the valid pixels, with the shifts and factors that the steps have found."""
    centroids = as_point_lists(block.spectra)
    centroids = centroids.without_rows(~centroids.is_finite)
    if block.factors is not None:
        centroids = centroids.with_values(centroids.value * block.factors[centroids.row])
    if block.shifts is not None:
        centroids = replace(centroids, position=centroids.position - block.shifts.at(centroids.row, centroids.position))
    return centroids


@dataclass(frozen=True, eq=False)
class CentroidImages:
    """The m/z of some images, and the centroids that each has."""

    mz: np.ndarray
    tolerance: np.ndarray
    windows: Windows
    ends: np.ndarray  # of the m/z range
    is_listed: bool
    is_found: np.ndarray  # as a feature
    is_outside: np.ndarray

    @classmethod
    def of(cls, ions: Ions, listed: np.ndarray | None, otherwise: Tolerance, ends: np.ndarray) -> Self:
        """Of all the `ions`, or of `listed` m/z. One that is none of the ions has the tolerance `otherwise`."""
        if listed is None:
            every = np.ones(len(ions.mz), bool)
            return cls(ions.mz, ions.tolerance, ions.windows, ends, False, every, ~every)
        mz = checked_list(listed)
        taken = taken_features(ions, mz)
        is_found = taken >= 0
        tolerance = otherwise.at(mz)
        tolerance[is_found] = ions.tolerance[taken[is_found]]
        # The range ends at the outermost centroid, which the true m/z of its ion may pass.
        is_outside = ~is_found & ((mz + tolerance < ends[0]) | (mz - tolerance > ends[1]))
        return cls(mz, tolerance, listed_windows(ions, mz, taken, tolerance), ends, True, is_found, is_outside)

    def pixel_map(self, gauge: DriftGauge | None, attrs: dict[str, Any]) -> PixelMap:
        """With a `gauge`, each pixel's drift is followed."""
        group = Group("ions", FEATURE, {"mz": self.mz, "tolerance": self.tolerance})
        drift_attrs = {"long_name": "how far the masses were off, at the middle of the axis", "units": "ppm"}
        outputs = {
            HEIGHT: Output("float32", FEATURE, attrs={"long_name": "peak height"}, group=group, compression="sparse"),
            "drift_ppm": Output("float32", None, attrs=drift_attrs, group=group, gives_way=True),
        }
        findings = partial(self._findings, gauge is not None)
        function = partial(self._of_block, gauge)
        return PixelMap(function, outputs, {FEATURE: self.mz}, attrs, takes_points=True, findings=findings)

    def _of_block(self, gauge: DriftGauge | None, block: Block) -> dict[str, Any]:
        centroids = corrected_centroids(block)
        middle = self.ends.mean(keepdims=True)
        drift = np.full(len(centroids), np.nan)
        if gauge:
            drifts = gauge.measure(centroids)
            centroids = drifts.removed_from(centroids)
            drift[drifts.is_shown] = 1e6 * drifts.at(middle)[drifts.is_shown, 0]
        if block.shifts is not None:
            given = 1e6 * block.shifts.at(np.arange(len(centroids)), middle) / middle
            drift = np.where(given != 0, given + np.nan_to_num(drift), drift)
        drift[~centroids.measured] = np.nan

        heights = sum_in_windows(centroids, self.windows, len(self.mz))
        shown = drift[~np.isnan(drift)]
        sums = {
            "pixels": centroids.measured.sum(),
            "signal": np.array([heights.data.sum(dtype=np.float64), centroids.value.sum(dtype=np.float64)]),
            "drift": np.array([len(shown), shown.sum(), shown @ shown]),
        }
        return {HEIGHT: self._entries(heights, centroids.measured), "drift_ppm": drift.astype(np.float32), SUMS: sums}

    def _entries(self, heights: csr_array, measured: np.ndarray) -> Entries:
        if self.is_outside.any():
            heights = heights + csr_array(measured[:, np.newaxis]) @ csr_array([np.where(self.is_outside, np.nan, 0)])
        rows = np.repeat(np.arange(len(measured)), np.diff(heights.indptr))
        return Entries(rows, heights.indices, heights.data, np.where(measured, 0, np.nan), len(self.mz))

    def _findings(self, follows_drift: bool, sums: Sums) -> Findings:
        in_images, whole = sums["signal"]
        share = min(float(in_images / whole), 1.0) if whole else 1.0
        said = f"The {'listed ions' if self.is_listed else 'features'} have {share:.1%} of the signal of all centroids."
        notes = [_drift_note(int(sums["pixels"]), *sums["drift"])] if follows_drift else []
        warnings = []
        if share < 1 - _NOTABLE_LOSS and not self.is_listed:
            warnings.append(f"{said} The rest is at m/z values that too few pixels share, and only in the peak table.")
        else:
            notes.insert(0, said)
        return Findings(tuple(notes), tuple(warnings), {"signal_share": share}, tuple(self._listing_warnings()))

    def _listing_warnings(self) -> list[str]:
        warnings = []
        if self.is_outside.any():
            warnings.append(
                f"No signal was recorded outside m/z {self.ends[0]:.6g} to {self.ends[1]:.6g}, so the images of some "
                f"listed m/z are NaN: {_some(self.mz[self.is_outside])}."
            )
        if len(missed := self.mz[~self.is_found & ~self.is_outside]):
            warnings.append(
                f"No signal but stray centroids is in the images of some listed m/z: {_some(missed)}. They have no "
                f"feature of their own within {1e6 * NEAR:g} ppm or its tolerance. If all are off, give a lock mass."
            )
        return warnings


def _some(mz: np.ndarray) -> str:
    named = ", ".join(f"{value:.10g}" for value in mz[:_NAMED])
    return named if len(mz) <= _NAMED else f"{named} and {len(mz) - _NAMED:,} more"


def _drift_note(pixels: int, shown: float, total: float, squares: float) -> str:
    if not shown:
        return "No pixel has enough of the common ions to show its drift."
    deviation = np.sqrt(max(squares / shown - (total / shown) ** 2, 0))
    note = f"The masses drift between pixels with a standard deviation of {deviation:.2f} ppm, which was followed."
    return note if shown == pixels else f"{note} {pixels - int(shown):,} of {pixels:,} pixels could not show theirs."
