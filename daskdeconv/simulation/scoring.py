"""How close fits come to the truth of a simulation."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from daskdeconv.simulation.spectra import UNMEASURED, Spectrum, Tissue

HIT_FWHM = 1 / 3  # a found peak this close to a true one is that peak


class Found(NamedTuple):
    """What a method found in one spectrum."""

    peak_mz: np.ndarray
    peak_height: np.ndarray
    baseline: np.ndarray


class Score(NamedTuple):
    f1: float
    recall: float  # the share of the true peaks that were found
    false_peaks: float  # per spectrum
    height_error: float  # the median over the hits, as a fraction of the true height
    baseline_error: float  # the root mean square, in standard deviations of the noise


def match_peaks(true_mz: np.ndarray, found_mz: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices of the true and of the found peaks that pair off, closest first, within each true peak's tolerance."""
    distance = np.abs(np.subtract.outer(true_mz, found_mz)) / tolerance[:, None]
    close = np.argwhere(distance <= 1)
    partner: dict[int, int] = {}
    for true, found in close[np.argsort(distance[tuple(close.T)], kind="stable")].tolist():
        if true not in partner and found not in partner.values():
            partner[true] = found
    return np.fromiter(partner, int), np.fromiter(partner.values(), int)


def score_fits(mz: np.ndarray, fwhm: np.ndarray, fits: Iterable[tuple[Spectrum, Found]]) -> Score:
    """Score pairs of a simulated spectrum and what was found in it. `fwhm` is the true width at each channel."""
    true_count = found_count = 0
    height_errors: list[float] = []
    baseline_errors = []
    for truth, found in fits:
        true, hit = match_peaks(truth.peak_mz, found.peak_mz, HIT_FWHM * np.interp(truth.peak_mz, mz, fwhm))
        true_count += len(truth.peak_mz)
        found_count += len(found.peak_mz)
        height_errors.extend(np.abs(found.peak_height[hit] / truth.peak_height[true] - 1))
        baseline_errors.append(np.mean(((found.baseline - truth.baseline) / truth.noise) ** 2))
    hits = len(height_errors)
    return Score(
        f1=2 * hits / (true_count + found_count) if true_count + found_count else 1.0,
        recall=hits / true_count if true_count else 1.0,
        false_peaks=(found_count - hits) / len(baseline_errors),
        height_error=float(np.median(height_errors)) if hits else np.nan,
        baseline_error=float(np.sqrt(np.mean(baseline_errors))),
    )


class ImageScore(NamedTuple):
    correlation: np.ndarray  # of each true ion's image with its feature's, or 0 if it has none
    error: np.ndarray  # the root mean square over the ion's mean, once the two have the same sum, or 1
    false_features: int


def score_images(tissue: Tissue, feature_mz: np.ndarray, images: np.ndarray) -> ImageScore:
    """Score `images`, which are (y, x, features) like the tissue's own."""
    measured = tissue.regions != UNMEASURED
    true, hit = match_peaks(tissue.ion_mz, feature_mz, HIT_FWHM * np.interp(tissue.ion_mz, tissue.mz, tissue.fwhm))
    truth = tissue.ion_images[measured][:, true]
    found = np.nan_to_num(images[measured][:, hit])
    found = found * truth.sum(axis=0) / np.maximum(found.sum(axis=0), 1e-300)
    correlation = np.zeros(len(tissue.ion_mz))
    error = np.ones(len(tissue.ion_mz))
    products = ((truth - truth.mean(axis=0)) * found).mean(axis=0)
    correlation[true] = products / np.maximum(truth.std(axis=0) * found.std(axis=0), 1e-300)
    error[true] = np.sqrt(((found - truth) ** 2).mean(axis=0)) / truth.mean(axis=0)
    return ImageScore(correlation, error, len(feature_mz) - len(hit))
