import csv
import io

import fsspec
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskdeconv import InputError
from daskdeconv.io.sheets.adducts import ion_of
from daskdeconv.io.sheets.sections import read_sections
from daskdeconv.io.sheets.targets import read_targets

PROTON, ELECTRON, GLUCOSE = 1.00727647, 0.00054858, 180.06338810


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "sheet.csv").write_bytes(text.encode(encoding))
        return tmp_path / "sheet.csv"

    return save


@given(
    names=st.lists(st.text('aµé1 ,;|"=#:\t', max_size=8).map("N{}x".format), min_size=1, max_size=4),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    above=st.sampled_from([[], [["My lipids, by name"], []], [["sep=;"]]]),
)
@pytest.mark.filterwarnings("ignore:.*Windows Latin")
def test_a_list_is_the_same_however_it_is_saved(names, separator, mark, encoding, ending, case, above):
    mz = 885.5498 + 100 * np.arange(len(names))
    rows = [[name, f"{value:.4f}".replace(".", mark)] for name, value in zip(names, mz, strict=True)]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending).writerows([*above, [case("name"), case("m/z")], *rows])
    fsspec.filesystem("memory").pipe("/targets.csv", text.getvalue().encode(encoding))
    targets = read_targets("memory://targets.csv")
    assert [target.name for target in targets] == names
    np.testing.assert_allclose([target.mz for target in targets], mz, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,mass\na,1\n", "no row with the titles 'mz', or 'formula' and 'adduct'"),
        ("name,mz\n", "no rows below"),
        ("name,mz,m/z\na,1,2\n", "two columns titled"),
        ("title\n\nname,mz\na,885,5\n", "Row 4 .* 3 cells under 2 titles"),
        ("name,mz\n\na,1\nb,about 5\n", "Row 4 .* 'about 5', which is not a number"),
        ('name,mz\na,1\n"b,2\nc,3\n', "Row 3 .* never closed"),
        ("name,mz\na,-4\n", "Row 2 .* no ion has"),
        ("name,mz\na,\n", "Row 2 .* neither"),
        ("name,formula,adduct\na,C6H12O6,\n", "Row 2 .* no adduct"),
        ("name,formula,adduct\na,PEG,M+H\n", "Row 2 .* 'PEG', which is not a formula"),
        ("name,formula,adduct\na,C6H12O6,M+Fe\n", "Row 2 .* charge is not clear"),
        ("name,formula,adduct\na,C6H12O6,protonated\n", "Row 2 .* not clear"),
        ("PK\x03\x04", "Save the table as CSV"),
    ],
)
def test_a_fault_is_named_with_its_row(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_targets(saved(text))


@pytest.mark.parametrize(
    ("adducts", "mz", "charge"),
    [
        ("[M+H]+|M+H|+H|[m+h]+|(M + H)+|[M+H]\u207a|M+H+|[M+H]", GLUCOSE + PROTON, 1),
        ("[M-H]-|M-H|[M\u2212H]\u2212|[M\u2013H]1-", GLUCOSE - PROTON, -1),
        ("[2M+Na]+|2M+NA", 2 * GLUCOSE + 22.98976928 - ELECTRON, 1),
        ("[M+2H]2+|M+2H|[M+2H]++|[M+2H]+2", GLUCOSE / 2 + PROTON, 2),
        ("[M+H-H2O]+|M-H2O+H", GLUCOSE + PROTON - 18.01056468, 1),
        ("M+Cl|[M+Cl]-", GLUCOSE + 34.96885268 + ELECTRON, -1),
        ("M+FA-H|[M+HCOO]-", GLUCOSE + 46.00547930 - PROTON, -1),
        ("[M]+|M+|[M]+\u2022", GLUCOSE - ELECTRON, 1),
    ],
)
def test_adducts(adducts, mz, charge):
    for adduct in adducts.split("|"):
        assert ion_of("C6H12O6", adduct) == (pytest.approx(mz, abs=1e-6), charge), adduct


def test_labelled_and_charged_formulas():
    assert ion_of("[13C]6H12O6", "M+H").mz == pytest.approx(GLUCOSE + 6 * 1.00335484 + PROTON, abs=1e-6)
    assert ion_of("C6H10D2O6", "M+H").mz == pytest.approx(GLUCOSE + 2 * 1.00627675 + PROTON, abs=1e-6)
    assert ion_of("C\u2085H\u2081\u2084NO+", "[M]+").mz == pytest.approx(104.10699, abs=1e-5)


def test_a_typed_mz_counts_before_a_formula_that_disagrees():
    frame = pd.DataFrame({"Name": ["a", None], "mz": [200.5, None], "formula": "C6H12O6", "adduct": "M-H"})
    with pytest.warns(UserWarning, match="Row 1 .* 200.5, which is used, .* 179.0561"):
        first, second = read_targets(frame.set_index("Name"))
    assert (first.name, first.mz, first.charge) == ("a", 200.5, -1)
    assert (second.name, second.mz) == ("C6H12O6", pytest.approx(GLUCOSE - PROTON))


def test_names_in_an_unknown_code_page_are_not_garbled_in_silence(saved):
    with pytest.warns(UserWarning, match="CSV UTF-8"):
        read_targets(saved("name,mz\n\u0433\u043b\u044e\u043a\u043e\u0437\u0430,181.07\n", "cp1251"))


def test_a_sheet_gives_sections(saved, tmp_path):
    lines = [
        "Source;Section;Regions;Genotype;age;dose;mouse;state",
        "raw\\a.imzML;;a.png;WT;12;0,5;007;inf",
        "# left out;b",
        "/data/b.imzML.gz;;NA;NA;8;;12;inf",
        "memory://bucket/c.imzML;third;;HD;10;2;13;inf",
    ]
    first, second, third = read_sections(saved("\n".join(lines)))
    assert [first.name, second.name, third.name] == ["a", "b", "third"]
    assert [str(first.source), str(first.regions)] == [f"{tmp_path}/raw/a.imzML", f"{tmp_path}/a.png"]
    assert (str(second.source), second.regions, str(third.source)) == ("/data/b.imzML.gz", None, lines[-1][:23])
    assert first.columns == {"Genotype": "WT", "age": 12, "dose": 0.5, "mouse": "007", "state": "inf"}
    assert second.columns == {"Genotype": "NA", "age": 8, "dose": None, "mouse": "12", "state": "inf"}


def test_paths_follow_a_sheet_that_is_at_a_url():
    fsspec.filesystem("memory").pipe("/lab/sheets/study.csv", b"source\n../raw/a, left.imzML\n")
    [section] = read_sections("memory://lab/sheets/study.csv")
    assert (section.name, str(section.source)) == ("a, left", "memory://lab/raw/a, left.imzML")


def test_sections_with_one_name_are_refused_by_their_rows(saved):
    with pytest.raises(InputError, match=r"'a' \(row 2 .* 'A' \(row 3 "):
        read_sections(saved("source\nleft/a.imzML\nright/A.imzML\n"))


def test_groups_that_differ_only_in_case_are_kept_with_a_warning(saved):
    with pytest.warns(UserWarning, match="Row 3 .* 'wt', and an earlier row 'WT'"):
        sections = read_sections(saved("source,genotype\na,WT\nb,wt\n"))
    assert [section.columns["genotype"] for section in sections] == ["WT", "wt"]


@pytest.mark.parametrize("text", ["mz\n" + "," * 2**20, "mz" + "\n" * 7_000_000, "mz" + ",a" * 2000], ids=len)
def test_a_file_that_would_fill_the_memory_is_refused(saved, text):
    with pytest.raises(InputError, match="past the limit"):
        read_targets(saved(text))
