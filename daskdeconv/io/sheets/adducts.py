"""The m/z of a formula with an adduct."""

import re
from typing import NamedTuple

import molmass

from daskdeconv.errors import InputError
from daskdeconv.io.formats.text.lines import plainly_spelled

# What is commonly gained or lost, by its charge. A name stands for itself unless it is in `_ABBREVIATIONS`.
_CHARGES = {
    1: "H Li Na K Rb Cs Ag NH4",
    -1: "F Cl Br I OH NO3 HCOO HCO2 CHO2 CH3COO CH3CO2 C2H3O2 OAc",
    0: "H2O NH3 CO2 CH3OH CH3CN HCOOH CH3COOH ACN MeOH FA HAc TFA",
}
_ABBREVIATIONS = {
    "OAc": "C2H3O2",
    "ACN": "CH3CN",
    "MeOH": "CH3OH",
    "FA": "HCOOH",
    "HAc": "CH3COOH",
    "TFA": "CF3COOH",
}
_GROUPS = {
    name.casefold(): (_ABBREVIATIONS.get(name, name), charge)
    for charge, names in _CHARGES.items()
    for name in names.split()
}
_TERM = r"([+-])(\d*)([A-Za-z][A-Za-z\d]*)"
_BODY = rf"(?:(?P<molecules>[1-9]\d*)?[Mm])?(?P<terms>(?:{_TERM})*)"
_BRACKETED = re.compile(rf"[\[(]{_BODY}[\])](?P<charge>[1-9]\d*[+-]|[+-][1-9]\d*|\+*|-*)")
_BARE = re.compile(rf"{_BODY}(?P<charge>\+*|-*)")


class Ion(NamedTuple):
    mz: float
    charge: int  # with its sign


def ion_of(formula: str, adduct: str) -> Ion:
    """The monoisotopic ion. An error's message goes on from a row's number."""
    text = re.sub(r"[\s.*\u2022\u00b7]", "", plainly_spelled(adduct))  # dots mark a radical
    parts = _BRACKETED.fullmatch(text) or _BARE.fullmatch(text)
    if not parts:
        raise InputError(f"has the adduct {adduct!r:.60}, which is not clear. Write it as in [M+H]+ or [2M+Na-2H]-.")
    mass = int(parts["molecules"] or 1) * _mass(formula)
    charges = []
    for sign, count, name in re.findall(_TERM, parts["terms"]):
        group, own = _GROUPS.get(name.casefold(), (name, None))
        times = int(sign + (count or "1"))
        mass += times * _mass(group)
        charges.append(None if own is None else times * own)
    charge = _written_charge(parts["charge"])
    if not charge and None not in charges:
        charge = sum(filter(None, charges))
    if not charge:
        raise InputError(f"has the adduct {adduct!r:.60}, whose charge is not clear. Add it, as in [M+2H]2+ or [M]-.")
    return Ion((mass - charge * molmass.ELECTRON.mass) / abs(charge), charge)


def _written_charge(text: str) -> int:
    size = int(text.strip("+-") or len(text))
    return -size if "-" in text else size


def _mass(formula: str) -> float:
    """Of the atoms, each as its most abundant isotope. The adduct tells the charge."""
    atoms = "".join(plainly_spelled(formula).split()).rstrip("+-")
    try:
        # Without these options, "PEG" would be read as a tripeptide.
        parsed = molmass.Formula(atoms, parse_groups=False, parse_oligos=False)
        mass = parsed.monoisotopic_mass
    except (molmass.FormulaError, ValueError):
        mass = 0
    if not mass > 0:
        raise InputError(
            f"has {formula!r:.60}, which is not a formula. Write it as in C47H83O13P, with each element's own capitals."
        )
    return mass
