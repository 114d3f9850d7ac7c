"""Patterns as an image shows them.

A class gives a composition only roughly, and detectors lose part of a weak isotope. Where envelopes overlap, that error
would pass from one compound to the next. Strong compounds that overlap nothing show how large it is.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from daskdeconv.model.compounds.envelopes import Envelope

_STRONGEST = 40
_FAINTEST = 0.03  # of the strongest: noise and ghosts would outvote a few true compounds
_NEAREST = 5  # in mass. Their median ignores two that hide another compound.
_FEWEST = 3


def calibrated(envelopes: Sequence[Envelope], mz: np.ndarray, heights: np.ndarray) -> list[Envelope]:
    """The envelopes, with the patterns of those that overlap corrected. `heights` is the mean of each feature."""
    users = np.bincount(np.concatenate([each.features for each in envelopes]), minlength=len(mz))
    references = [each for each in envelopes if each.charge and users[each.features[0]] == 1]
    references.sort(key=lambda each: -heights[each.features[0]])
    seen = defaultdict(list)  # for each isotope: a compound's mass, and its measured over its predicted height
    for envelope in references[:_STRONGEST]:
        if heights[envelope.features[0]] < _FAINTEST * heights[references[0].features[0]]:
            break
        amounts = heights[envelope.features] / envelope.shares
        for isotope, amount, feature in zip(_isotopes(envelope, mz), amounts, envelope.features, strict=True):
            if users[feature] == 1:
                seen[isotope].append((envelope.mz * envelope.charge, amount / amounts[0]))

    corrected = []
    for envelope in envelopes:
        if envelope.charge and users[envelope.features].max() > 1:
            mass = envelope.mz * envelope.charge
            shares = envelope.shares * [_correction(seen[isotope], mass) for isotope in _isotopes(envelope, mz)]
            envelope = envelope._replace(shares=shares * envelope.shares.sum() / shares.sum())
        corrected.append(envelope)
    return corrected


def _isotopes(envelope: Envelope, mz: np.ndarray) -> list[int]:
    """The nominal mass of each feature above the first."""
    return np.round((mz[envelope.features] - mz[envelope.features[0]]) * envelope.charge).astype(int).tolist()


def _correction(seen: list[tuple[float, float]], mass: float) -> float:
    if len(seen) < _FEWEST:
        return 1.0
    nearest = sorted(seen, key=lambda pair: abs(pair[0] - mass))[:_NEAREST]
    return float(np.median([ratio for _, ratio in nearest]))
