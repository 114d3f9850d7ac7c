"""Profile or centroid: judged by the data, and by the file's label where the data do not say."""

from collections.abc import Sequence

import numpy as np

from daskdeconv.io.axis.spacing import even_pairs, in_runs
from daskdeconv.io.spectra import Notes, RawSpectrum

FEWEST_POINTS = 16


def spectrum_type(sample: Sequence[RawSpectrum], labels: set[str]) -> tuple[str, Notes]:
    """Either "profile" or "centroid", with a note if that contradicts the label."""
    label = min(labels) if len(labels) == 1 else None
    votes = [vote for spectrum in sample if (vote := _judged(spectrum, label))]
    verdict = max(("profile", "centroid"), key=votes.count) if votes else label or "profile"
    if label and verdict != label:
        return verdict, (
            f"The spectra are labelled as {label}, but look like {verdict} data and are read as such. "
            f"If the label is right, say so (spectrum_type={label!r}, --spectrum-type {label}).",
        )
    if len(labels) > 1:
        return verdict, (f"The spectra are labelled as both profile and centroid. They are read as {verdict} data.",)
    return verdict, ()


def are_scattered(sample: Sequence[RawSpectrum]) -> bool:
    """Whether the spectra are separate points, such as single ions, between which nothing may be interpolated."""

    def is_scattered(spectrum: RawSpectrum) -> bool:
        if len(spectrum.mz) < 3:
            return len(spectrum.mz) == 1
        steps = np.diff(spectrum.mz)
        uneven = in_runs(steps).mean() < 0.2 and even_pairs(steps, 0.05).mean() < 0.25
        return bool(uneven) and _smoothness(_sizes(spectrum)) < 0.5

    return sum(map(is_scattered, sample)) > len(sample) / 2


def _sizes(spectrum: RawSpectrum) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.abs(np.nan_to_num(spectrum.intensity.astype(np.float64), posinf=0, neginf=0))


def _judged(spectrum: RawSpectrum, label: str | None) -> str | None:
    mz = spectrum.mz
    size = _sizes(spectrum)
    if len(mz) < FEWEST_POINTS or not np.ptp(size) or _are_few_ions(size[size > 0]):
        return None
    size = size / size.max()
    steps = np.diff(mz)
    isotopic = np.abs(steps - 1.003) < 0.02  # a list of peaks has even steps too, between isotopes
    runs = in_runs(steps)
    regular = runs.mean() > 0.9 or (runs & ~isotopic).mean() > 0.5
    smoothness = _smoothness(size)

    if _are_padded_centroids(size, steps, label):
        return "centroid"
    if regular:
        too_coarse = np.median(steps) > 0.01 * abs(np.median(mz))
        return None if smoothness < 0.3 or too_coarse else "profile"
    flanked = even_pairs(steps, 0.05) & ~isotopic[1:]
    if size[1:-1][flanked].sum() > 0.4 * size.sum() and flanked.mean() > 0.25:
        return "profile"  # narrow peaks, with the zeros between them stripped
    return None if smoothness > 0.7 or (label == "profile" and smoothness > 0.5) else "centroid"


def _are_padded_centroids(size: np.ndarray, steps: np.ndarray, label: str | None) -> bool:
    """Whether the peaks are single points between zeros, as on a grid or where a converter has padded each."""
    inner = size[1:-1]
    alone = (size[:-2] == 0) & (size[2:] == 0)
    if inner[alone].sum() > 0.9 * size.sum():
        return True
    # Close centroids have no zero between them, but only a profile has even runs of points above zero.
    in_profile = (size[:-2] > 0) & (size[2:] > 0) & even_pairs(steps)
    return label == "centroid" and not size.all() and inner[in_profile].sum() < 0.1 * size.sum()


def _are_few_ions(size: np.ndarray) -> bool:
    """Whether these are small counts, in any unit. Those are isolated in profile data too."""
    if size.max() / 1000 > size.min():
        return False
    counts = size / size.min()
    return bool(np.abs(counts - np.rint(counts)).max() < 1e-3 and np.median(counts) < 4)


def _smoothness(size: np.ndarray) -> float:
    """The correlation between neighbouring points."""
    if not np.ptp(size):
        return 0.0
    centred = size / size.max()
    centred -= centred.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred))
