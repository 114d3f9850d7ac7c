"""A list of ions as fitted in a sample of pixels, and the contrasts that would show a second picture in it."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from daskdeconv.model.ions.amounts import AmountFit
from daskdeconv.model.ions.contrast import Contrast, judge, pixel_weights
from daskdeconv.model.ions.drift import Drift
from daskdeconv.model.ions.group_fit import Window, curves_of
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.ions.pixels import Pixels
from daskdeconv.model.ions.windows import NODES_PER_WIDTH, channels_per_node, lattice_means, node_offsets, probe_for
from daskdeconv.model.shapes import shape_values
from daskdeconv.settings import Shape

TOUCHING = 1.5  # in widths: the largest gap at which two ions are judged together
_NEIGHBOURLY = 3.0  # and at which the misfit of one reaches the other
_AROUND = np.arange(-2, 3)  # an ion and its neighbours in the list, whose noise is its own too
_MOST_IONS = 1500  # whose pictures are looked at
_REACH = 7  # of a window, in nodes
_ORDINARY_LEAN = 0.12  # in widths: how far a second ion moves a peak from pixel to pixel
_ORDINARY_CHANGE = 0.3  # how far the pictures of two ions differ, as a share of the weaker
_LEAST_JITTER = 0.015  # in widths: how far a single ion moves on its own
_LEAST_SHOT = 0.05
_NUDGE = 0.02


class NoiseScale(NamedTuple):
    """The noise as the leans of the ions show it, most of which are single."""

    floor: float  # factors on the two variances that the settings give
    shot: float
    jitter: float  # the variance of a single ion's shift, in widths


class Look:
    """The amounts of the strongest ions in each pixel, and what the fit leaves in a window around each."""

    def __init__(self, sample: Pixels, drift: Drift, ions: Ions) -> None:
        strength = ions.height / sample.noise_at(ions.mz).mean(axis=0)
        is_watched = strength >= np.sort(strength)[-_MOST_IONS:][0]
        gaps = np.minimum(np.diff(ions.mz, prepend=-np.inf), np.diff(ions.mz, append=np.inf))
        self.settings = sample.settings
        self.ions = ions.only(is_watched)
        self.others = ions.only(~is_watched)
        self.is_alone = (gaps > TOUCHING * ions.fwhm)[is_watched]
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
            self.amounts[row] = amounts[is_watched]
            self.residuals[row] = windows
        for values in (self.amounts, self.residuals):
            values[np.isnan(values)] = 0
        around = np.arange(len(self.ions.mz)) + _AROUND[:, np.newaxis]
        self.around = around.clip(0, len(self.ions.mz) - 1)
        nodes = self.ions.mz[:, np.newaxis] + np.outer(self.ions.fwhm, node_offsets(_REACH))
        offsets = (nodes - self.ions.mz[self.around, np.newaxis]) / self.ions.fwhm[self.around, np.newaxis]
        self.shapes = shape_values(self.settings.shape or Shape(), offsets) * (around == self.around)[..., np.newaxis]
        self.scale, self.leans = self._leans()

    def _leans(self) -> tuple[NoiseScale, Contrast]:
        # On the flank of a hump, the baseline leaves a slope, which is no lean.
        probe = probe_for(self.settings.shape or Shape(), _REACH, 0 if self.settings.zero_baseline else 2)
        taps = probe.taps[1]
        leans = np.einsum("n,pjn->pj", taps.astype(np.float32), self.residuals)
        heights = self.amounts / self.swell
        signal = self._from_around(heights, self.shapes @ taps**2)
        movable = self._from_around(heights**2, (np.gradient(self.shapes, 1 / NODES_PER_WIDTH, axis=2) @ taps) ** 2)
        floor = probe.floor_gain[1] * self.floor**2 / self.channels
        parts = [floor, self.shot * self.floor * signal / self.channels, movable]
        beside = self._neighbours_amounts()

        def contrast(scale: NoiseScale) -> Contrast:
            variance = np.tensordot(scale, parts, 1) + self.drift_variance * movable
            return Contrast(heights, leans, variance, (_ORDINARY_LEAN * heights) ** 2, beside)

        guess = NoiseScale(1.0, 1.0, _LEAST_JITTER**2)
        scale = _measured_scale(contrast(guess), parts, self.is_alone, guess)
        return scale, contrast(scale)

    def _from_around(self, values: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """For each pixel and ion, the sum of the `values` of the ions around it, each times its gain."""
        ions = np.broadcast_to(np.arange(values.shape[1]), self.around.shape)
        return np.ascontiguousarray(values @ csr_array((gains.ravel(), (self.around.ravel(), ions.ravel()))))

    def _neighbours_amounts(self) -> np.ndarray:
        """For each ion, those of the neighbour that weighs most on it, or zeros."""
        ions = self.ions
        distances = np.abs(ions.mz[self.around] - ions.mz) / ions.fwhm[self.around]
        weights = ions.height[self.around] / (1 + distances**2) ** 2 * (distances > 0) * (distances < _NEIGHBOURLY)
        return self.amounts.take(np.choose(weights.argmax(axis=0), self.around), axis=1) * weights.any(axis=0)

    def window(self, members: np.ndarray) -> Window:
        """Around the strongest of some ions, with those put back."""
        host = members[self.amounts[:, members].sum(axis=0).argmax()]
        mz = self.ions.mz[host] + self.ions.fwhm[host] * self.swell * node_offsets(_REACH)
        curves = curves_of(self.form, self.ions.only(members), mz, self.swell)
        values = np.einsum("pk,kpn->pn", self.amounts[:, members], curves) + self.residuals[:, host]
        heights = self.amounts[:, self.around[:, host]] / self.swell
        shapes = self.shapes[:, host]
        floor = self.floor[:, [host]]
        noise = (self.scale.floor * floor + self.scale.shot * self.shot * heights @ shapes) * floor
        misfit = self.scale.jitter * NODES_PER_WIDTH * (heights * ~np.isin(self.around[:, host], members)) ** 2 @ shapes
        return Window(mz, values, noise / self.channels[:, [host]] + misfit, self.swell)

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
        for changed in (pair._replace(mz=pair.mz + _NUDGE * usual), pair._replace(fwhm=(1 + _NUDGE) * pair.fwhm)):
            change = np.tensordot(shares, curves_of(self.form, changed, window.mz, window.swell) - curves, 1) / _NUDGE
            variance += (self.scale.jitter + self.drift_variance[:, 0]) * (total * (reader * change).sum(axis=1)) ** 2
        expected = (_ORDINARY_CHANGE * shares.prod() * total) ** 2
        parts = total, (reader * window.values).sum(axis=1), variance + 1e-300, expected, np.zeros_like(total)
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
