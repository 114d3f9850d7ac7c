"""What a sample of centroided spectra shows: how the pixels drift, and how far an ion scatters apart from that."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.centroids.choosing import Scatter, choose_ions
from daskdeconv.model.centroids.drift import DriftGauge
from daskdeconv.model.centroids.histogram import Bins
from daskdeconv.model.centroids.tolerance import (
    DEVIATIONS,
    NONE,
    Tolerance,
    between_channels,
    channel_step,
    fainter_half,
    resolving_distance,
    scatter_of,
    strongest,
    widest,
)
from daskdeconv.numerics.point_lists import PointLists

_REFERENCES = 120
_LEAST_SHARE = 0.1  # of the pixels, that have a reference among their strong peaks
_LEAST_REACH = 60e-6
_ROUNDS = 2
_TALLEST = 40  # peaks to a spectrum, on average, that show the least scatter
_CROWDED = 0.05  # the share of the peaks that may have a neighbour within the tolerance
# The mobility bins of one ion are picked a few ppm apart. No instrument that has them resolves so little.
_MOBILITY = Tolerance(10e-6, 1.0)
_UNHEARD_OF = 0.5e-6  # a resolving distance that gives mobility bins away, where the file does not name them
_WIDEST_WITH_MOBILITY = Tolerance(60e-6, 1.0)


class CentroidHabits(NamedTuple):
    scatter: Scatter
    drift: DriftGauge


def _scatter(sample: PointLists, least: Tolerance, resolved: Tolerance, low: float, high: float) -> Scatter:
    def within_resolution(law: Tolerance) -> Tolerance:
        """A tolerance must not join what the instrument tells apart."""
        ends = np.array([low, high])
        return Tolerance.through(ends, np.minimum(law.at(ends), resolved.at(ends)))

    peaks = strongest(sample)
    usual = within_resolution(scatter_of(peaks, peaks))
    tallest = peaks.only(peaks.value >= np.sort(peaks.value)[-_TALLEST * len(peaks) :][:1])
    strong = widest(low, high, within_resolution(scatter_of(tallest, peaks, usual.power)), least)
    faint = widest(low, high, within_resolution(scatter_of(fainter_half(sample), sample)), usual, strong)
    return Scatter(strong, faint, widest(low, high, resolved._replace(scale=1.5 * resolved.scale), faint))


def _resolved(sample: PointLists) -> Tolerance:
    """The distance from which the instrument picks two peaks in one spectrum, by the law that fits it most tightly."""
    laws = [Tolerance(resolving_distance(sample, power, _CROWDED), power) for power in (1.0, 0.0, 0.5, 1.5, 2.0)]
    return max(laws, key=lambda law: np.log(law.at(sample.position)).sum())


def _common_ions(peaks: PointLists, tolerance: Tolerance, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The m/z of the ions that most often are among the strong `peaks`, and their scatter as a share of it."""
    bins = Bins(tolerance, low, high)
    scatter = Scatter(tolerance, tolerance, tolerance._replace(scale=4 * tolerance.scale))
    ions = choose_ions(bins.filled(bins.histogram(peaks)), bins, scatter, len(peaks))
    counts = np.bincount(ions.windows.find(peaks.position)[1], minlength=len(ions.mz))
    # The ions that only some pixels have, such as the matrix beside a section, are taken if they are tall there.
    tallest = np.argsort(-ions.mean_height / np.sqrt(np.maximum(counts, 1)), kind="stable")
    chosen = np.sort(tallest[counts[tallest] >= _LEAST_SHARE * len(peaks)][:_REFERENCES])
    return ions.mz[chosen], ions.tolerance[chosen] / (DEVIATIONS * ions.mz[chosen])


def _learn_drift(sample: PointLists, least: Tolerance, low: float, high: float) -> DriftGauge:
    """Begins with the peaks of one pixel, since the drift blurs those of all. Each round makes them sharper."""
    peaks = strongest(sample)
    tolerance = widest(low, high, scatter_of(peaks, peaks), least)
    totals = peaks.totals(peaks.value)
    first = strongest(peaks[np.argsort(totals)[[3 * len(totals) // 4]]], _REFERENCES).position
    deviations = tolerance.at(first) / (DEVIATIONS * first)
    reach = max(_LEAST_REACH, 12 * float(np.median(deviations))) if len(first) else _LEAST_REACH
    gauge = DriftGauge.of(first, deviations, np.zeros(1), reach).tuned_to(peaks)
    for _ in range(_ROUNDS):
        still = gauge.measure(peaks).removed_from(peaks)
        tolerance = widest(low, high, scatter_of(still, still), least)
        gauge = DriftGauge.of(*_common_ions(still, tolerance, low, high), gauge.spreads, reach).tuned_to(peaks)
    return gauge


def learn_centroids(
    sample: PointLists,
    low: float,
    high: float,
    *,
    as_measured: PointLists | None = None,
    has_mobility: bool = False,
) -> CentroidHabits:
    """From measured spectra with finite heights. If their masses have been corrected, give them `as_measured` too."""
    has_mobility = has_mobility or resolving_distance(sample, share=_CROWDED) < _UNHEARD_OF
    step = channel_step(sample if as_measured is None else as_measured)
    least = widest(low, high, between_channels(step), _MOBILITY if has_mobility else NONE)
    gauge = DriftGauge.of(np.empty(0), np.empty(0), np.zeros(1), _LEAST_REACH)
    if len(sample.position):
        gauge = _learn_drift(sample, least, low, high)
    resolved = _WIDEST_WITH_MOBILITY if has_mobility else _resolved(sample)
    still = gauge.measure(sample).removed_from(sample)
    return CentroidHabits(_scatter(still, least, resolved, low, high), gauge)
