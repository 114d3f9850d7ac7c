"""Gaps in an axis that all spectra share: zeros that were stripped, or ranges that were not measured."""

from collections.abc import Sequence

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.axis.spacing import Spacing, is_lattice
from daskdeconv.io.spectra import RawSpectrum

FEWEST_POINTS = 8
SHORT_GAP_STEPS = 2.5  # rounding the m/z values can make one step look like two
LOW_SHARE = 0.7
MANY_GAPS = 5


def with_stripped_channels(sample: Sequence[RawSpectrum]) -> np.ndarray | None:
    """The shared axis of `sample` with its stripped channels put back, or None if the intensities show none."""
    mz = sample[0].mz
    with np.errstate(invalid="ignore", over="ignore"):
        total = np.stack([spectrum.intensity for spectrum in sample]).sum(axis=0, dtype=np.float64)
    if len(mz) < FEWEST_POINTS or not (np.isfinite(total) & (total >= 0)).all() or not total.any():
        return None
    if not is_lattice(mz):
        return None
    spacing = Spacing.of_sparse_axes([mz]) or Spacing.of_grid(mz)
    gaps = _outside_peaks(total, mz, spacing)
    steps = np.diff(mz)[gaps] / spacing.at(mz[gaps])
    is_long = steps > SHORT_GAP_STEPS
    if not is_long.any():
        return None

    low = _could_border_zero(total, gaps)
    borders = np.r_[0, gaps[is_long], gaps[is_long] + 1, len(mz) - 1]
    # Values under a threshold may have gone too, which leaves high borders. Nobody cuts out so much, so often.
    is_mostly_gaps = is_long.sum() >= MANY_GAPS and steps[is_long].sum() > len(mz)
    if low[borders].mean() < LOW_SHARE and not is_mostly_gaps:
        return None
    are_zeros = is_long | low[gaps] | low[gaps + 1] | (is_mostly_gaps and spacing.is_exact)
    try:
        return spacing.filled(mz, gaps[are_zeros])
    except InputError:  # too many channels, and the spectra can still be read as they are
        return None


def _outside_peaks(intensity: np.ndarray, mz: np.ndarray, spacing: Spacing) -> np.ndarray:
    """The gaps, less those that are only steps of a rounded axis, which shows by having them in its peaks too."""
    gaps = spacing.gaps(mz)
    is_tall = intensity > 4 * np.quantile(intensity[intensity > 0], 0.25)
    in_peak = is_tall[1:] & is_tall[:-1]
    if in_peak[gaps].sum() <= max(3, 0.05 * in_peak.sum()):
        return gaps
    steps = np.diff(mz)[gaps] / spacing.at(mz[gaps])
    return gaps[steps > np.quantile(steps[in_peak[gaps]], 0.9) + 1.5]


def _could_border_zero(intensity: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Whether each point is so low that the channel beside it may have been zero."""
    low = intensity <= 0.25 * np.median(intensity[intensity > 0])
    if not intensity.all():  # zeros were kept elsewhere, so only padding or the foot of a peak is evidence
        return low
    changes = np.abs(np.diff(intensity))
    one_count = changes[changes > 0].min(initial=intensity.min())
    changes[gaps] = 0
    slope = np.maximum(np.r_[0, changes], np.r_[changes, 0])
    return low | (intensity <= 3 * np.maximum(slope, one_count))
