import molmass
import numpy as np
import pytest

from daskdeconv.model.compounds.envelopes import doubts, find_envelopes
from daskdeconv.model.compounds.patterns import repeating_unit

CARBONIC_ANHYDRASE = "C1312H1996N358O384S3"


def found(formula, kind, percent, charge=1):
    """The error of the monoisotopic mass and the doubts, if isotopes above `percent` of the tallest are features."""
    true = molmass.Formula(formula)
    peaks = list(true.spectrum(min_intensity=percent).values())
    mz = np.array([peak.mass for peak in peaks]) / charge
    heights = np.random.default_rng(0).uniform(500, 1500, (50, 1)) * [peak.fraction for peak in peaks]
    [envelope] = find_envelopes(heights, mz, None, repeating_unit(kind), charge)
    return envelope.mz * charge - true.monoisotopic_mass, " ".join(doubts([envelope], mz))


@pytest.mark.parametrize("formula", ["C34H32FeN4O4", "C6H12N2O4Pt", "C24H20B", "C18H15Sn", "C2H12B10", "C12H10Hg"])
@pytest.mark.parametrize(("percent", "charge"), [(0.5, 1), (5, 2), (30, 1)])
def test_the_monoisotopic_mass_is_of_the_most_abundant_isotopes(formula, percent, charge):
    assert found(formula, formula, percent, charge) == (pytest.approx(0, abs=1e-3), "")


@pytest.mark.parametrize(
    ("formula", "kind", "percent"),
    [(CARBONIC_ANHYDRASE, "peptide", 0.5), (CARBONIC_ANHYDRASE, "peptide", 30), ("C12Cl10", "C12Cl10", 30)],
)
def test_a_monoisotopic_peak_that_is_no_feature_is_inferred_and_doubted(formula, kind, percent):
    error, said = found(formula, kind, percent)
    assert error == pytest.approx(0, abs=0.01)
    assert "1 of 1 compounds" in said and "inferred" in said
