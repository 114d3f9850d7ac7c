"""The anchors that show a pixel's drift, and how much pixels drift, learned from a sample.

The mean of drifting spectra is smeared, so the first anchors are the peaks of one rich spectrum. The others are
aligned to those, and their mean gives better ones.
"""

from dataclasses import replace

import numpy as np

from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.ions.drift import (
    WIDEST_SEARCH,
    Estimate,
    Readings,
    Reference,
    measure_drift,
    refine,
    regress,
    search_drift,
)
from daskdeconv.model.ions.pixels import Pixels, Spectrum
from daskdeconv.model.ions.survey import aligned_sum, for_search
from daskdeconv.model.result import PeakList
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Settings

_ANCHORS = 48
_STRETCHES = 8  # of the axis, among which the anchors are spread
_APART = 2.0  # in widths
_TALLEST_RIVAL = 2.0  # over the height of an anchor
_KNOTS = 17
_ANCHORS_NEEDED = (2, 3, 8)  # for each curve of the basis
_FIRST_SPREAD = np.array([2.0, 0.5, 0.1])  # of their coefficients, in widths
_FIRST_JITTER = 0.05
_LEAST_JITTER = 0.005
_FIRST_SWELL = 0.15
_FEWEST_PIXELS = 2
_TRIED_PIXELS = 4
_TURNS = 6


def _basis(mz: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Errors of gain, of delay and of offset, which grow as m/z, as its root, and not at all."""
    origin = min(mz[0], 0)
    roots = np.linspace(np.sqrt(mz[0] - origin), np.sqrt(mz[-1] - origin), _KNOTS)
    knots = roots**2 + origin
    fwhm = fwhm_at(settings, knots)
    curves = np.linalg.qr(np.transpose([roots**2, roots, np.ones(_KNOTS)] / fwhm))[0].T
    return knots, curves * np.sqrt(_KNOTS) * fwhm


def _anchors_among(peaks: PeakList, mz: np.ndarray, settings: Settings) -> np.ndarray:
    """Strong peaks of the usual width that top their surroundings, from all parts of the axis."""
    usual = fwhm_at(settings, peaks.mz)
    first = np.searchsorted(peaks.mz, peaks.mz - _APART * usual)
    stop = np.searchsorted(peaks.mz, peaks.mz + _APART * usual, "right")
    tallest = np.maximum.reduceat(np.r_[peaks.height, 0], np.c_[first, stop].ravel())[::2]
    is_inside = np.minimum(peaks.mz - mz[0], mz[-1] - peaks.mz) > _APART * usual
    able = np.flatnonzero((peaks.height >= tallest) & (peaks.fwhm < 2 * usual) & is_inside)
    stretch = ((peaks.mz[able] - mz[0]) / (mz[-1] - mz[0]) * _STRETCHES).astype(int)
    order = np.lexsort((-peaks.snr[able], stretch))
    rank = np.arange(len(able)) - np.searchsorted(stretch[order], stretch[order])
    merit = peaks.snr[able[order]] / np.sqrt(1 + rank)
    return np.sort(able[order[np.argsort(-merit, kind="stable")[:_ANCHORS]]])


def _first_guess(peaks: PeakList, mz: np.ndarray, settings: Settings) -> Reference:
    chosen = _anchors_among(peaks, mz, settings) if len(peaks.mz) else np.empty(0, int)
    curves = int(np.searchsorted(_ANCHORS_NEEDED, len(chosen), "right"))
    anchors = peaks.only(chosen if curves else chosen[:0])
    knots, basis = _basis(mz, settings)
    fwhm = fwhm_at(settings, anchors.mz)
    # An anchor that a neighbour pulls at must not count at first, or a bend of the drift would follow it.
    distances = np.abs(peaks.mz - anchors.mz[:, np.newaxis]) / fwhm[:, np.newaxis]
    pulls = (distances * (distances < _APART) / (1 + distances**4)) @ peaks.height / anchors.height
    # A faint isotope would vote for a drift that puts it on the tall one beside it.
    rivals = np.where(distances <= WIDEST_SEARCH, peaks.height, 0).max(axis=1, initial=0)
    return Reference(
        mz=anchors.mz,
        fwhm=fwhm,
        has_vote=rivals <= _TALLEST_RIVAL * anchors.height,
        jitter=np.tile(_FIRST_JITTER**2 + pulls**2, (2, 1)),
        knots=knots,
        basis=basis[:curves],
        drift_spread=np.diag(_FIRST_SPREAD[:curves] ** 2),
        swell_spread=np.full((1, 1), _FIRST_SWELL**2),
    )


def _peaks_of(spectrum: Spectrum, mz: np.ndarray, settings: Settings) -> PeakList:
    dense = np.zeros((1, len(mz)), np.float32)
    dense[0, spectrum.channels] = spectrum.values
    return fit_spectra(dense, mz, for_search(settings)).peaks


def _from_richest(sample: Pixels) -> Reference:
    """Of the few spectra that stand highest over their noise, the one with the most clear peaks gives the anchors."""
    tops = [np.sort(each.values)[-4 * _ANCHORS :].sum(dtype=float) for each in sample.spectra]
    tried = np.argsort(-np.array(tops) / sample.noise.mean(axis=1), kind="stable")[:_TRIED_PIXELS]
    found = {row: _peaks_of(sample.spectra[row], sample.mz, sample.settings) for row in tried}
    row = max(found, key=lambda row: np.log1p(found[row].snr).sum())
    peaks = found[row]._replace(mz=found[row].mz - sample.known.at(row, found[row].mz))
    return _first_guess(peaks, sample.mz, sample.settings)


def _likelier_spread(common: Estimate, spread: np.ndarray) -> np.ndarray:
    """MacKay's step: the spread of the estimates, over the share of each direction that the data decide."""
    weights = common.trust / len(common.trust)
    root = np.linalg.cholesky(spread)
    whiten = np.linalg.inv(root)
    undecided, directions = np.linalg.eigh(whiten @ np.tensordot(weights, common.covariance, 1) @ whiten.T)
    enlarge = root @ directions / np.sqrt(np.maximum(1 - undecided, 0.02)) @ directions.T @ whiten
    enlarged = common.coefficients @ enlarge.T
    return (enlarged.T * weights) @ enlarged + np.eye(len(spread)) * _LEAST_JITTER**2


def _variance_components(
    readings: Readings, jitter: np.ndarray, design: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each anchor's mean reading, its jitter, and the spread of what pixels share, in turns."""
    means = np.zeros(design.shape[1])
    for _ in range(_TURNS):
        common = regress(readings._replace(values=readings.values - means), jitter, design, spread)
        misses = readings.values - means - common.coefficients @ design
        weights = common.weights
        centre = np.average(common.coefficients, axis=0, weights=common.trust)
        means = means + (weights * misses).sum(axis=0) / (weights.sum(axis=0) + _FIRST_JITTER**-2) + centre @ design
        spread = _likelier_spread(common._replace(coefficients=common.coefficients - centre), spread)
        squares = misses**2 + np.einsum("ka,pkl,la->pa", design, common.covariance, design)
        plain = 1 / (readings.variances + jitter)
        step = (plain * (weights * squares - 1)).sum(axis=0) / (
            (plain**2).sum(axis=0) + (jitter + _FIRST_JITTER**2) ** -2
        )
        jitter = np.maximum(jitter + step, np.maximum(jitter / 4, _LEAST_JITTER**2))
    return means, jitter, spread


def _improved(sample: Pixels, reference: Reference) -> Reference | None:
    """With the anchors where the average pixel has them, and the spreads that the sample shows, if it shows any."""
    if not len(reference.mz):
        return None
    start, agreed = search_drift(sample, reference)
    if agreed.sum() < _FEWEST_PIXELS:
        return None
    shifts, swells = (Readings(*(part[agreed] for part in each)) for each in refine(sample, reference, start, 3)[2])
    even = np.ones((1, len(reference.mz)))
    shift, shift_jitter, drift = _variance_components(
        shifts, reference.jitter[0], reference.design, reference.drift_spread
    )
    log_width, width_jitter, swell = _variance_components(swells, reference.jitter[1], even, reference.swell_spread)
    return replace(
        reference,
        mz=reference.mz + shift * reference.fwhm,
        fwhm=reference.fwhm * np.exp(log_width),
        jitter=np.array([shift_jitter, width_jitter]),
        drift_spread=drift,
        swell_spread=swell,
    )


def _widened(reference: Reference, least_spread: float) -> Reference:
    spread = reference.drift_spread.copy()
    spread[:1, :1] = np.maximum(spread[:1, :1], least_spread**2)
    return replace(reference, drift_spread=spread)


def learn_reference(sample: Pixels, least_spread: float = 0.0) -> Reference:
    """It has no anchors if fewer than two pixels have two ions in common.

    A `least_spread` of the drift, in widths, widens the search. A pixel that it misses may leave false anchors.
    """
    mz = sample.mz
    settings = sample.settings
    nothing = _first_guess(PeakList(*[np.empty(0)] * len(PeakList._fields)), mz, settings)
    if len(sample) < _FEWEST_PIXELS:
        return nothing
    rough = _improved(sample, _from_richest(sample)) or nothing
    rough = _improved(sample, rough) or nothing
    total = aligned_sum(sample, measure_drift(sample, _widened(rough, least_spread)).shifts)
    mean = Spectrum(np.arange(len(mz)), total / len(sample))
    better = _improved(sample, _first_guess(_peaks_of(mean, mz, settings), mz, settings))
    return _widened((better and _improved(sample, better)) or rough, least_spread)
