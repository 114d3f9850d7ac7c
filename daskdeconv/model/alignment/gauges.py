"""What profiles and centroids each show of their masses: a drift against their image's own ions, and their peaks."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from daskdeconv.model.centroids.drift import DriftGauge
from daskdeconv.model.centroids.learning import learn_centroids
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.ions.drift import Reference, measure_drift
from daskdeconv.model.ions.pixels import in_batches, interpolated, pixels_of
from daskdeconv.model.ions.reference import learn_reference
from daskdeconv.numerics.point_lists import PointLists, Rows, are_measured, as_point_lists
from daskdeconv.settings import Settings

_ALWAYS_SEARCHED = 3.0  # in widths
_SEARCHED = 4.0  # in standard deviations of the drift


@dataclass(frozen=True, eq=False)
class ProfileGauge:
    mz: np.ndarray
    settings: Settings
    reference: Reference

    @classmethod
    def learn(cls, sample: Rows, mz: np.ndarray, settings: Settings, max_shift: float) -> Self:
        # No wider than needed, since the spread is also what keeps a faint pixel from jumping.
        least_spread = np.sqrt(max(max_shift**2 - _ALWAYS_SEARCHED**2, 0)) / _SEARCHED
        return cls(mz, settings, learn_reference(pixels_of(sample, mz, settings), least_spread))

    @classmethod
    def of(cls, learned: dict[str, Any], mz: np.ndarray) -> Self:
        return cls(mz, Settings(**learned["settings"]), Reference(**learned["reference"]))

    def as_learned(self) -> dict[str, Any]:
        return {"settings": self.settings.model_dump(mode="json"), "reference": asdict(self.reference)}

    @property
    def anchors(self) -> np.ndarray:
        return self.reference.mz

    def drift(self, spectra: Rows, knots: np.ndarray) -> np.ndarray:
        """As (pixels, knots), in m/z. It is NaN for a pixel that does not show its own."""
        offsets = np.full((len(spectra), len(knots)), np.nan)
        for pixels in in_batches(spectra, self.mz, self.settings, None):
            drift = measure_drift(pixels, self.reference)
            offsets[pixels.rows[drift.shown]] = interpolated(drift.shifts.knots, drift.shifts.offsets, knots)[
                drift.shown
            ]
        return offsets

    def peaks(self, spectra: Rows) -> PointLists:
        peaks = fit_spectra(spectra, self.mz, self.settings).peaks
        starts = np.searchsorted(peaks.pixel, np.arange(len(spectra) + 1))
        return PointLists(starts, peaks.mz, peaks.height, are_measured(spectra), None)


@dataclass(frozen=True, eq=False)
class CentroidGauge:
    gauge: DriftGauge

    @classmethod
    def learn(cls, sample: PointLists, ends: np.ndarray, reach: float) -> Self:
        """It looks at least as far as `reach`, which is a share of the m/z."""
        gauge = learn_centroids(sample[sample.is_finite], *ends).drift
        reach = max(gauge.reach, reach)
        # A few ions cannot tell drift from scatter, and the gauge would then follow none.
        return cls(replace(gauge, spreads=np.r_[reach, gauge.spreads[1:]], reach=reach))

    @classmethod
    def of(cls, learned: dict[str, Any], mz: np.ndarray) -> Self:
        return cls(DriftGauge(**learned))

    def as_learned(self) -> dict[str, Any]:
        return asdict(self.gauge)

    @property
    def anchors(self) -> np.ndarray:
        return self.gauge.references

    def drift(self, spectra: Rows, knots: np.ndarray) -> np.ndarray:
        drifts = self.gauge.measure(self.peaks(spectra))
        return np.where(drifts.is_shown[:, np.newaxis], drifts.at(knots) * knots, np.nan)

    def peaks(self, spectra: Rows) -> PointLists:
        centroids = as_point_lists(spectra)
        return centroids.without_rows(~centroids.is_finite)


Gauge = ProfileGauge | CentroidGauge
