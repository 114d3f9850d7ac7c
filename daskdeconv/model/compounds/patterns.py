"""The isotope pattern that a compound of some kind has at a given mass."""

from functools import cache, lru_cache
from typing import NamedTuple

import molmass
import numpy as np

from daskdeconv.errors import InputError

Composition = tuple[tuple[str, float], ...]  # the number of atoms of each element

KINDS: dict[str, Composition] = {
    # Averagine: Senko, Beu and McLafferty, J. Am. Soc. Mass Spectrom. 6:229 (1995).
    "peptide": (("C", 4.9384), ("H", 7.7583), ("N", 1.3577), ("O", 1.4773), ("S", 0.0417)),
    # The mean of PC 34:1, PE 38:4, PS 40:6 and PI 38:4.
    "lipid": (("C", 44.5), ("H", 80.25), ("N", 0.75), ("O", 9.75), ("P", 1)),
    # The residues of a biantennary N-glycan, Hex5HexNAc4.
    "glycan": (("C", 62), ("H", 102), ("N", 4), ("O", 45)),
}
_NEGLIGIBLE = 1e-4  # of the tallest isotope


class Pattern(NamedTuple):
    """A compound's isotopes by nominal mass, from the lightest. Their fine structure is merged."""

    offsets: np.ndarray  # the mean mass of each, above the monoisotopic one, which may be too faint to be here
    abundances: np.ndarray  # they sum to 1


def repeating_unit(kind: str) -> Composition:
    """The composition of a class of compounds, or of a formula."""
    remedy = f"Give {', '.join(KINDS)}, or the formula of a repeating unit, such as C2H4O."
    if not isinstance(kind, str):
        raise InputError(f"kind cannot be {kind!r:.80}. {remedy}")
    if kind.lower() in KINDS:
        return KINDS[kind.lower()]
    refusal = f"{kind!r:.80} is neither a kind of compound nor a formula. {remedy}"
    try:
        # Without these options, "PEG" would be read as a tripeptide.
        formula = molmass.Formula(kind, parse_groups=False, parse_oligos=False)
        unit = tuple((item.symbol, float(item.count)) for item in formula.composition().values())
    except (molmass.FormulaError, ValueError) as error:
        raise InputError(refusal) from error
    if not unit:
        raise InputError(refusal)
    if any(symbol not in molmass.ELEMENTS for symbol, _ in unit):
        raise InputError(f"The formula {kind!r:.80} has a charge or a labelled isotope. Give only its elements.")
    return unit


def isotope_pattern(unit: Composition, mass: float) -> Pattern:
    """The pattern of as many units as weigh `mass`, rounded to whole atoms."""
    units = mass / sum(count * _element(symbol)[0] for symbol, count in unit)
    return _pattern_of(tuple((symbol, round(count * units)) for symbol, count in unit))


@cache
def _element(symbol: str) -> tuple[float, np.ndarray, np.ndarray]:
    """The mass of the most abundant isotope, and for each nominal mass, the abundance and the mass above that one."""
    isotopes = sorted(molmass.ELEMENTS[symbol].isotopes.items())
    first = isotopes[0][0]
    principal = max((isotope for _, isotope in isotopes), key=lambda isotope: isotope.abundance)
    abundances, offsets = np.zeros((2, isotopes[-1][0] - first + 1))
    for number, isotope in isotopes:
        abundances[number - first] = isotope.abundance
        offsets[number - first] = isotope.mass - principal.mass
    return principal.mass, abundances, offsets


@lru_cache(maxsize=4096)
def _pattern_of(atoms: tuple[tuple[str, int], ...]) -> Pattern:
    """Each atom convolves the pattern with its own, so the transforms multiply. Mass follows by the product rule."""
    elements = [(count, *_element(symbol)[1:]) for symbol, count in atoms if count]
    mean = sum(count * (abundances @ np.arange(len(abundances))) for count, abundances, _ in elements)
    size = 32 + 4 * int(mean)  # long enough that nothing wraps around
    product = np.ones(size // 2 + 1, complex)
    shift = np.zeros_like(product)
    for count, abundances, offsets in elements:
        transform = np.fft.rfft(abundances, size)
        product *= transform**count
        shift += count * np.fft.rfft(abundances * offsets, size) / transform
    abundances = np.fft.irfft(product, size)
    moments = np.fft.irfft(product * shift, size)
    kept = abundances > _NEGLIGIBLE * abundances.max()
    return Pattern(moments[kept] / abundances[kept], abundances[kept] / abundances[kept].sum())
