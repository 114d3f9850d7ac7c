import molmass
import numpy as np
import pytest

from daskdeconv import InputError
from daskdeconv.model.compounds.patterns import isotope_pattern, repeating_unit


@pytest.mark.parametrize(
    "formula", ["C47H83O13P", "C254H377N65O75S6", "C20H30Cl4", "Si20C40H120O20", "C10H12Br2", "C6H12N2O4Pt", "C2H12B10"]
)
def test_a_pattern_is_that_of_plain_convolution(formula):
    expected = list(molmass.Formula(formula).spectrum(min_intensity=0.02).values())
    mass = molmass.Formula(formula).monoisotopic_mass
    offsets, abundances = isotope_pattern(repeating_unit(formula), mass)
    nearest = [np.abs(offsets - (entry.mass - mass)).argmin() for entry in expected]
    assert offsets[nearest] == pytest.approx([entry.mass - mass for entry in expected], abs=1e-6)
    assert abundances[nearest] == pytest.approx([entry.fraction for entry in expected], rel=2e-3)


@pytest.mark.parametrize(
    ("kind", "formula"), [("lipid", "C47H83O13P"), ("Peptide", "C62H89N17O14"), ("glycan", "C56H94N4O41")]
)
def test_a_class_is_close_to_a_compound_of_it(kind, formula):
    true = list(molmass.Formula(formula).spectrum().values())
    pattern = isotope_pattern(repeating_unit(kind), true[0].mass)
    assert pattern.abundances[:3] == pytest.approx([entry.fraction for entry in true[:3]], abs=0.03)


@pytest.mark.parametrize("kind", ["lipids", "PEG", "", " ", "C2H4O+", "[13C]H2", "c2h4o", "C0", None, 3])
def test_what_is_no_kind_is_refused(kind):
    with pytest.raises(InputError, match="Give"):
        repeating_unit(kind)
