"""Which features are the isotopes of one compound, judged on a sample of pixels.

The features are visited in rising order of m/z. If the compounds found so far explain a feature's image, it is only an
isotope. If not, what is left of it is the first peak of a new compound, whose later isotopes are then taken from the
features above it.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from daskdeconv.model.compounds.patterns import Composition, isotope_pattern

NO_CHARGE = 0

_WHOLE = np.ones(1)
_MASS_STEP = 0.02  # masses within this share of each other have one pattern
_CARBON_SPACING = 1.00335
_LEAST_TOLERANCE = 0.012  # in m/z: one more double bond lies 0.009 from the third isotope, and the two often merge
_MOST_TOLERANCE = 0.2  # of the spacing of the isotopes
_FAINT = 0.2  # a peak under this share of another may have gone undetected, and is poor evidence if it has not
_MISSABLE = 0.5  # of the tallest isotope: a faint compound may show only the top of its envelope
_LEAST_RATIO = 0.5  # measured over predicted: detectors with a threshold lose much of a weak isotope
_SAME_CORRELATION = 0.6
_NOISY_CORRELATION = 0.3  # enough if the heights are right too, since noise hides a faint picture
_SAME_MISFIT = 0.15  # an even image correlates with nothing, but is still a multiple of its isotope's
_MOST_SHORTFALL = 0.05
_PATTERN_ERROR = 0.3  # of an isotope: a class gives the composition only roughly
_ENVELOPE_ERROR = 0.05  # of the tallest isotope: one atom of sulphur adds this to the third
_NOISE_MULTIPLE = 3.0


class Envelope(NamedTuple):
    """One compound. No two have the same first feature."""

    mz: float  # monoisotopic: of each element's most abundant isotope
    charge: int
    features: np.ndarray  # their indices, in rising order of m/z
    shares: np.ndarray  # the height of each, over the summed heights of all isotopes, detected or not


class _Features(NamedTuple):
    mz: np.ndarray  # rising
    fwhm: np.ndarray | None
    tolerance: np.ndarray


def find_envelopes(
    heights: np.ndarray, mz: np.ndarray, fwhm: np.ndarray | None, unit: Composition, max_charge: int
) -> list[Envelope]:
    """The compounds in `heights` (pixels, features), in rising order of m/z. Every feature is in at least one."""
    order = np.argsort(mz, kind="stable")
    images = np.array(heights.T[order], float)
    widths = None if fwhm is None else fwhm[order]
    tolerance = _measured_tolerance(images, mz[order]) if widths is None else widths / 2
    features = _Features(mz[order], widths, np.maximum(tolerance, _LEAST_TOLERANCE))

    candidates = defaultdict(list)
    for charge in range(1, max_charge + 1):
        for first, candidate in _candidates(features, unit, charge):
            candidates[first].append(candidate)

    left = images.copy()
    slack = np.zeros((len(mz), 2))  # by how much of each image earlier compounds may be wrong: its mean, and its noise
    claimed = np.zeros(len(mz), bool)
    envelopes = []
    for first in range(len(mz)):
        if claimed[first] and _is_explained(images[first], left[first], *slack[first]):
            continue
        image = np.maximum(left[first], 0)
        plausible = [each for each in candidates[first] if _has_isotope(image, each, left)]
        if not plausible:
            envelopes.append(Envelope(features.mz[first], NO_CHARGE, order[first : first + 1], _WHOLE))
            continue
        envelope = max(plausible, key=lambda each: _explained_signal(image, each, left))
        isotopes = envelope.features[1:]
        slack[isotopes] += _slack(image, envelope, left)
        left[isotopes] -= _predicted(image, envelope)
        claimed[isotopes] = True
        envelopes.append(envelope._replace(features=order[envelope.features]))
    return sorted(envelopes, key=lambda each: each.mz)


def doubts(envelopes: Sequence[Envelope], mz: np.ndarray) -> list[str]:
    """What users must be told of these compounds of the features at `mz`."""
    unseen = [each.mz for each in envelopes if np.abs(mz[each.features] - each.mz).min() * each.charge > 0.5]
    if not unseen:
        return []
    listed = ", ".join(f"{value:.2f}" for value in unseen[:5]) + ", ..." * (len(unseen) > 5)
    return [
        f"The monoisotopic peak is too faint to be seen in {len(unseen):,} of {len(envelopes):,} compounds (m/z "
        f"{listed}). Their m/z is inferred from the isotope pattern, and may be off by an isotope or two."
    ]


def _measured_tolerance(images: np.ndarray, mz: np.ndarray) -> np.ndarray:
    """Without a peak width: from how far features with the same picture are from being one carbon isotope apart."""
    above = _nearest(mz, mz + _CARBON_SPACING)
    errors = np.abs(mz[above] - mz - _CARBON_SPACING)
    close = np.flatnonzero(errors < _MOST_TOLERANCE)
    pairs = [at for at in close if _is_same_picture(images[at], images[above[at]])]
    if not pairs:
        return np.zeros(len(mz))
    return 6 * np.median(errors[pairs] / mz[pairs]) * mz  # four standard deviations


def _nearest(rising: np.ndarray, values: np.ndarray) -> np.ndarray:
    above = np.minimum(np.searchsorted(rising, values), len(rising) - 1)
    below = np.maximum(above - 1, 0)
    return np.where(values - rising[below] < rising[above] - values, below, above)


def _candidates(features: _Features, unit: Composition, charge: int) -> Iterator[tuple[int, Envelope]]:
    """The envelopes of one charge that position alone allows, each with its first feature."""
    mz, fwhm, tolerance = features
    reach = np.minimum(tolerance, _MOST_TOLERANCE / charge)
    bins = np.round(np.log(mz * charge) / _MASS_STEP)
    for members in np.split(np.arange(len(mz)), np.flatnonzero(np.diff(bins)) + 1):
        offsets, abundances = isotope_pattern(unit, np.exp(bins[members[0]] * _MASS_STEP))
        # The lightest isotopes of a heavy compound are too faint to be features.
        for start in range(min(_first_strong(abundances, _MISSABLE) + 1, len(abundances) - 1)):
            places = mz[members, np.newaxis] + (offsets - offsets[start]) / charge
            nearest = _nearest(mz, places)
            found = np.abs(mz[nearest] - places) <= reach[members, np.newaxis]
            found[:, :start] = False
            heights = abundances / (np.ones_like(places) if fwhm is None else np.interp(places, mz, fwhm))
            shares = heights / heights.sum(axis=1, keepdims=True)
            witness = start + 1 + _first_strong(abundances[start + 1 :])
            anchor = np.argmin(np.where(found, np.abs(offsets), np.inf), axis=1)  # the nearest to monoisotopic
            for row in np.flatnonzero(found[:, witness]):
                monoisotopic = mz[nearest[row, anchor[row]]] - offsets[anchor[row]] / charge
                yield members[row], Envelope(monoisotopic, charge, nearest[row, found[row]], shares[row, found[row]])


def _first_strong(heights: np.ndarray, share: float = _FAINT) -> int:
    return int(np.argmax(heights > share * heights.max()))


def _predicted(image: np.ndarray, envelope: Envelope) -> np.ndarray:
    """The images of the later isotopes, from that of the first."""
    return np.outer(envelope.shares[1:] / envelope.shares[0], image)


def _has_isotope(image: np.ndarray, envelope: Envelope, left: np.ndarray) -> bool:
    """Whether the next isotope has the compound's picture, or has room for it everywhere under another's."""
    witness = 1 + _first_strong(envelope.shares[1:])
    predicted = image * (envelope.shares[witness] / envelope.shares[0])
    measured = left[envelope.features[witness]]
    if predicted.sum() <= max(_FAINT * _LEAST_RATIO * measured.sum(), 0):
        return False  # anything fits under a much stronger neighbour
    if _is_same_picture(predicted, measured):
        return bool(measured @ predicted >= _LEAST_RATIO * (predicted @ predicted))
    if _differs_by_noise(predicted, measured):
        return True
    return bool(np.maximum(predicted - measured, 0).sum() <= _MOST_SHORTFALL * predicted.sum())


def _differs_by_noise(predicted: np.ndarray, measured: np.ndarray) -> bool:
    """Whether two images have the same mean and some likeness, and their difference has no picture."""
    if abs(measured.sum() / predicted.sum() - 1) > _PATTERN_ERROR:
        return False
    by_chance = _NOISE_MULTIPLE / math.sqrt(len(measured))
    if _correlation(predicted, measured) <= max(_NOISY_CORRELATION, by_chance):
        return False
    difference = measured - predicted
    return _correlation(difference[1:], difference[:-1]) < by_chance  # a sample holds runs of neighbours


def _explained_signal(image: np.ndarray, envelope: Envelope, left: np.ndarray) -> float:
    """How much of the later features an envelope accounts for, less what it predicts in vain."""
    predicted = _predicted(image, envelope).sum(axis=1)
    measured = left[envelope.features[1:]].sum(axis=1)
    return float(np.sum(predicted - 2 * np.maximum(predicted - measured, 0)))


def _unlike(image: np.ndarray, model: np.ndarray) -> float:
    """The RMS of what no multiple of `model` explains of `image`."""
    norm = model @ model
    rest = image - model * (image @ model / norm) if norm else image
    return math.sqrt(rest @ rest / len(rest))


def _is_same_picture(one: np.ndarray, other: np.ndarray) -> bool:
    if not (one.any() and other.any()):
        return False
    if _unlike(other, one) <= _SAME_MISFIT * math.sqrt(other @ other / len(other)):
        return True
    return _correlation(one, other) > _SAME_CORRELATION


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    one = one - one.mean()
    other = other - other.mean()
    return float(one @ other / (math.sqrt((one @ one) * (other @ other)) or 1))


def _slack(image: np.ndarray, envelope: Envelope, left: np.ndarray) -> np.ndarray:
    """For each later isotope, the mean and the RMS that may be left of its image if it is this compound's alone."""
    ratios = envelope.shares[1:] / envelope.shares[0]
    floor = _ENVELOPE_ERROR * max(ratios.max(), 1)
    # Another compound adds to the scatter of an isotope, so the cleanest tells the noise. Taller peaks have more.
    scatter = np.array([_unlike(left[at], image) for at in envelope.features[1:]])
    noise = np.min(scatter * np.sqrt(np.maximum(ratios[:, np.newaxis] / ratios, 1)), axis=1)
    # Heights cannot be negative, so noise raises the mean of a faint image.
    mean = (_PATTERN_ERROR * ratios + floor) * image.mean() + noise / 2
    return np.column_stack([mean, _NOISE_MULTIPLE * noise + floor * image.mean()])


def _is_explained(image: np.ndarray, left: np.ndarray, mean_slack: float, noise_slack: float) -> bool:
    """Whether what is left of a feature's image is neither too much, nor a picture of its own."""
    if left.mean() > mean_slack:
        return False
    return left.mean() <= 0 or _unlike(left, image - left) <= noise_slack
