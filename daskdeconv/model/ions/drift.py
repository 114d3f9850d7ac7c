"""Each pixel's drift and swell, which the strong ions of the image show together.

A search over whole curves of drift finds where those anchors lie, to a third of a width. Then each anchor's own shift
and width are read, and a regression with the image's spread as its prior takes what they have in common.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array

from daskdeconv.model.ions.pixels import Pixels, interpolated
from daskdeconv.model.ions.windows import NODES_PER_WIDTH, channels_per_node, probe_for, windows_of
from daskdeconv.numerics.shifts import Shifts
from daskdeconv.settings import Shape

_FREEDOM = 4.0  # of Student's t, which is the law of a pixel's drift and of an anchor's error
_SEARCHED = 4.5  # in standard deviations of the drift
_ALWAYS_SEARCHED = 0.75  # in widths: added to that deviation, for pixels that are unlike all of the sample
WIDEST_SEARCH = 12  # in widths
_FURTHEST = WIDEST_SEARCH * NODES_PER_WIDTH
_LAGS = 450  # on each side, shared among the anchors. The fewer these are, the more each must be measured against.
_PRESENT = 0.6  # the chance that a pixel has an anchor
_AGREEMENT = 3.0  # the log of the odds that the anchors lie on a curve, and not anywhere.
_SHOWN = 0.25  # in widths: the largest standard error of a drift that counts as shown
_REACH = 5  # of the window in which an anchor is read, in nodes
_MOST_SWELL = 0.7  # in the log of the width
_PEAK_FILTER = np.array([-1, -1, -1, 2, 2, 2, -1, -1, -1]) / np.sqrt(18)


class Search(NamedTuple):
    coefficients: np.ndarray  # (curves of drift that are tried, basis)
    log_prior: np.ndarray
    votes: csr_array  # (curves, anchors x lags): 1 at the lag where the curve puts each anchor
    reach: int  # the largest lag, in nodes


@dataclass(frozen=True, eq=False)
class Reference:
    """The anchors as they appear in the average pixel, and how pixels differ. With none, no drift is followed."""

    mz: np.ndarray
    fwhm: np.ndarray
    has_vote: np.ndarray  # in the choice among curves of drift. The others only show that there is one.
    jitter: np.ndarray  # (2, anchors): the variance of each one's own shift in widths, and of its own log width
    knots: np.ndarray
    basis: np.ndarray  # (curves, knots): in m/z, and each about one width in size
    drift_spread: np.ndarray  # the covariance of the curves' coefficients
    swell_spread: np.ndarray  # (1, 1)

    @cached_property
    def design(self) -> np.ndarray:
        """The shift that each curve gives each anchor, in widths."""
        return interpolated(self.knots, self.basis, self.mz) / self.fwhm

    @cached_property
    def search(self) -> Search:
        spread = self.drift_spread.copy()
        spread[0, 0] += _ALWAYS_SEARCHED**2
        variances, directions = np.linalg.eigh(spread)
        steps = 1 / NODES_PER_WIDTH / np.abs(directions.T @ self.design).max(axis=1).clip(1e-3)
        counts = np.minimum(_SEARCHED * np.sqrt(variances) / steps, _FURTHEST).astype(int)
        counts[:-2] = 0
        least_reach = min(_LAGS // len(self.mz), _FURTHEST)
        counts[-1] = max(counts[-1], least_reach)
        grid = np.indices(2 * counts + 1).reshape(len(counts), -1).T - counts
        distances = ((grid * steps) ** 2 / variances).sum(axis=1)
        coefficients = (grid * steps) @ directions.T
        lags = np.rint(coefficients @ self.design * NODES_PER_WIDTH).astype(int)
        is_likely = (distances <= _SEARCHED**2) | ~grid[:, :-1].any(axis=1)
        tried = is_likely & (np.abs(lags).max(axis=1) <= _FURTHEST)
        lags = lags[tried]
        reach = max(np.abs(lags).max(), least_reach)
        columns = lags + reach + (2 * reach + 1) * np.arange(len(self.mz))
        entries = (
            np.ones(lags.size),
            columns.ravel(),
            np.arange(len(lags) + 1) * len(self.mz),
        )
        votes = csr_array(entries, (len(lags), (2 * reach + 1) * len(self.mz)))
        prior = (1 + 2 * distances[tried]) ** -2  # most pixels are much closer to the average than the search reaches
        return Search(coefficients[tried], np.log(prior / prior.sum()), votes, reach)


class Drift(NamedTuple):
    shifts: Shifts  # the whole mass error, with what was known before
    swell: np.ndarray  # each pixel's widths over the ions' own
    shown: np.ndarray  # whether its anchors showed its drift
    coefficients: np.ndarray  # (pixels, curves): of the drift that they showed
    variance: np.ndarray  # of its error at an ordinary anchor, in widths


class Readings(NamedTuple):
    """One quantity, as each anchor shows it in each pixel."""

    values: np.ndarray  # (pixels, anchors)
    variances: np.ndarray  # from the noise alone. It is infinite where the anchor is absent.


class Estimate(NamedTuple):
    coefficients: np.ndarray  # (pixels, curves)
    covariance: np.ndarray  # (pixels, curves, curves)
    weights: np.ndarray  # (pixels, anchors)
    trust: np.ndarray  # (pixels,): the weight of the prior


def _combined(coefficients: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """As a product of matrices, but with a rounding that does not depend on the number of pixels."""
    return np.sum([np.outer(column, curve) for column, curve in zip(coefficients.T, curves, strict=True)], axis=0)


def _log_odds(search: Search, evidence: np.ndarray) -> np.ndarray:
    """Of each curve in each pixel, from that of each anchor at each lag."""
    return (search.votes @ evidence.reshape(len(evidence), -1).T).T + search.log_prior


def search_drift(pixels: Pixels, reference: Reference) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the curve on which the anchors agree, and whether they do. If not, they are zero."""
    search = reference.search
    centres = reference.mz + interpolated(pixels.known.knots, pixels.known.offsets, reference.mz)
    windows = windows_of(pixels, centres, reference.fwhm, search.reach + len(_PEAK_FILTER) // 2)
    noise = pixels.noise_at(reference.mz) / np.sqrt(channels_per_node(pixels.mz, reference.mz, reference.fwhm))
    responses = correlate1d(windows, _PEAK_FILTER)[..., len(_PEAK_FILTER) // 2 : -(len(_PEAK_FILTER) // 2)]
    squares = np.maximum(responses / noise[..., np.newaxis], 0) ** 2
    # The odds of a peak grow slowly in the end, or the tallest neighbour would capture each anchor.
    odds = 1 + squares**2 / (8 + squares / 3)
    # An anchor's odds are measured against all its lags, so chance gains nothing.
    evidence = np.log(1 - _PRESENT + odds * (_PRESENT / odds.mean(axis=2, keepdims=True)))
    votes = _log_odds(search, evidence)
    best = _log_odds(search, evidence * reference.has_vote[:, np.newaxis]).argmax(axis=1)
    agreed = np.exp(np.minimum(votes, _AGREEMENT + 1)).sum(axis=1) > np.exp(_AGREEMENT)
    return search.coefficients[best] * agreed[:, np.newaxis], agreed


def read_anchors(
    pixels: Pixels, reference: Reference, coefficients: np.ndarray, log_swell: np.ndarray
) -> tuple[Readings, Readings]:
    """Each anchor's shift in widths and the log of its swell, read near where they are expected."""
    settings = pixels.settings
    probe = probe_for(settings.shape or Shape(), _REACH, 0 if settings.zero_baseline else 1)
    shifts = _combined(coefficients, reference.design)
    centres = reference.mz + interpolated(pixels.known.knots, pixels.known.offsets, reference.mz)
    centres += shifts * reference.fwhm
    swell = np.exp(log_swell)
    windows = windows_of(pixels, centres, reference.fwhm * swell, _REACH)
    height, *moments = probe.read(windows) / pixels.noise_at(reference.mz)
    channels = channels_per_node(pixels.mz, reference.mz, reference.fwhm) * swell
    is_inside = np.minimum(centres - pixels.mz[0], pixels.mz[-1] - centres) > reference.fwhm
    present = is_inside & (height * np.sqrt(channels / probe.floor_gain[0]) > 1)
    height = np.where(present, height, 1)
    shot = (settings.shot_noise or 0) * height
    readings = []
    for k, (expected, unit) in enumerate([(shifts, swell), (log_swell, 1)], 1):
        variances = (probe.floor_gain[k] + probe.shot_gain[k] * shot) / (channels * height**2)
        values = expected + unit * np.clip(moments[k - 1] / height, -1, 1) * present
        readings.append(Readings(values, np.where(present, variances, np.inf)))
    return readings[0], readings[1]


def regress(readings: Readings, jitter: np.ndarray, design: np.ndarray, spread: np.ndarray) -> Estimate:
    """What the anchors have in common. One that disagrees loses weight, and so does the prior of an unusual pixel."""
    precision = np.linalg.inv(spread)
    products = design[:, np.newaxis] * design
    weights = plain = 1 / (readings.variances + jitter)
    trust = np.full(len(weights), 0.1)
    for _ in range(3):
        information = np.einsum("pa,kla->pkl", weights, products)
        covariance = np.linalg.inv(information + trust[:, np.newaxis, np.newaxis] * precision)
        coefficients = np.einsum("pkl,pl->pk", covariance, np.einsum("pa,ka->pk", weights * readings.values, design))
        misses = readings.values - _combined(coefficients, design)
        weights = plain * (_FREEDOM + 1) / (_FREEDOM + plain * misses**2)
        squares = covariance + coefficients[:, np.newaxis] * coefficients[..., np.newaxis]
        trust = (_FREEDOM + len(design)) / (_FREEDOM + (squares * precision).sum(axis=(1, 2)))
    return Estimate(coefficients, covariance, weights, trust)


def refine(
    pixels: Pixels, reference: Reference, coefficients: np.ndarray, turns: int
) -> tuple[Estimate, Estimate, tuple[Readings, Readings]]:
    """The drift and the log of the swell, from a start within a third of a width, and the readings that gave them."""
    log_swell = np.zeros((len(pixels), 1))
    for _ in range(turns):
        readings = read_anchors(pixels, reference, coefficients, log_swell)
        drift = regress(readings[0], reference.jitter[0], reference.design, reference.drift_spread)
        swell = regress(readings[1], reference.jitter[1], np.ones((1, len(reference.mz))), reference.swell_spread)
        coefficients = drift.coefficients
        log_swell = swell.coefficients.clip(-_MOST_SWELL, _MOST_SWELL)
    return drift, swell._replace(coefficients=log_swell), readings


def without_drift(pixels: Pixels) -> Drift:
    return Drift(
        pixels.known,
        np.ones(len(pixels)),
        np.zeros(len(pixels), bool),
        np.zeros((len(pixels), 0)),
        np.zeros(len(pixels)),
    )


def measure_drift(pixels: Pixels, reference: Reference, turns: int = 2) -> Drift:
    """Of each pixel on its own. One that cannot show its drift has little. A second turn matters only to the swell."""
    if not len(reference.mz) or not len(pixels):
        return without_drift(pixels)
    start, agreed = search_drift(pixels, reference)
    drift, swell, _ = refine(pixels, reference, start, turns)
    knots = np.union1d(reference.knots, pixels.known.knots)
    offsets = _combined(drift.coefficients, interpolated(reference.knots, reference.basis, knots))
    offsets += interpolated(pixels.known.knots, pixels.known.offsets, knots)
    shown = agreed & (drift.weights.sum(axis=1) > _SHOWN**-2)
    variance = (drift.covariance * (reference.design @ reference.design.T)).sum(axis=(1, 2)) / len(reference.mz)
    return Drift(Shifts(knots, offsets), np.exp(swell.coefficients[:, 0]), shown, drift.coefficients, variance)
