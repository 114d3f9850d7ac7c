"""Peaks of unknown width, found by comparing a box with its two neighbours at many scales."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.noise.counts import SPECK, find_islands
from daskdeconv.model.noise.spread import local_spread

_BOXES = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_FWHM_PER_BOX = 0.85  # of the Gaussian that answers this box most strongly
_SPREAD_WINDOW = 200  # in samples half a box apart
_MIN_SAMPLES = 90.0  # with fewer, a scale's own spread is mostly peaks, and a finer scale's is believed instead
_MIN_SIGNIFICANCE = 6.0
_MANY_ISLANDS = 20


class Candidates(NamedTuple):
    channel: np.ndarray
    fwhm: np.ndarray  # in channels
    significance: np.ndarray


@kernel
def _contrast(totals: np.ndarray, box: int) -> np.ndarray:
    """The mean in a box around each channel, minus that in the boxes on both sides. Zero near the ends."""
    contrast = np.zeros(len(totals) - 1)
    inner = contrast[box + box // 2 :]
    for t in range(len(totals) - 3 * box):
        middle = totals[t + 2 * box] - totals[t + box]
        inner[t] = (3 * middle - (totals[t + 3 * box] - totals[t])) / (2 * box)
    return contrast


@kernel
def _spread(contrast: np.ndarray, box: int) -> np.ndarray:
    channels = np.arange(2 * box, len(contrast) - 2 * box, max(box // 2, 1))
    magnitudes, total = np.empty(len(channels)), 0.0
    for j, channel in enumerate(channels):
        magnitudes[j] = abs(contrast[channel])
        total += magnitudes[j]
    spread = local_spread(channels, magnitudes, _SPREAD_WINDOW, len(contrast))
    for t in range(len(spread)):  # counts among zeros have no robust spread
        spread[t] = max(spread[t], 0.03 * total / max(len(channels), 1), 1e-9)
    return spread


@kernel
def _best_scale(y: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per channel: the strongest significant contrast, its box and its significance."""
    n = len(y)
    totals = np.zeros(n + 1)
    for t in range(n):
        totals[t + 1] = totals[t] + y[t]
    strongest, best_box, significance = np.zeros(n), np.zeros(n, np.int64), np.zeros(n)
    noise, previous = np.zeros(n), 0
    for box in boxes:
        contrast = _contrast(totals, box)
        spread, samples = _spread(contrast, box), n / max(box / 2, 1)
        belief = samples**2 / (samples**2 + _MIN_SAMPLES**2) if previous else 1.0
        for t in range(n):
            white = noise[t] * np.sqrt(previous / box)
            noise[t] = spread[t] if belief > 0.98 else spread[t] ** belief * white ** (1 - belief)
            if contrast[t] > strongest[t] and contrast[t] > 0.5 * _MIN_SIGNIFICANCE * noise[t]:
                strongest[t], best_box[t] = contrast[t], box
            significance[t] = max(significance[t], contrast[t] / noise[t])
        previous = box
    return strongest, best_box, significance


@kernel
def _summits(strongest: np.ndarray, box: np.ndarray, significance: np.ndarray) -> np.ndarray:
    kept = np.zeros(len(box), np.bool_)
    for t in range(1, len(box) - 1):
        if box[t] and significance[t] > _MIN_SIGNIFICANCE and strongest[t - 1] < strongest[t] >= strongest[t + 1]:
            kept[t] = strongest[t] >= strongest[max(t - box[t], 0) : t + box[t] + 1].max()
    return np.flatnonzero(kept)


def typical_island(y: np.ndarray) -> float:
    """The usual height of the positive stretches of `y`, if it is many of them among zeros, and otherwise 0."""
    heights = find_islands(y)[2]
    heights = heights[heights > SPECK * y.max()]
    return float(np.median(heights)) if len(heights) >= _MANY_ISLANDS else 0.0


def find_candidates(y: np.ndarray, most: int) -> Candidates:
    """Up to `most` clear summits of a spectrum that has no missing channel and a range of about 1."""
    strongest, box, significance = _best_scale(y, _BOXES[len(y) >= 5 * _BOXES])
    channels = _summits(strongest, box, significance)
    if event := typical_island(y * (y > SPECK)):  # most are single detector events, which are narrower than peaks
        tall = y[channels] > _MIN_SIGNIFICANCE * event
        channels = channels[tall] if tall.any() else channels
    # The very strongest of many are mostly pairs, so a large share is thinned out evenly instead.
    clear = channels[np.argsort(-significance[channels], kind="stable")[: max(most, len(channels) // 3)]]
    channels = np.sort(clear)[np.linspace(0, len(clear) - 1, min(most, len(clear))).astype(int)]
    return Candidates(channels, _FWHM_PER_BOX * box[channels], significance[channels])
