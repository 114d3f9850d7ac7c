"""The model of centroided spectra, whose peaks are taken as given."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskdeconv.cube.block import Block
from daskdeconv.cube.ions import FEATURE, HEIGHT, checked_positions, heights_output
from daskdeconv.cube.mapping import SPECTRA, SUMS, Learned, PixelMap
from daskdeconv.cube.outputs import DIAGNOSTICS, PEAK, TABLE, TIC, table_entries
from daskdeconv.cube.points import point_reader
from daskdeconv.cube.stages import Model
from daskdeconv.model.centroids.features import Histogram, choose_features, feature_heights, histogram
from daskdeconv.model.centroids.tolerance import Tolerance, learn_tolerance, nearest
from daskdeconv.model.result import Status
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.point_lists import as_point_lists
from daskdeconv.numerics.sums import Sums
from daskdeconv.settings import Settings
from daskdeconv.version import __version__

_CHANNELS_PER_TOLERANCE = 2
_CHANNEL_LIMITS = (16, 500_000)


def _binning_axis(tolerance: Tolerance, low: float, high: float) -> np.ndarray:
    first, last = tolerance.passed(np.array([low, high]))
    channels = int(np.clip(_CHANNELS_PER_TOLERANCE * (last - first), *_CHANNEL_LIMITS))
    axis = tolerance.mz_at(np.linspace(first, last, channels))
    axis[[0, -1]] = low, high
    return axis


def _as_given(mz: np.ndarray, table_length: int, tolerance: Tolerance, block: Block) -> dict[str, Any]:
    centroids = as_point_lists(block.spectra)
    counted = histogram(centroids, tolerance, mz[0], mz[-1])
    pixels = len(centroids)
    status = np.where(centroids.measured, Status.SOLVED, Status.NOT_MEASURED).astype(np.uint8)
    status[~centroids.is_finite] = Status.INVALID
    peaks = centroids.without_rows(~centroids.is_finite)
    channel = nearest(mz, peaks.position)
    columns = {"mz": peaks.position, "height": peaks.value, "channel_mz": mz[channel]}
    return {
        **dict.fromkeys(DIAGNOSTICS, np.full(pixels, np.nan, np.float32)),
        **table_entries(peaks.row, columns, pixels, table_length),
        "status": status,
        "n_peaks": np.diff(peaks.starts).astype(np.int32),
        "baseline": Entries(channel[:0], channel[:0], peaks.value[:0], np.zeros(pixels), len(mz)),
        "tic": block.tic,
        SUMS: {"pixels": counted.pixels, "histogram": counted.sums},
        SPECTRA: replace(peaks, position=channel, channels=len(mz)),
    }


def _attrs(tolerance: Tolerance, low: float, high: float) -> dict[str, Any]:
    ends = np.array([low, high])
    return {"daskdeconv_version": __version__, "tolerance": np.column_stack([ends, tolerance.at(ends)]).tolist()}


def _heights(features: np.ndarray, tolerance: Tolerance, block: Block) -> dict[str, np.ndarray]:
    return {HEIGHT: feature_heights(as_point_lists(block.spectra), features, tolerance)}


class Centroids(Model):
    """The axis of the spectra is only the two ends of their m/z range."""

    def learn(self, settings: Settings) -> Learned:
        reader = point_reader(self.spectra.source)
        most = reader.most_points if reader else self.spectra.source.sizes["mz"]
        return {"tolerance": learn_tolerance(self.spectra.sample_points(), *self.spectra.mz), "most_peaks": most}

    def learn_survey(self, learned: Learned) -> Learned:
        return {}

    def peaks_map(self, learned: Learned, *, cubes: bool) -> PixelMap:
        """The table of centroids. Its axis serves only the summary, and the selection of an m/z range."""
        tolerance = Tolerance(*learned["tolerance"])
        mz = _binning_axis(tolerance, *self.spectra.mz)
        axes: dict[str, Any] = {"mz": mz, PEAK: range(learned["most_peaks"])}
        function = partial(_as_given, mz, learned["most_peaks"], tolerance)
        attrs = _attrs(tolerance, *self.spectra.mz)
        return PixelMap(function, DIAGNOSTICS | TABLE | TIC, axes, attrs, takes_points=True)

    def find_ions(self, learned: Learned, sums: Sums, *, follow_drift: bool) -> Learned:
        features = choose_features(Histogram(int(sums["pixels"]), sums["histogram"]))
        return {"mz": features, "fwhm": Tolerance(*learned["tolerance"]).at(features), "height": np.ones(len(features))}

    def ions_map(self, learned: Learned, ions: Learned, listed: np.ndarray | None, *, follow_drift: bool) -> PixelMap:
        tolerance = Tolerance(*learned["tolerance"])
        ends = self.spectra.mz
        # The range ends at the outermost centroid, which the true m/z of its ion may pass.
        features = ions["mz"] if listed is None else checked_positions(listed, ends + tolerance.at(ends) * [-1, 1])
        function = partial(_heights, features, tolerance)
        outputs = {HEIGHT: heights_output(features)}
        return PixelMap(function, outputs, {FEATURE: features}, _attrs(tolerance, *ends), takes_points=True)
