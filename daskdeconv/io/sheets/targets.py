"""A list of named ions, each given by its m/z or by its formula and adduct."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import PathOrUrl, locate
from daskdeconv.io.sheets.adducts import Ion, ion_of
from daskdeconv.io.sheets.sheet import Sheet, Titles, is_blank, read_sheet

Targets: TypeAlias = PathOrUrl | pd.DataFrame

_TITLES = Titles(
    {
        "name": ["name", "compound", "compoundname", "moleculenames"],  # the last is METASPACE's
        "mz": ["mz", "targetmz"],
        "formula": ["formula", "sumformula", "molecularformula"],
        "adduct": ["adduct"],
    },
    [["mz"], ["formula", "adduct"]],
)
_SAME_ION = 0.01  # in m/z, which allows for a value typed with two decimals


class Target(NamedTuple):
    name: str
    mz: float
    adduct: str  # as typed, or empty
    charge: int  # with its sign, or 0 if no adduct tells it


def read_targets(targets: Targets, storage_options: Mapping[str, Any] | None = None) -> list[Target]:
    """The targets, in order. A row's m/z counts before its formula, and one without a name is called by either."""
    if isinstance(targets, pd.DataFrame):
        table = Sheet.of_frame(targets, _TITLES, "the target list")
    else:
        table = read_sheet(locate(targets, storage_options), _TITLES)
    found = []
    rows = zip(
        table.text("name"), table.numbers("mz").tolist(), table.text("formula"), table.text("adduct"), strict=True
    )
    for at, (name, mz, formula, adduct) in enumerate(rows):
        formula, adduct = ("" if is_blank(cell) else cell for cell in (formula, adduct))
        try:
            ion = _computed(formula, adduct) if np.isnan(mz) else _typed(mz, formula, adduct, table, at)
        except InputError as error:
            raise table.fault(at, str(error)) from None
        if not 0 < ion.mz < np.inf:
            raise table.fault(at, f"has the m/z {ion.mz:g}, which no ion has. Correct the row.")
        found.append(Target(name or formula or f"m/z {ion.mz:.10g}", ion.mz, adduct, ion.charge))
    return found


def _computed(formula: str, adduct: str) -> Ion:
    if not formula:
        raise InputError("has neither an m/z nor a formula. Give one, or remove the row.")
    if not adduct:
        raise InputError("has a formula but no adduct. Give one, such as [M+H]+, or [M]+ for the formula of an ion.")
    return ion_of(formula, adduct)


def _typed(mz: float, formula: str, adduct: str, table: Sheet, at: int) -> Ion:
    with suppress(InputError):  # beside an m/z, the other cells are only remarks
        computed = _computed(formula, adduct)
        if abs(computed.mz - mz) > _SAME_ION:
            problem = f"has the m/z {mz:.10g}, which is used, but its formula and adduct give {computed.mz:.4f}."
            warnings.warn(str(table.fault(at, problem)), stacklevel=2)
        return Ion(mz, computed.charge)
    return Ion(mz, 0)
