"""How the residual grows with the signal: as its root for shot noise, and in proportion for a wrong shape."""

import numpy as np

from daskdeconv.model.instrument.residuals import OFFSETS, Surroundings
from daskdeconv.settings import Settings

_SHAPE_ERRORS = np.geomspace(0.001, 0.3, 27)  # the least is what bins and tables leave of an exact shape
_SHOT_NOISES = np.r_[0, np.geomspace(0.01, 3000, 44)]
_CORE = np.abs(OFFSETS) < 1.5
_CELLS = 8  # across the core
_OUTLIERS = 4.0  # the degrees of freedom by which peaks differ in how well they fit
_EVIDENCE = 4.0  # the gain in log-likelihood that shot noise must bring. Some error of the shape is likelier.
_MOST_PEAKS = 400


def noise_growth(around: Surroundings, settings: Settings) -> tuple[float, float]:
    """The most likely `shot_noise` and `shape_error`."""
    chosen = np.flatnonzero(around.alone if around.alone.sum() >= 5 else np.ones_like(around.alone))
    chosen = chosen[np.argsort(-around.peaks["snr"][chosen], kind="stable")]
    chosen = chosen[np.unique(np.geomspace(1, len(chosen), _MOST_PEAKS).round().astype(int)) - 1]

    def coarse(cells: np.ndarray) -> np.ndarray:
        return cells[chosen][:, _CORE].reshape(len(chosen), _CELLS, -1).sum(axis=2)

    # The variance of the sum over each cell, in its three parts.
    channels = coarse(around.channels)
    floor = channels * around.floor[chosen, np.newaxis] ** 2
    by_shot = np.maximum(coarse(around.signal), 0) * around.level[chosen, np.newaxis]
    envelope = 1 / (1 + OFFSETS[_CORE].reshape(_CELLS, -1).mean(axis=1) ** 2)
    by_shape = (channels * around.peaks["height"][chosen, np.newaxis] * envelope) ** 2 * _CELLS / 3
    current = floor + (settings.shot_noise or 0) * by_shot + (settings.shape_error or 0) ** 2 * by_shape
    weights = np.divide(1, current, out=np.zeros_like(current), where=channels > 0)

    cells = np.maximum((channels > 0).sum(axis=1), 1)
    freedom = np.maximum(cells - 3.0 - bool(settings.shape and settings.shape.decay), 1)
    observed = (coarse(around.residual) ** 2 * weights).sum(axis=1) / freedom + 1e-12
    floor, by_shot, by_shape = ((part * weights).sum(axis=1) / cells for part in (floor, by_shot, by_shape))
    expected = floor + np.multiply.outer(_SHOT_NOISES, by_shot)[:, np.newaxis] + np.outer(_SHAPE_ERRORS**2, by_shape)
    ratio = observed / (expected + 1e-12)  # which has Fisher's distribution
    cost = ((freedom + _OUTLIERS) * np.log1p(freedom * ratio / _OUTLIERS) - freedom * np.log(ratio)).sum(axis=2) / 2
    cost[1:] += _EVIDENCE
    cost[:, 1:] += _EVIDENCE / 2
    shot, shape = np.unravel_index(cost.argmin(), cost.shape)
    return float(_SHOT_NOISES[shot]), float(_SHAPE_ERRORS[shape])
