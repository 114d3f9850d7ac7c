"""The pictures decide what is one ion.

The amounts of the first list are fitted in a sample of pixels. A peak that leans one way in some pixels and the other
way in others is two ions. Two ions under one peak that have the same picture are one.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from daskdeconv.model.ions.amounts import AmountFit
from daskdeconv.model.ions.contrast import Contrast, judge, pixel_weights
from daskdeconv.model.ions.drift import Drift
from daskdeconv.model.ions.group_fit import FormPrior, Window, curves_of, fit_group
from daskdeconv.model.ions.ion_list import Ions, joined
from daskdeconv.model.ions.pixels import Pixels
from daskdeconv.model.ions.windows import channels_per_node, lattice_means, node_offsets, probe_for
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.settings import Shape

_ROUNDS = 3
_MOST_IONS = 1500  # whose pictures are looked at
_REACH = 7  # of a window, in nodes
_CLOSEST = 0.2  # in widths: the least gap of two ions
_TOUCHING = 1.5  # the largest at which they are judged together
_ORDINARY_LEAN = 0.12  # in widths: how far a second ion moves a peak from pixel to pixel
_ORDINARY_CHANGE = 0.3  # how far the pictures of two ions differ, as a share of the weaker
_LEAST_JITTER = 0.015  # in widths: how far a single ion moves on its own
_LEAST_SHOT = 0.05
_LEAST_SCATTER = 0.03
_SEEN = 2.0  # the weight of all pixels, below which they can say nothing of an ion
_NEIGHBOURS = 51  # the single ions whose median width is the usual one
_SHAPE_ERROR = 0.01
_ISOTOPE_STEP = 1.003
_VALLEY = 0.95  # of the lower top


class NoiseScale(NamedTuple):
    """The noise as the leans of the ions show it, most of which are single."""

    floor: float  # factors on the two variances that the settings give
    shot: float
    jitter: float  # the variance of a single ion's shift, in widths


class Look:
    """A list of ions as fitted in the sample, with what the fit leaves around the strongest."""

    def __init__(self, sample: Pixels, drift: Drift, ions: Ions) -> None:
        strength = ions.height / sample.noise_at(ions.mz).mean(axis=0)
        is_watched = strength >= np.sort(strength)[-_MOST_IONS:][0]
        gaps = np.minimum(np.diff(ions.mz, prepend=-np.inf), np.diff(ions.mz, append=np.inf))
        self.settings = sample.settings
        self.ions = ions.only(is_watched)
        self.others = ions.only(~is_watched)
        self.is_alone = (gaps > _TOUCHING * ions.fwhm)[is_watched]
        self.swell = drift.swell[:, np.newaxis]
        self.shot = max(self.settings.shot_noise or 0, _LEAST_SHOT)
        self.floor = sample.noise_at(self.ions.mz)
        self.channels = channels_per_node(sample.mz, self.ions.mz, self.ions.fwhm) * self.swell
        self.drift_variance = drift.variance[:, np.newaxis]
        fit = AmountFit(sample, drift, ions)
        self.form = fit.form
        self.amounts = np.empty(self.floor.shape)
        self.residuals = np.empty((*self.floor.shape, 2 * _REACH + 1), np.float32)
        windows = np.empty(self.residuals.shape[1:])
        for row in range(len(sample)):
            amounts, residual = fit.solve(row, with_residual=True)
            assert residual is not None
            widths = self.ions.fwhm * drift.swell[row]
            lattice_means(sample.mz, residual.channels, residual.values, fit.apexes(row)[is_watched], widths, windows)
            has_converged = not np.isnan(amounts[0])
            self.amounts[row] = amounts[is_watched] if has_converged else 0
            self.residuals[row] = windows if has_converged else 0
        self.scale, self.leans = self._leans()

    def _leans(self) -> tuple[NoiseScale, Contrast]:
        # On the flank of a hump, the baseline leaves a slope, which is no lean.
        probe = probe_for(self.settings.shape or Shape(), _REACH, 0 if self.settings.zero_baseline else 2)
        heights = self.amounts / self.swell
        leans = np.einsum("n,pjn->pj", probe.taps[1].astype(np.float32), self.residuals)
        parts = [
            probe.floor_gain[1] * self.floor**2 / self.channels,
            probe.shot_gain[1] * self.shot * self.floor * heights / self.channels,
            heights**2,
        ]

        def contrast(scale: NoiseScale) -> Contrast:
            variance = sum(factor * part for factor, part in zip(scale, parts, strict=True))
            return Contrast(heights, leans, variance + self.drift_variance * parts[2], _ORDINARY_LEAN**2 * parts[2])

        scale = NoiseScale(1.0, 1.0, _LEAST_JITTER**2)
        scale = _measured_scale(contrast(scale), parts, self.is_alone, scale)
        return scale, contrast(scale)

    def window(self, members: np.ndarray) -> Window:
        """Around the strongest of some ions, with those put back."""
        group = self.ions.only(members)
        host = members[self.amounts[:, members].sum(axis=0).argmax()]
        mz = self.ions.mz[host] + self.ions.fwhm[host] * self.swell * node_offsets(_REACH)
        signal = np.einsum("pk,kpn->pn", self.amounts[:, members], curves_of(self.form, group, mz, self.swell))
        floor = self.floor[:, [host]]
        variances = (self.scale.floor * floor + self.scale.shot * self.shot * signal) * floor / self.channels[:, [host]]
        return Window(mz, signal + self.residuals[:, host], variances, self.swell)

    def share(self, window: Window, pair: Ions) -> Contrast:
        """The amount of the second ion of a pair, less what its usual share of both would be."""
        curves = curves_of(self.form, pair, window.mz, window.swell)
        weighted = curves / window.variances
        gram = np.einsum("kpn,lpn->pkl", weighted, curves)
        gram += np.eye(2) * (1e-9 * gram.max(axis=(1, 2), keepdims=True) + 1e-300)
        readers = np.einsum("pkl,lpn->kpn", np.linalg.inv(gram), weighted)
        amounts = np.einsum("kpn,pn->kp", readers, window.values)
        total = np.maximum(amounts.sum(axis=0), 0)
        shares = np.clip(amounts.sum(axis=1) / (total.sum() + 1e-300), 0, 1)
        reader = shares[0] * readers[1] - shares[1] * readers[0]
        variance = (reader**2 * window.variances).sum(axis=1)
        usual = pair.fwhm.mean()
        for changed in (pair._replace(mz=pair.mz + 0.02 * usual), pair._replace(fwhm=1.02 * pair.fwhm)):
            change = np.tensordot(shares, curves_of(self.form, changed, window.mz, window.swell) - curves, 1) / 0.02
            variance += (self.scale.jitter + self.drift_variance[:, 0]) * (total * (reader * change).sum(axis=1)) ** 2
        expected = (_ORDINARY_CHANGE * shares.prod() * total) ** 2
        parts = total, (reader * window.values).sum(axis=1), variance + 1e-300, expected
        return Contrast(*(part[:, np.newaxis] for part in parts))


def _measured_scale(leans: Contrast, parts: list[np.ndarray], alone: np.ndarray, guess: NoiseScale) -> NoiseScale:
    """Pairs are the outliers of this fit. Where there are few ions, the `guess` holds."""
    weights = pixel_weights(leans)
    counted = alone & (weights.sum(axis=0) > 1)
    totals = weights.sum(axis=0)[counted]
    excess = judge(Contrast(*(part[:, counted] for part in leans))).excess
    shares = [(weights * part / leans.variance).sum(axis=0)[counted] / totals for part in parts]
    shares = np.multiply(shares, np.array(guess)[:, np.newaxis])
    errors = np.sqrt(0.15**2 + 2 / totals)

    def misses(logs: np.ndarray) -> np.ndarray:
        ratios = np.log((excess + 1e-3) / (1 + np.expm1(logs) @ shares)) / errors
        return np.r_[np.sign(ratios) * np.sqrt(np.log1p(ratios**2)), logs]

    floor, shot, jitter = np.exp(least_squares(misses, np.zeros(3), method="lm", xtol=1e-3).x) * guess
    return NoiseScale(floor, shot, max(jitter, _LEAST_JITTER**2))


def _usual_widths(look: Look, single: np.ndarray) -> tuple[np.ndarray, float]:
    """The width that a single ion has at each ion's place, and the scatter of its log.

    The instrument's curve was learned from a few strong peaks, of which some are pairs. So it is only a start.
    """
    ions = look.ions
    instrument = fwhm_at(look.settings, ions.mz)
    strength = np.where(single, (look.amounts / look.floor).mean(axis=0), 0)
    strong = np.sort(np.argsort(-strength)[: min(max(single.sum() // 2, 5), single.sum())])
    if not len(strong):
        return instrument, _LEAST_SCATTER
    logs = np.log(ions.fwhm / instrument)[strong]
    usual = (
        median_filter(logs, _NEIGHBOURS, mode="reflect")
        if len(logs) > _NEIGHBOURS
        else np.full(len(logs), np.median(logs))
    )
    scatter = max(1.48 * np.median(np.abs(logs - usual)), _LEAST_SCATTER)
    return instrument * np.exp(np.interp(ions.mz, ions.mz[strong], usual)), scatter


def _is_one_peak(window: Window, pair: Ions) -> bool:
    """Whether the mean has no valley between two ions. Isotopes are two peaks in any case, with one picture."""
    if abs(np.ptp(pair.mz) - _ISOTOPE_STEP) < 0.1:
        return False
    profile = np.interp(np.linspace(*pair.mz, 15), window.mz.mean(axis=0), window.values.mean(axis=0))
    lower_top = np.minimum(np.maximum.accumulate(profile), np.maximum.accumulate(profile[::-1])[::-1])
    return bool((profile >= _VALLEY * lower_top).all())


def _with_shape_error(window: Window) -> Window:
    return window._replace(variances=window.variances + (_SHAPE_ERROR * window.values.max(axis=1, keepdims=True)) ** 2)


def _split(look: Look, ion: int, prior: FormPrior) -> Ions | None:
    """A peak as two ions, if their pictures differ."""
    window = look.window(np.array([ion]))
    one = look.ions.only(np.array([ion, ion]))
    start = one._replace(mz=one.mz + np.array([-0.25, 0.25]) * prior.fwhm, height=one.height / 2)
    pair = fit_group(_with_shape_error(window), look.form, start, prior)
    if not _CLOSEST < np.ptp(pair.mz) / prior.fwhm < _TOUCHING:
        return None
    return pair if judge(look.share(window, pair)).differ[0] else None


def _reconsidered(look: Look, first: int, prior: FormPrior, is_placed: bool) -> Ions | None:
    """Two ions that touch: as one if their pictures are alike, and at better places if they differ."""
    members = np.array([first, first + 1])
    pair = look.ions.only(members)
    window = look.window(members)
    verdict = judge(look.share(window, pair))
    if verdict.alike[0] and _is_one_peak(window, pair):
        one = pair.only(pair.height.argmax(keepdims=True))
        start = one._replace(height=pair.height @ pair.fwhm / one.fwhm)
        return fit_group(_with_shape_error(window), look.form, start, prior._replace(width_scatter=0.3))
    if verdict.differ[0] and not is_placed:
        placed = fit_group(_with_shape_error(window), look.form, pair, prior)
        return placed if np.ptp(placed.mz) > _CLOSEST * prior.fwhm else None
    return None


def _revised(look: Look, placed: set[float]) -> Ions | None:
    """The list after one round, or None if it stands. Neighbours of a change wait for the next round."""
    ions = look.ions
    leaning = judge(look.leans)
    usual, scatter = _usual_widths(look, ~leaning.differ)
    tail_scatter = max(look.settings.tail_scatter or 0, 1e-3)
    touches = np.diff(ions.mz, append=np.inf) < _TOUCHING * usual
    is_seen = pixel_weights(look.leans).sum(axis=0) > _SEEN
    cases = [(ion, 2) for ion in np.flatnonzero(touches & (is_seen | np.roll(is_seen, -1)))]
    cases += [(ion, 1) for ion in np.flatnonzero(leaning.differ)]
    replaced = np.zeros(len(ions.mz), bool)
    waiting = np.zeros(len(ions.mz), bool)
    new = []
    for first, count in sorted(cases, key=lambda case: -ions.height[case[0] : sum(case)].sum()):
        members = slice(first, first + count)
        if waiting[members].any():
            continue
        prior = FormPrior(usual[first], scatter, tail_scatter)
        is_placed = placed.issuperset(ions.mz[members])
        found = _split(look, first, prior) if count == 1 else _reconsidered(look, first, prior, is_placed)
        if found is not None:
            new.append(found)
            placed.update(found.mz)
            replaced[members] = True
            waiting |= np.abs(ions.mz - found.mz.mean()) < _TOUCHING * usual[first]
    return joined(look.others, ions.only(~replaced), *new) if new else None


def told_apart(ions: Ions, sample: Pixels, drift: Drift) -> Ions:
    """`ions`, with pairs split and shoulders merged as the `sample` shows them."""
    placed: set[float] = set()
    for _ in range(_ROUNDS * (len(sample) > 1 and len(ions.mz) > 0)):
        revised = _revised(Look(sample, drift, ions), placed)
        if revised is None:
            break
        ions = revised
    return ions
