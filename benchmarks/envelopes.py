"""Scoring against chemistry. A known ion has peaks at its isotopes, so any other peak among them is a ghost."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

MARGIN = 0.5  # in m/z: how far beyond the outer isotopes ghosts are counted
GHOST_SHARE = 0.02  # of the largest peak in the envelope, below which a ghost misleads nobody
ISOTOPE_TOLERANCE = 0.25  # in m/z
NEIGHBOUR_TOLERANCE = 0.45  # in FWHM, so that one peak midway between a close pair is neither of them
TURNS = 3  # neighbours are planted beside a third of the ions at a time, so that the instrument still looks itself


class Envelope(NamedTuple):
    """The isotopes of one ion that reach a tenth of its tallest."""

    mz: np.ndarray
    abundance: np.ndarray


class Picked(NamedTuple):
    """The peaks that a method reports, with areas or heights as their amounts."""

    mz: np.ndarray
    amount: np.ndarray


class Tally(NamedTuple):
    found: int
    true: int
    ghosts: int

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        return cls(*map(sum, zip(*tallies, strict=True)))

    @property
    def f1(self) -> float:
        return 2 * self.found / (self.found + self.true + self.ghosts)


class Neighbour(NamedTuple):
    """A copy of a measured envelope, at a higher m/z."""

    parent: Envelope
    fwhm: float
    shift: float


def read_envelopes(data: Path) -> dict[str, list[Envelope]]:
    """The known ions of each set, from the folder of public data."""
    listed = json.loads((data / "instruments" / "envelopes.json").read_text("utf-8"))
    return {
        name: [Envelope(np.array(ion["mz"]), np.array(ion["abundance"])) for ion in ions]
        for name, ions in listed.items()
    }


def _assign(places: np.ndarray, tolerance: float, picked: Picked) -> tuple[np.ndarray, int]:
    """The amount of the largest peak near each place, or zero, and the number of ghosts. A peak serves one place."""
    among = (picked.mz > places.min() - MARGIN) & (picked.mz < places.max() + MARGIN)
    mz = picked.mz[among]
    unclaimed = picked.amount[among].astype(float)
    least = GHOST_SHARE * unclaimed.max(initial=0)
    amounts = np.zeros(len(places))
    for index, place in enumerate(places):
        candidates = np.where(np.abs(mz - place) < tolerance, unclaimed, 0)
        if candidates.any():
            amounts[index] = candidates.max()
            unclaimed[candidates.argmax()] = 0
    return amounts, int(np.sum((unclaimed > 0) & (unclaimed >= least)))


def score_isotopes(envelopes: list[Envelope], picked: Picked) -> Tally:
    tallies = []
    for envelope in envelopes:
        amounts, ghosts = _assign(envelope.mz, ISOTOPE_TOLERANCE, picked)
        tallies.append(Tally(int(np.count_nonzero(amounts)), len(amounts), ghosts))
    return Tally.total(tallies)


def ratio_error(envelopes: list[Envelope], picked: Picked) -> float:
    """The share of an ion's signal that is on the wrong isotope, as a mean over the ions. A lost ion counts as 1."""
    errors = np.ones(len(envelopes))
    for index, envelope in enumerate(envelopes):
        amounts, _ = _assign(envelope.mz, ISOTOPE_TOLERANCE, picked)
        if amounts.any():
            errors[index] = 1 - np.minimum(amounts / amounts.sum(), envelope.abundance / envelope.abundance.sum()).sum()
    return float(errors.mean())


def _width_of_tallest(mz: np.ndarray, intensity: np.ndarray, envelope: Envelope) -> float:
    """Read off the spectrum, so that it owes nothing to any method."""
    around = envelope.mz[envelope.abundance.argmax()] + np.linspace(-0.45, 0.45, 300)
    heights = np.interp(around, mz, intensity)
    upper = around[heights - heights.min() > np.ptp(heights) / 2]
    return float(upper[-1] - upper[0])


def plant_neighbours(
    mz: np.ndarray, intensity: np.ndarray, parents: list[Envelope], *, gap: float, share: float
) -> tuple[np.ndarray, list[Neighbour]]:
    """The spectrum with a copy of each parent, `gap` FWHM above it and `share` of its height."""
    planted = intensity.astype(float)
    neighbours = []
    for parent in parents:
        fwhm = _width_of_tallest(mz, intensity, parent)
        neighbours.append(Neighbour(parent, fwhm, gap * fwhm))
        first = parent.mz[0] - 0.6
        last = parent.mz[-1] + 1.6  # with one more isotope, and its tail
        background = np.quantile(intensity[(mz > first - 10) & (mz < last + 10)], 0.3)
        origin = mz - gap * fwhm
        copied = (origin > first) & (origin < last)
        planted[copied] += share * (np.interp(origin[copied], mz, intensity) - background)
    return planted, neighbours


def score_neighbours(neighbours: list[Neighbour], picked: Picked) -> Tally:
    """Only the copies count as found, and the parents choose their peaks first."""
    tallies = []
    for parent, fwhm, shift in neighbours:
        amounts, ghosts = _assign(np.concatenate([parent.mz, parent.mz + shift]), NEIGHBOUR_TOLERANCE * fwhm, picked)
        copies = amounts[len(parent.mz) :]
        tallies.append(Tally(int(np.count_nonzero(copies)), len(copies), ghosts))
    return Tally.total(tallies)
