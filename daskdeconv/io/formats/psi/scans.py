"""Scans of different kinds in one source, of which one kind is read."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats.psi.vocabulary import MS_LEVEL, Terms, polarities, spectrum_labels
from daskdeconv.io.spectra import Notes

ALL = "all"
FILTER_STRING = "MS:1000512"
MOBILITY_NOTE = "The spectra are resolved by ion mobility, and are summed over it."
_SIM_SPECTRUM = "MS:1000582"
_ANALYSERS = {
    "FTMS": re.compile(r"\bftms\b|orbitrap|cyclotron|\bft-?icr\b", re.IGNORECASE),
    "ITMS": re.compile(r"\bitms\b|ion trap", re.IGNORECASE),
    "ASTMS": re.compile(r"\bastms\b|astral|asymmetric track", re.IGNORECASE),
    "TOF": re.compile(r"\btof(ms)?\b|time.of.flight", re.IGNORECASE),
    "quadrupole": re.compile(r"\b[st]qms\b|quadrupole", re.IGNORECASE),
}
_MODE = re.compile(r"\b(Full|SIM|SRM|CRM|Z)\b")  # in a Thermo filter string


class ScanKind(NamedTuple):
    """What sets scans apart that must not be fitted together. A word is empty where the file does not say."""

    level: str = "MS1"
    analyser: str = ""
    polarity: str = ""
    mode: str = ""
    label: str = ""  # "profile" or "centroid"
    instrument: str = ""  # the id of its configuration

    @classmethod
    def of(cls, terms: Terms, instrument: str = "", analyser: str = "") -> "ScanKind":
        """The kind of a scan with these terms. Its filter string outranks the `analyser` of its instrument."""
        text = terms.get(FILTER_STRING, {}).get("value", "")
        signs = polarities(terms) or [word for sign, word in ((" + ", "positive"), (" - ", "negative")) if sign in text]
        mode = _MODE.search(text)
        labels = spectrum_labels(terms)
        return cls(
            level=level_name(terms.get(MS_LEVEL, {}).get("value", "")),
            analyser=analyser_name(text) or analyser_name(analyser),
            polarity=signs[0] if len(signs) == 1 else "",
            mode=mode[1] if mode else "SIM" * (_SIM_SPECTRUM in terms),
            label=min(labels) if len(labels) == 1 else "",
            instrument=instrument,
        )


def level_name(text: str) -> str:
    """Some exporters count the levels from 0."""
    return f"MS{max(1, int(text))}" if re.fullmatch(r"\s*[0-9]{1,3}\s*", text) else "MS1"


def analyser_name(text: str) -> str:
    return next((name for name, pattern in _ANALYSERS.items() if pattern.search(text)), "")


def comparable(kinds: Sequence[ScanKind]) -> list[ScanKind]:
    """The kinds in one file, without what means nothing beyond it: ids, and labels, which are often wrong."""
    labels = {kind.label for kind in kinds}
    instruments = {kind.instrument for kind in kinds}
    needs_id = len(instruments) > len({kind.analyser for kind in kinds})
    return [
        kind._replace(label=kind.label * (len(labels) > 1), instrument=kind.instrument * needs_id) for kind in kinds
    ]


class Choice(NamedTuple):
    kinds: set[ScanKind]
    notes: Notes

    def attrs(self) -> dict[str, Any]:
        signs = sorted({kind.polarity for kind in self.kinds} - {""})
        levels = {kind.level for kind in self.kinds}
        attrs: dict[str, Any] = {"polarity": " and ".join(signs)} if signs else {}
        if len(levels) == 1 and levels != {"MS1"}:
            attrs["ms_level"] = _level_number(levels.pop())
        return attrs


def choose_scans(counts: Mapping[ScanKind, int], wanted: str | None) -> Choice:
    """The kinds to read, of those counted in the order of the source.

    Of the scans that have all the words of `wanted`, it is the most numerous kind at the lowest MS level.
    """
    words = set(re.findall(r"[^\s,]+", (wanted or "").lower()))
    if words == {ALL}:
        names = _names(counts)
        mixed = f"Scans of different kinds are read together: {_listed(names, counts)}."
        return Choice(set(counts), (mixed,) if len(set(names.values())) > 1 else ())

    matching = {kind: count for kind, count in counts.items() if words <= _words(kind)}
    if not matching:
        held = _listed({kind: " ".join(filter(None, kind)) for kind in counts}, counts)
        raise InputError(f"No scan is of the kind {wanted!r}. The source holds: {held}. Choose with those words.")
    best = min(matching, key=lambda kind: (_level_number(kind.level), -matching[kind]))
    chosen = set()
    for kind in (best, *matching):
        # A scan that does not say, such as a text file, goes with any other.
        if all(own == other or not (own and other) for own, other in zip(best, kind, strict=True)):
            best = ScanKind(*(own or other for own, other in zip(best, kind, strict=True)))
            chosen.add(kind)
    if len(chosen) == len(matching):
        return Choice(chosen, ())
    return Choice(chosen, (_left_out(counts, chosen, best),))


def _left_out(counts: Mapping[ScanKind, int], chosen: set[ScanKind], best: ScanKind) -> str:
    names = _names({**counts, best: 0})
    others = {kind: names[kind] for kind in counts if kind not in chosen}
    read = sum(counts[kind] for kind in chosen)
    example = next(iter(others.values()))
    return (
        f"The source has scans of several kinds. It is read as {names[best]} alone ({read:,} of MS level "
        f"{_level_number(best.level)}), without {_listed(others, counts)}. "
        f"Choose with scans= or --scans, as in {example!r}, or give {ALL!r}."
    )


def _level_number(name: str) -> int:
    return int(name.removeprefix("MS"))


def _words(kind: ScanKind) -> set[str]:
    return set(" ".join(kind).lower().split())


def _names(kinds: Mapping[ScanKind, int]) -> dict[ScanKind, str]:
    """Each kind in the words that tell it from the others."""
    differs = [len(set(values) - {""}) > 1 for values in zip(*kinds, strict=True)]
    return {
        kind: " ".join(word for word, tells in zip(kind, differs, strict=True) if word and tells) or "unnamed"
        for kind in kinds
    }


def _listed(names: Mapping[ScanKind, str], counts: Mapping[ScanKind, int]) -> str:
    totals: Counter[str] = Counter()
    for kind, name in names.items():
        totals[name] += counts[kind]
    return ", ".join(f"{name} ({count:,})" for name, count in totals.items())


def summed_over_mobility(mz: np.ndarray, intensity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A spectrum whose points each have a mobility too, with one point for each m/z."""
    axis, channel = np.unique(mz, return_inverse=True)
    return axis, np.bincount(channel, intensity)
