"""The model of centroided spectra, whose peaks are taken as given."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskdeconv.cube.block import Block
from daskdeconv.cube.centroid_images import CentroidImages, corrected_centroids
from daskdeconv.cube.mapping import SPECTRA, SUMS, Learned, PixelMap
from daskdeconv.cube.outputs import DIAGNOSTICS, PEAK, TABLE, TIC, table_entries
from daskdeconv.cube.points import point_reader
from daskdeconv.cube.stages import Model
from daskdeconv.model.centroids.choosing import Scatter, choose_ions
from daskdeconv.model.centroids.drift import DriftGauge
from daskdeconv.model.centroids.histogram import Bins
from daskdeconv.model.centroids.ions import Ions
from daskdeconv.model.centroids.learning import CentroidHabits, learn_centroids
from daskdeconv.model.centroids.lobes import without_lobes
from daskdeconv.model.centroids.tolerance import Tolerance
from daskdeconv.model.result import Status
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.point_lists import PointLists, as_point_lists
from daskdeconv.numerics.sums import Sums
from daskdeconv.settings import Settings
from daskdeconv.version import __version__

_CHANNELS_PER_TOLERANCE = 2
_CHANNEL_LIMITS = (16, 500_000)
_SAMPLE_PIXELS = 128


def _binning_axis(tolerance: Tolerance, low: float, high: float) -> np.ndarray:
    first, last = tolerance.passed(np.array([low, high]))
    channels = int(np.clip(_CHANNELS_PER_TOLERANCE * (last - first), *_CHANNEL_LIMITS))
    axis = tolerance.mz_at(np.linspace(first, last, channels))
    axis[[0, -1]] = low, high
    return axis


def _nearest_channels(mz: np.ndarray, axis: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """On a `_binning_axis`, where they need no search."""
    first, last = tolerance.passed(axis[[0, -1]])
    places = (tolerance.passed(mz) - first) * ((len(axis) - 1) / (last - first))
    return np.rint(places.clip(0, len(axis) - 1)).astype(np.int32)


def _survey(bins: Bins, gauge: DriftGauge, block: Block) -> Sums:
    """What the ions are found from."""
    centroids = corrected_centroids(block)
    drifts = gauge.measure(centroids)
    return {
        "pixels": centroids.measured.sum(),
        "histogram": bins.histogram(drifts.removed_from(centroids)),
        "drift_products": drifts.coefficients.T @ drifts.coefficients,
    }


def _as_given(mz: np.ndarray, table_length: int, bins: Bins, gauge: DriftGauge, block: Block) -> dict[str, Any]:
    centroids = as_point_lists(block.spectra)
    pixels = len(centroids)
    status = np.where(centroids.measured, Status.SOLVED, Status.NOT_MEASURED).astype(np.uint8)
    status[~centroids.is_finite] = Status.INVALID
    peaks = centroids.without_rows(~centroids.is_finite)
    channel = _nearest_channels(peaks.position, mz, bins.tolerance)
    columns = {"mz": peaks.position, "height": peaks.value, "channel_mz": mz[channel]}
    return {
        **dict.fromkeys(DIAGNOSTICS, np.full(pixels, np.nan, np.float32)),
        **table_entries(peaks.row, columns, pixels, table_length),
        "status": status,
        "n_peaks": np.diff(peaks.starts).astype(np.int32),
        "baseline": Entries(channel[:0], channel[:0], peaks.value[:0], np.zeros(pixels), len(mz)),
        "tic": block.tic,
        SUMS: _survey(bins, gauge, block),
        SPECTRA: replace(peaks, position=channel, channels=len(mz)),
    }


def _habits(learned: Learned) -> CentroidHabits:
    return CentroidHabits(Scatter(*(Tolerance(*law) for law in learned["scatter"])), DriftGauge(**learned["drift"]))


class Centroids(Model):
    """The axis of the spectra is only the two ends of their m/z range."""

    def learn(self, settings: Settings, *, is_stored: bool) -> Learned:
        source = self.spectra.source
        reader = point_reader(source)
        sample, as_measured = self._sample()
        has_mobility = "ion_mobility" in source.attrs
        scatter, gauge = learn_centroids(sample, *self.spectra.mz, as_measured=as_measured, has_mobility=has_mobility)
        most_peaks = reader.most_points if reader else source.sizes["mz"]
        return {"scatter": scatter, "drift": vars(gauge), "most_peaks": most_peaks}

    def learn_survey(self, learned: Learned) -> Learned:
        return {}

    def peaks_map(self, learned: Learned, *, cubes: bool) -> PixelMap:
        """The table of centroids. Its axis serves only the summary, and the selection of an m/z range."""
        scatter, gauge = _habits(learned)
        mz = _binning_axis(scatter.strong, *self.spectra.mz)
        axes: dict[str, Any] = {"mz": mz, PEAK: range(learned["most_peaks"])}
        function = partial(_as_given, mz, learned["most_peaks"], Bins(scatter.strong, *self.spectra.mz), gauge)
        return PixelMap(function, DIAGNOSTICS | TABLE | TIC, axes, self._attrs(scatter), takes_points=True)

    def find_ions(self, learned: Learned, sums: Sums, *, follow_drift: bool) -> Learned:
        """Centroids have no width, so under ``fwhm`` is each ion's tolerance."""
        scatter, gauge = _habits(learned)
        bins = Bins(scatter.strong, *self.spectra.mz)
        pixels = max(int(sums["pixels"]), 1)
        ions = choose_ions(bins.filled(sums["histogram"]), bins, scatter, pixels)
        sample, _ = self._sample()
        ions = without_lobes(ions, gauge.measure(sample).removed_from(sample))
        if not follow_drift:
            ions = ions.widened(gauge.deviations_at(ions.mz, sums["drift_products"] / pixels))
        mz, tolerance, height, start, stop = ions
        return {"mz": mz, "fwhm": tolerance, "height": height, "start": start, "stop": stop}

    def ions_map(self, learned: Learned, ions: Learned, listed: np.ndarray | None, *, follow_drift: bool) -> PixelMap:
        scatter, gauge = _habits(learned)
        found = Ions(*(ions[name] for name in ("mz", "fwhm", "height", "start", "stop")))
        images = CentroidImages.of(found, listed, scatter.faint, self.spectra.mz)
        return images.pixel_map(gauge if follow_drift else None, self._attrs(scatter))

    def _sample(self) -> tuple[PointLists, PointLists]:
        """Some valid pixels, with and without what the steps have found of them."""
        block = self.spectra.sample_block(_SAMPLE_PIXELS, as_points=True)
        sample = corrected_centroids(block)
        rows = np.flatnonzero(sample.measured)
        return sample[rows], as_point_lists(block.spectra)[rows]

    def _attrs(self, scatter: Scatter) -> dict[str, Any]:
        ends = self.spectra.mz
        tolerance = np.column_stack([ends, scatter.strong.at(ends)])
        return {"daskdeconv_version": __version__, "tolerance": tolerance.tolist()}
