"""Each spectrum's mass drift, measured against reference peaks and removed.

Shifts are in units of the local peak width (FWHM) unless they are called a drift, which is in m/z.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.sparse import csc_array

from daskdeconv.model.preprocessing.filters import peak_filter, vertex
from daskdeconv.numerics.point_lists import PointLists, Rows, union_of_ranges
from daskdeconv.numerics.resampling import interpolate_cubic

Width = Callable[[np.ndarray], np.ndarray]  # the FWHM at any m/z

_ISOLATION = 2.0  # of a reference from any stronger peak, and from the ends
_STEP = 0.2  # between the shifts that are tried
_MATCH_STEPS = 3  # how far from its expected place a peak is looked for
_PROBES = (8, 64)  # the noise is measured in 8 stretches of the axis, at 64 places in each
_VISIBLE, _CONVINCING, _STRONG = 3.0, 5.5, 6.0  # signal-to-noise ratios
_ROUGHNESS = 0.03  # the least error of a peak's position, however strong it is
_OUTLIER = 2.5  # standard errors at which a peak's weight halves
_REFERENCES = 48
_SPARSE = 0.25  # the share of channels that are not zero, below which only those are worked on
_TALLEST_POINTS = 4096  # of such a spectrum, around which references are looked for
_SHORE = 4  # zeros on each side of a run of points, which are all that its interpolation can reach
# A drift is a sum of m/z (a gain), its root (a delay in flight time) and a constant. These subsets compete.
_MODELS = ([0], [1], [2], [0, 1], [0, 2], [0, 1, 2])
_TERM_COST = 5.0  # in chi-square
_TILT_COST = 2.0  # in votes, for each width by which the shifts at the two ends differ


class _Detector:
    """The filter's answer at fixed places, in units of each spectrum's local noise."""

    def __init__(self, mz: np.ndarray, width: Width, places: np.ndarray) -> None:
        probes = np.interp(np.linspace(0, len(mz) - 1, np.prod(_PROBES) + 2)[1:-1], np.arange(len(mz)), mz)
        everywhere = np.r_[places, probes]
        self._filter = peak_filter(mz, everywhere, width(everywhere))
        self._stretch = np.searchsorted(probes[_PROBES[1] :: _PROBES[1]], places)

    def __call__(self, spectra: Rows) -> np.ndarray:
        if isinstance(spectra, PointLists):
            columns = csc_array((spectra.value, spectra.position, spectra.starts), (spectra.channels, len(spectra)))
            answers = (self._filter @ columns).toarray().T
            sizes = np.array([np.abs(values).max(initial=0) for _, values in spectra.lists()])
        else:
            answers = np.array([self._filter @ _without_gaps(spectrum) for spectrum in spectra])
            sizes = np.abs(np.nan_to_num(spectra, posinf=0, neginf=0)).max(axis=1)
        signal, probed = np.split(answers, [len(self._stretch)], axis=1)
        # A low quantile, so that crowded peaks do not pass for noise. It is 0.524 for the unit normal.
        noise = np.quantile(np.abs(probed).reshape(-1, *_PROBES), 0.4, axis=2) / 0.524
        floor = 1e-3 * np.abs(answers).max(axis=1) + 1e-9 * sizes
        return signal / np.maximum(noise, floor[:, None] + 1e-300)[:, self._stretch]


def _without_gaps(spectrum: np.ndarray) -> np.ndarray:
    known = np.isfinite(spectrum)
    if known.all():
        return spectrum.astype(np.float64)
    channels = np.arange(len(spectrum))
    return np.interp(channels, channels[known], spectrum[known]) if known.any() else np.zeros(len(spectrum))


class Aligner:
    """Moves the peaks of spectra onto `references`, from at most `max_shift` widths away."""

    def __init__(self, mz: np.ndarray, width: Width, references: np.ndarray, max_shift: float) -> None:
        self.mz, self.references = mz, references
        self._width = width
        self._fwhm = width(references)
        self._most_widths = max_shift + 1
        self._highest = np.abs(mz[[0, -1]]).max()
        self._steps = int(np.ceil(max_shift / _STEP))
        self._middle = self._steps + _MATCH_STEPS
        shifts = _STEP * np.arange(-self._middle, self._middle + 1)
        self._detect = _Detector(mz, width, (references[:, None] + self._fwhm[:, None] * shifts).ravel())
        self._terms = drift_terms(references, self._highest) / self._fwhm

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        return self.remove(spectra, self.measure(spectra))

    def on_points(self, spectra: PointLists) -> PointLists:
        """The same for finite lists of points."""
        coefficients = np.full((len(spectra), len(self._terms)), np.nan)
        if spectra.measured.any():
            coefficients[spectra.measured] = self.measure(spectra[spectra.measured])
        rows = [
            (self._moved(*points, own) if np.isfinite(own[0]) else points) if measured else None
            for points, own, measured in zip(spectra.lists(), coefficients, spectra.measured, strict=True)
        ]
        return PointLists.of_rows(rows, len(self.mz), spectra.value.dtype)

    def measure(self, spectra: Rows) -> np.ndarray:
        """The three coefficients of each spectrum's drift, or NaN where too little of the references shows."""
        coefficients, seen, _ = self._follow(spectra)
        evidence = np.maximum(seen**2 - _VISIBLE**2, 0).sum(axis=1)
        return np.where(evidence[:, None] >= _CONVINCING**2, coefficients, np.nan)

    def steady_references(self, sample: np.ndarray) -> np.ndarray:
        """The references that move with the others. Two ions under one peak do not, as their amounts vary."""
        _, seen, misfit = self._follow(sample)
        strays = ((np.abs(misfit) * np.sqrt(_precision(seen)) > _OUTLIER).sum(axis=0) + 0.1) / ((seen > 0).sum(0) + 1)
        return self.references[strays <= max(0.1, np.median(strays))]

    def drift(self, coefficients: np.ndarray, channels: np.ndarray | None = None) -> np.ndarray:
        """One spectrum's drift at some channels, or at all."""
        terms, limit = self._on_axis if channels is None else self._terms_and_limit(self.mz[channels])
        return np.clip((coefficients[:, None] * terms).sum(axis=0), -limit, limit)

    def _terms_and_limit(self, mz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return drift_terms(mz, self._highest), self._most_widths * self._width(mz)

    @cached_property
    def _on_axis(self) -> tuple[np.ndarray, np.ndarray]:
        return self._terms_and_limit(self.mz)

    def remove(self, spectra: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        aligned = spectra.astype(np.result_type(spectra, np.float32))
        for row in np.flatnonzero(np.isfinite(coefficients[:, 0]) & ~np.isinf(spectra).any(axis=1)):
            if _is_sparse(spectra[row]):
                used = np.flatnonzero(spectra[row])
                channels, values = self._moved(used, spectra[row, used], coefficients[row])
                aligned[row, used] = 0
                aligned[row, channels] = values
            else:
                source = np.interp(self.mz + self.drift(coefficients[row]), self.mz, np.arange(len(self.mz)))
                aligned[row] = interpolate_cubic(spectra[row], source)
        return aligned

    def _moved(
        self, channels: np.ndarray, values: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points of one spectrum without its drift. The long runs of zeros are cut out while it is moved."""
        if not len(channels):
            return channels, values
        kept = union_of_ranges(channels - _SHORE, channels + _SHORE + 1, len(self.mz))
        compact = np.zeros(len(kept))
        compact[np.searchsorted(kept, channels)] = values
        landing = np.maximum.accumulate(np.searchsorted(self.mz, self.mz[kept] - self.drift(coefficients, kept)))
        starts = landing - 1
        stops = landing + 1
        # What lies beyond the axis is taken to equal its end.
        if kept[0] == 0:
            starts[0] = 0
        if kept[-1] == len(self.mz) - 1:
            stops[-1] = len(self.mz)
        moved = union_of_ranges(starts, stops, len(self.mz))
        source = np.interp(self.mz[moved] + self.drift(coefficients, moved), self.mz[kept], np.arange(len(kept)))
        return moved, interpolate_cubic(compact, source)

    def _follow(self, spectra: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each spectrum's coefficients, and at each reference the signal-to-noise ratio and the shift that is left."""
        snr = self._detect(spectra).reshape(len(spectra), len(self.references), -1)
        expected = self._best_lines(snr)
        for _ in range(3):
            shifts, seen = self._match(snr, expected)
            coefficients = simplest_drift(self._terms, shifts, _precision(seen), expected)
            expected = (coefficients[:, :, None] * self._terms).sum(axis=1)
        return coefficients, seen, shifts - expected

    def _best_lines(self, snr: np.ndarray) -> np.ndarray:
        """The shift at each reference, on the line that meets the most peaks. No single peak can outvote the rest."""
        votes = np.log1p(np.maximum(snr, 0) ** 2 / _VISIBLE**2)
        ends = np.arange(-self._steps, self._steps + 1)
        first, last = (end.reshape(-1, 1) for end in np.meshgrid(ends, ends))
        channel = np.searchsorted(self.mz, self.references)
        lines = first + (last - first) * (channel - channel[0]) / max(np.ptp(channel), 1)
        score = np.tile(-_TILT_COST * _STEP * np.abs(last - first).T, (len(snr), 1))
        for reference, steps in enumerate(np.rint(lines.T).astype(int)):
            score += votes[:, reference, self._middle + steps]
        return _STEP * lines[score.argmax(axis=1)]

    def _match(self, snr: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shift of the peak near each expected one, and its signal-to-noise ratio, or 0 if there is none."""
        centre = self._middle + np.clip(np.rint(expected / _STEP), -self._steps, self._steps).astype(int)
        near = np.take_along_axis(snr, centre[..., None] + np.arange(-_MATCH_STEPS, _MATCH_STEPS + 1), axis=2)
        best = 1 + near[..., 1:-1].argmax(axis=2)
        before, top, after = (np.take_along_axis(near, best[..., None] + side, axis=2)[..., 0] for side in (-1, 0, 1))
        shifts = _STEP * (centre - self._middle + best - _MATCH_STEPS + vertex(before, top, after))
        return shifts, np.where((top >= _VISIBLE) & (top >= before) & (top >= after), top, 0.0)


def _is_sparse(spectrum: np.ndarray) -> bool:
    return bool(np.count_nonzero(spectrum) < _SPARSE * len(spectrum))


def drift_terms(mz: np.ndarray, highest: float) -> np.ndarray:
    """The three terms of a drift at each m/z."""
    relative = mz / highest
    return np.array([relative, np.sign(relative) * np.sqrt(np.abs(relative)), np.ones_like(mz)])


def simplest_drift(terms: np.ndarray, shifts: np.ndarray, precision: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each row of shifts, the coefficients of the simplest drift that explains them."""
    best = np.zeros((len(shifts), len(terms)))
    least = np.full(len(shifts), np.inf)
    for model in _MODELS:
        solved, cost = _robust_fit(terms[model], shifts, precision, expected)
        cost += _TERM_COST * len(model)
        better = cost < least - 1e-6
        least[better] = cost[better]
        best[better] = 0
        best[np.ix_(better, model)] = solved[better]
    return best


def _precision(snr: np.ndarray) -> np.ndarray:
    """The inverse variance of a peak's shift."""
    return snr**2 / (0.5**2 + (_ROUGHNESS * snr) ** 2)


def _robust_fit(
    terms: np.ndarray, shifts: np.ndarray, precision: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Reweighted least squares for each row: the coefficients, and a chi-square to which no outlier adds much."""
    # Sums along the last axis, not matrix products, so that a row's rounding does not depend on the other rows.
    squares = precision * (shifts - expected) ** 2
    for _ in range(3):
        weighted = (precision / (1 + squares / _OUTLIER**2))[:, None] * terms
        normal = (weighted[:, :, None] * terms).sum(axis=3) * (1 + 1e-13 * np.eye(len(terms)))
        solved = np.linalg.solve(normal + 1e-100 * np.eye(len(terms)), (weighted * shifts[:, None]).sum(2)[..., None])
        squares = precision * (shifts - (solved * terms).sum(axis=1)) ** 2
    return solved[..., 0], (squares / (1 + squares / _OUTLIER**2)).sum(axis=1)


class _PeakPicker:
    def __init__(self, mz: np.ndarray, width: Width) -> None:
        widths = np.r_[0, np.cumsum(np.diff(mz) / np.maximum(width(mz[1:]), np.diff(mz)))]
        self._places = np.interp(np.arange(_ISOLATION, widths[-1] - _ISOLATION, _STEP), widths, mz)
        self._mz = mz
        self._width = width

    @cached_property
    def _detect(self) -> _Detector:
        return _Detector(self._mz, self._width, self._places)

    def _snr(self, spectrum: np.ndarray) -> np.ndarray:
        if not _is_sparse(spectrum):
            return self._detect(spectrum[None])[0]
        used = np.flatnonzero(spectrum)
        tallest = np.sort(used[np.argsort(-spectrum[used], kind="stable")[:_TALLEST_POINTS]])
        centres = np.searchsorted(self._places, self._mz[tallest])
        reach = round(1 / _STEP)
        near = union_of_ranges(centres - reach, centres + reach + 1, len(self._places))
        snr = np.zeros(len(self._places))
        snr[near] = _Detector(self._mz, self._width, self._places[near])(spectrum[None])[0]
        return snr

    def __call__(self, spectrum: np.ndarray) -> np.ndarray:
        """The m/z of the strongest peaks in each part of the axis, leaving out those beside a stronger one."""
        snr = self._snr(spectrum)
        around = round(_ISOLATION / _STEP)
        if len(snr) < 3:
            return np.empty(0)
        highest = maximum_filter1d(snr, 2 * around + 1, mode="constant")
        tops = 1 + np.flatnonzero(((snr >= _STRONG) & (snr == highest))[1:-1])
        tops = tops[np.argsort(-snr[tops], kind="stable")]
        part = tops * _PROBES[0] // len(snr)
        rank_in_part = np.tril(part[:, None] == part).sum(axis=1)
        tops = np.sort(tops[np.argsort(rank_in_part, kind="stable")[:_REFERENCES]])
        return np.interp(tops + vertex(snr[tops - 1], snr[tops], snr[tops + 1]), np.arange(len(snr)), self._places)


def find_references(sample: np.ndarray, mz: np.ndarray, width: Width, max_shift: float) -> np.ndarray:
    """The strong peaks of a sample of spectra, at their mean positions. There may be none."""
    pick = _PeakPicker(mz, width)
    sample = np.array([_without_gaps(spectrum) for spectrum in sample])
    # Drift smears the mean, so start from the richest single spectrum, which may itself be off by `max_shift`.
    references, reach = max(map(pick, sample), key=len), 2 * max_shift
    if len(references) < len(in_mean := pick(sample.mean(axis=0))) / 4:
        references = in_mean
    for _ in range(4):
        if not len(references):
            break
        aligner = Aligner(mz, width, Aligner(mz, width, references, reach).steady_references(sample), reach)
        coefficients = aligner.measure(sample)
        if (measured := np.isfinite(coefficients[:, 0])).any():
            coefficients -= coefficients[measured].mean(axis=0)
        references, reach = pick(aligner.remove(sample, coefficients).mean(axis=0)), max_shift
    return Aligner(mz, width, references, reach).steady_references(sample) if len(references) else references


def seen_at(signal: np.ndarray, mz: np.ndarray, width: Width, apexes: np.ndarray) -> np.ndarray:
    """Where the filter sees the peaks of a noise-free `signal`, which is beside their apexes if they are skewed."""
    shifts = np.linspace(-0.5, 0.5, 201)
    places = apexes[:, None] + width(apexes)[:, None] * shifts
    answers = (peak_filter(mz, places.ravel(), width(places.ravel())) @ signal).reshape(places.shape)
    return places[np.arange(len(apexes)), answers.argmax(axis=1)]
