"""Seeded linear-ToF spectra and images whose true peaks and baseline are known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskdeconv.model.shapes import FWHM_PER_SIGMA

UNMEASURED = -1
DEMO: dict[str, Any] = {"sigma": (2.4, 4.0), "decay": 1.3, "shot_noise": True, "drift": 0.6, "hidden": (0.4,)}
_REACH = 6  # peaks are drawn out to this many sigmas
_PAIRED = 1 / 3  # the share of peaks that have a close neighbour
_REGIONS = 4
_NODULES = ((-0.22, 0.3, 0.3), (0.38, 0.33, 0.15), (0.2, -0.6, 0.12))  # y, x and radius, in an image from -1 to 1


class Spectrum(NamedTuple):
    """A simulated spectrum and its truth. The first three have one value per channel."""

    intensity: np.ndarray
    baseline: np.ndarray
    noise: np.ndarray  # the standard deviation
    peak_mz: np.ndarray  # the apexes, rising
    peak_height: np.ndarray


@dataclass(frozen=True)
class Instrument:
    """An axis that is linear in flight time, with peaks that widen along it and noise that follows the baseline."""

    channels: int
    mz_range: tuple[float, float]
    sigma: tuple[float, float]  # of the left flank, in channels, at the two ends
    tail: float = 1.0  # the right flank over the left
    correlation: float = 0.0  # of the noise in neighbouring channels
    decay: float = 0.0  # the length of an exponential tail, in sigma
    shot_noise: bool = False  # whether the noise follows the peaks too

    @cached_property
    def _form(self) -> tuple[np.ndarray, np.ndarray]:
        """A Gaussian with the exponential tail: offsets from its apex in sigma, and heights."""
        from scipy.special import log_ndtr

        offsets = np.arange(-_REACH, _REACH * (1 + 2 * self.decay), 0.002)
        heights = np.exp(log_ndtr(offsets - 1 / self.decay) - offsets / self.decay)
        return offsets - offsets[heights.argmax()], heights / heights.max()

    @cached_property
    def mz(self) -> np.ndarray:
        first, last = np.sqrt(self.mz_range)
        return np.linspace(first, last, self.channels) ** 2

    @cached_property
    def fwhm(self) -> np.ndarray:
        """In m/z, at each channel."""
        return self.fwhm_channels(np.arange(self.channels)) * np.gradient(self.mz)

    def fwhm_channels(self, centres: np.ndarray) -> np.ndarray:
        if self.decay:
            offsets, heights = self._form
            return self._sigma_at(centres) * np.ptp(offsets[heights >= 0.5])
        return self._sigma_at(centres) * FWHM_PER_SIGMA * (1 + self.tail) / 2

    def mz_at(self, centres: np.ndarray) -> np.ndarray:
        return np.interp(centres, np.arange(self.channels), self.mz)

    def measure(
        self, rng: np.random.Generator, baseline: np.ndarray, centres: np.ndarray, heights: np.ndarray
    ) -> Spectrum:
        """A noisy spectrum with peaks at `centres`, which are fractional channels."""
        signal = baseline + self._peak_signal(centres, heights)
        noise = _noise_level(signal if self.shot_noise else baseline)
        intensity = signal + noise * self._unit_noise(rng)
        return Spectrum(intensity, baseline, noise, self.mz_at(centres), heights)

    def _sigma_at(self, centres: np.ndarray) -> np.ndarray:
        return np.interp(centres, (0, self.channels - 1), self.sigma)

    def _peak_signal(self, centres: np.ndarray, heights: np.ndarray) -> np.ndarray:
        reach = int(_REACH * max(self.sigma) * max(self.tail, 1 + 2 * self.decay)) + 1
        channel = centres.astype(int)[:, None] + np.arange(-reach, reach + 1)
        offset = (channel - centres[:, None]) / self._sigma_at(centres)[:, None]
        if self.decay:
            values = heights[:, None] * np.interp(offset, *self._form, left=0, right=0)
        else:
            values = heights[:, None] * np.exp(-0.5 * np.where(offset > 0, offset / self.tail, offset) ** 2)
        inside = (channel >= 0) & (channel < self.channels)
        return np.bincount(channel[inside], values[inside], self.channels)

    def _unit_noise(self, rng: np.random.Generator) -> np.ndarray:
        if not self.correlation:
            return rng.standard_normal(self.channels)
        # A first-order autoregression, as its impulse response down to a millionth.
        response = self.correlation ** np.arange(int(np.log(1e-6) / np.log(abs(self.correlation))) + 1)
        white = rng.standard_normal(self.channels + len(response) - 1)
        return np.convolve(white, response / np.linalg.norm(response), "valid")


def _noise_level(baseline: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt(baseline)


def _draw_baseline(rng: np.random.Generator, channels: int) -> np.ndarray:
    """The decay of matrix ions, with a few broad humps of unresolved ones."""
    along = np.linspace(0, 1, channels)
    size, centre, breadth = rng.uniform((100, 0.05, 0.02), (500, 0.85, 0.06), (3, 3)).T
    humps = np.exp(-0.5 * ((along[:, None] - centre) / breadth) ** 2) @ size
    return 150 + 2_500 * np.exp(-rng.uniform(3, 6) * along) + humps


def _draw_peaks(
    rng: np.random.Generator, instrument: Instrument, count: int, snr: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Rising centres, and heights in units of the noise: `count` scattered peaks, and a neighbour for some."""
    margin = min(4 * instrument.fwhm_channels(np.array([0, instrument.channels])).max(), instrument.channels / 4)
    spacing = (instrument.channels - 2 * margin) / max(count, 1)
    centres = margin + spacing * (np.arange(count) + rng.uniform(0.25, 0.75, count))
    heights = np.exp(rng.uniform(np.log(snr[0]), np.log(snr[1]), count))
    paired = rng.random(count) < _PAIRED
    gaps = rng.choice((-1, 1), count) * rng.uniform(0.7, 1.4, count) * instrument.fwhm_channels(centres)
    centres = np.concatenate([centres, (centres + gaps)[paired]]).clip(0, instrument.channels - 1)
    heights = np.concatenate([heights, (heights * rng.uniform(0.3, 1, count))[paired]])
    rising = np.argsort(centres)
    return centres[rising], heights[rising]


@dataclass(frozen=True)
class Scene:
    """Unrelated spectra from one instrument."""

    mz: np.ndarray
    fwhm: np.ndarray  # in m/z, at each channel
    spectra: tuple[Spectrum, ...]

    @property
    def intensity(self) -> np.ndarray:
        """As (spectra, channels)."""
        return np.array([spectrum.intensity for spectrum in self.spectra])


def simulate_spectra(
    seed: int = 0,
    *,
    spectra: int = 8,
    channels: int = 20_000,
    peaks: int = 120,
    sigma: tuple[float, float] = (3.5, 7.0),
    tail: float = 1.0,
    correlation: float = 0.0,
) -> Scene:
    """Spectra that each have their own baseline and `peaks` peaks, a third of which get a close neighbour.

    Heights run from 3 to 200 times the noise. See `Instrument` for `sigma`, `tail` and `correlation`.
    """
    rng = np.random.default_rng(seed)
    instrument = Instrument(channels, (2_000, 20_000), sigma, tail, correlation)

    def draw() -> Spectrum:
        baseline = _draw_baseline(rng, channels)
        centres, snr = _draw_peaks(rng, instrument, peaks, (3, 200))
        return instrument.measure(rng, baseline, centres, snr * _noise_level(baseline[centres.astype(int)]))

    return Scene(instrument.mz, instrument.fwhm, tuple(draw() for _ in range(spectra)))


@dataclass(frozen=True)
class Tissue:
    """An image whose regions hold different amounts of the same ions. Pixels are made on demand, each repeatably."""

    instrument: Instrument
    seed: int
    regions: np.ndarray  # (y, x): each pixel's region, or UNMEASURED
    centres: np.ndarray  # (ions,) in channels
    amounts: np.ndarray  # (regions, ions): the mean height, 0 where the ion is absent
    baselines: np.ndarray  # (2, channels): at the left and at the right edge of the image
    drift: float = 0.0  # the standard deviation of a pixel's masses, in widths at the middle of the axis

    @property
    def mz(self) -> np.ndarray:
        return self.instrument.mz

    @property
    def fwhm(self) -> np.ndarray:
        return self.instrument.fwhm

    @property
    def ion_mz(self) -> np.ndarray:
        return self.instrument.mz_at(self.centres)

    @property
    def intensity(self) -> np.ndarray:
        """The whole image as (y, x, channels), with NaN where nothing was measured."""
        cube = np.full((*self.regions.shape, len(self.mz)), np.nan, np.float32)
        for pixel, spectrum in self.pixels():
            cube[pixel] = spectrum.intensity
        return cube

    @property
    def ion_images(self) -> np.ndarray:
        """The true heights as (y, x, ions), with NaN where nothing was measured."""
        images = np.full((*self.regions.shape, len(self.centres)), np.nan)
        for row, column in np.argwhere(self.regions != UNMEASURED).tolist():
            images[row, column] = self._heights(self._rng(row, column), row, column)
        return images

    def scan(self) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
        """Each measured pixel's (x, y) from 1 and its intensities, as an imzML file lists them."""
        return (((column + 1, row + 1), spectrum.intensity) for (row, column), spectrum in self.pixels())

    def pixels(self) -> Iterator[tuple[tuple[int, int], Spectrum]]:
        """Each measured pixel's (row, column) and spectrum, in scan order."""
        for row, column in np.argwhere(self.regions != UNMEASURED).tolist():
            yield (row, column), self.spectrum(row, column)

    def mass_error(self, row: int, column: int) -> float:
        """As a share of the m/z. The slide is tilted and bent, and each pixel is a little off besides."""
        down, across = (np.add((row, column), 0.5) / self.regions.shape - 0.5) * np.sqrt(12)
        own = np.random.default_rng([self.seed, row, column, 1]).standard_normal()
        middle = self.instrument.channels // 2
        return self.drift * self.fwhm[middle] / self.mz[middle] * (0.85 * across + 0.6 * np.sin(2 * down) + 0.3 * own)

    def spectrum(self, row: int, column: int) -> Spectrum:
        rng = self._rng(row, column)
        down, across = np.divide((row, column), self.regions.shape)
        baseline = (0.7 + 0.6 * down) * ((1 - across) * self.baselines[0] + across * self.baselines[1])
        heights = self._heights(rng, row, column)
        centres = self.centres
        if self.drift:
            centres = np.interp(self.ion_mz * (1 + self.mass_error(row, column)), self.mz, np.arange(len(self.mz)))
        return self.instrument.measure(rng, baseline, centres[heights > 0], heights[heights > 0])

    def _rng(self, row: int, column: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, row, column])

    def _heights(self, rng: np.random.Generator, row: int, column: int) -> np.ndarray:
        return self.amounts[self.regions[row, column]] * rng.lognormal(0, 0.12, len(self.centres))


def _draw_regions(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """A lobed section: a cortex (0) around a body (1), which holds a curved tract (2) and three nodules (3)."""
    y, x = np.meshgrid(*((np.arange(size) + 0.5) * 2 / size - 1 for size in shape), indexing="ij")
    lobes = np.cos(np.arctan2(y, x)[..., None] * (3, 5) + rng.uniform(0, 2 * np.pi, 2)) @ (0.05, 0.03)
    radius = np.hypot(y, x) / (1.06 + lobes)
    tract = np.abs(x + 0.28 - 0.35 * y + 0.17 * np.sin(3.5 * y)) < 0.13 + 0.05 * y
    nodules = np.any([np.hypot(y - down, 1.3 * (x - across)) < size for down, across, size in _NODULES], axis=0)
    return np.select([radius > 1, radius > 0.78, tract, nodules], [UNMEASURED, 0, 2, 3], 1)


def _with_hidden_ions(tissue: Tissue, gaps: np.ndarray) -> Tissue:
    """The strongest lone ions each get a neighbour, which has their amounts in other regions."""
    widths = tissue.instrument.fwhm_channels(tissue.centres)
    room = np.minimum(np.diff(tissue.centres, prepend=-np.inf), np.diff(tissue.centres, append=np.inf)) / widths
    hosts = np.argsort(-tissue.amounts.max(axis=0) * (room > 4))[: len(gaps)]
    centres = np.r_[tissue.centres, tissue.centres[hosts] + gaps * widths[hosts]]
    amounts = np.c_[tissue.amounts, 0.8 * np.roll(tissue.amounts[:, hosts], 2, axis=0)]
    rising = np.argsort(centres)
    return replace(tissue, centres=centres[rising], amounts=amounts[:, rising])


def simulate_tissue(
    seed: int = 0,
    *,
    shape: tuple[int, int] = (36, 48),
    channels: int = 4_000,
    peaks: int = 30,
    sigma: tuple[float, float] = (3.0, 5.0),
    decay: float = 0.0,
    shot_noise: bool = False,
    drift: float = 0.0,
    hidden: Sequence[float] = (),
) -> Tissue:
    """A section of four regions on a (y, x) grid whose corners were not measured, under a baseline that drifts.

    Each ion is strongest in one region, and weaker or absent in the others. Each of `hidden` puts a second ion
    that many widths above one that stood alone. See `Tissue` for `drift`, and `Instrument` for the other options.
    """
    rng = np.random.default_rng(seed)
    instrument = Instrument(channels, (2_000, 6_000), sigma, decay=decay, shot_noise=shot_noise)
    baselines = np.array([_draw_baseline(rng, channels) for _ in range(2)])
    centres, snr = _draw_peaks(rng, instrument, peaks, (12, 80))
    shares = rng.uniform(0.2, 0.6, (_REGIONS, len(centres))) * (rng.random((_REGIONS, len(centres))) < 0.6)
    shares[np.arange(len(centres)) % _REGIONS, np.arange(len(centres))] = 1
    amounts = shares * snr * _noise_level(baselines.mean(axis=0)[centres.astype(int)])
    tissue = Tissue(instrument, seed, _draw_regions(rng, shape), centres, amounts, baselines, drift)
    return _with_hidden_ions(tissue, np.array(hidden, float))
