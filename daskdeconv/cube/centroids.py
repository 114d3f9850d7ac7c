"""The result for centroided spectra, whose peaks are taken as given."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskdeconv.cube.ions import FEATURE, HEIGHT, heights_output
from daskdeconv.cube.mapping import SUMMARISED, PixelMap
from daskdeconv.cube.outputs import DIAGNOSTICS, PEAK, TABLE, table_entries
from daskdeconv.model.centroids.features import feature_heights
from daskdeconv.model.centroids.tolerance import Tolerance, nearest
from daskdeconv.model.result import Status
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.point_lists import PointLists, Rows, as_point_lists
from daskdeconv.version import __version__

_CHANNELS_PER_TOLERANCE = 2
_CHANNEL_LIMITS = (16, 500_000)


def as_centroids(mz: np.ndarray, spectra: Rows) -> PointLists:
    """The peaks of centroided spectra, which may lie on the axis `mz`. A height of 0 or less is no peak."""
    points = as_point_lists(spectra)
    if points.channels is not None:
        points = replace(points, position=mz[points.position], channels=None)
    return points.only(~((points.value <= 0) & np.isfinite(points.value)))


def _binning_axis(tolerance: Tolerance, low: float, high: float) -> np.ndarray:
    first, last = tolerance.passed(np.array([low, high]))
    channels = int(np.clip(_CHANNELS_PER_TOLERANCE * (last - first), *_CHANNEL_LIMITS))
    axis = tolerance.mz_at(np.linspace(first, last, channels))
    axis[[0, -1]] = low, high
    return axis


def _as_given(mz: np.ndarray, table_length: int, centroids: PointLists) -> dict[str, Any]:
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
        SUMMARISED: replace(peaks, position=channel, channels=len(mz)),
    }


def _attrs(tolerance: Tolerance, low: float, high: float) -> dict[str, Any]:
    ends = np.array([low, high])
    return {"daskdeconv_version": __version__, "tolerance": np.column_stack([ends, tolerance.at(ends)]).tolist()}


def given_peaks_map(tolerance: Tolerance, low: float, high: float, most_peaks: int) -> PixelMap:
    """The table of centroids. Its axis serves only the summary, and the selection of an m/z range."""
    mz = _binning_axis(tolerance, low, high)
    axes: dict[str, Any] = {"mz": mz, PEAK: range(most_peaks)}
    attrs = _attrs(tolerance, low, high)
    return PixelMap(partial(_as_given, mz, most_peaks), DIAGNOSTICS | TABLE, axes, attrs, takes_points=True)


def _heights(features: np.ndarray, tolerance: Tolerance, centroids: PointLists) -> dict[str, np.ndarray]:
    return {HEIGHT: feature_heights(centroids, features, tolerance)}


def centroid_heights_map(features: np.ndarray, tolerance: Tolerance, low: float, high: float) -> PixelMap:
    function = partial(_heights, features, tolerance)
    attrs = _attrs(tolerance, low, high)
    return PixelMap(function, {HEIGHT: heights_output(features)}, {FEATURE: features}, attrs, takes_points=True)
