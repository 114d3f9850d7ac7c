"""Scans of several kinds, and ion mobility."""

import re

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

from daskdeconv import InputError, open_cube
from daskdeconv.cli import main
from tests.io.specimens import MZ, assumed, profile, read, term, with_terms, write_imzml, write_mzml, write_mzxml

SPECTRA = [(MZ, profile(i)) for i in range(6)]
ALL = np.array([y for _, y in SPECTRA])
INSTRUMENTS = "".join(
    f'<instrumentConfiguration id="{name}"><analyzer>{term(accession, analyser)}</analyzer></instrumentConfiguration>'
    for name, accession, analyser in [("a", "MS:1000484", "orbitrap"), ("b", "MS:1000264", "ion trap")]
)
KINDS = {
    "ITMS": [term("MS:1000512", "filter string", f"{name} + p ESI Full ms") for name in ("FTMS", "ITMS")],
    "SIM": [term("MS:1000512", "filter string", f"FTMS + p ESI {mode} ms") for mode in ("Full", "SIM")],
    "negative": [term("MS:1000130", "positive scan"), term("MS:1000129", "negative scan")],
    "ms2": [term("MS:1000511", "ms level", level) for level in (1, 2)],
    "itms": [f'<scan instrumentConfigurationRef="{name}"/>' for name in "ab"],
}


def write(folder, extension, spectra, edit, **options):
    if extension == "imzML":
        return write_imzml(folder, spectra, edit=edit, **options)
    return write_mzml(folder / "a.mzML", spectra, edit=edit, compressed=False)


def measured(cube):
    rows = cube.values.reshape(-1, cube.sizes["mz"])
    return rows[~np.isnan(rows).all(axis=1)]


@pytest.mark.parametrize("extension", ["imzML", "mzML"])
@pytest.mark.parametrize("word", KINDS)
def test_one_kind_is_read_and_the_other_can_be_chosen(word, extension, tmp_path):
    path = write(
        tmp_path, extension, SPECTRA, lambda text: with_terms(*KINDS[word])(text).replace("<run", f"{INSTRUMENTS}<run")
    )
    first, second, both = read(path), read(path, scans=word), read(path, scans="all")
    assert_array_equal(measured(first), ALL[::2])
    assert_array_equal(measured(second), ALL[1::2])
    assert_array_equal(measured(both), ALL)
    assert word.lower() in assumed(first).lower() and "--scans" in assumed(first)
    assert not assumed(second) and "together" in assumed(both)
    assert len({cube.attrs["source_fingerprint"] for cube in (first, second, both)}) == 3
    assert second.attrs["analyzer"] == ("ion trap" if word == "itms" else "orbitrap")
    assert second.attrs.get("polarity", "positive") == ("negative" if word == "negative" else "positive")


def test_the_kinds_of_one_pixel_are_no_duplicates(tmp_path):
    pixels = [(x, 1) for x in (1, 1, 2, 2, 3, 3)]
    path = write_imzml(tmp_path, SPECTRA, pixels=pixels, edit=with_terms(*KINDS["negative"]))
    assert_array_equal(read(path, scans="negative")[0], ALL[1::2])
    assert_array_equal(xr.open_dataset(path, scans="negative")["intensity"][0], ALL[1::2])
    assert "negative" in CliRunner().invoke(main, ["info", str(path), "--scans", "negative", "--json"]).stdout
    with pytest.raises(InputError, match=r"holds: MS1 positive \(3\), MS1 negative \(3\)"):
        open_cube(path, scans="ITMS")


def test_kinds_are_told_apart_across_files_and_formats(tmp_path):
    write_mzml(tmp_path / "a.mzML", SPECTRA[:1], edit=with_terms(KINDS["negative"][1]))
    write_mzxml(tmp_path / "b.mzXML", SPECTRA[1:4], scans=['polarity="+"', 'polarity="+" msLevel="2"', 'polarity="+"'])
    assert_array_equal(read(tmp_path, scans="positive MS2"), ALL[2:3])
    assert_array_equal(read(tmp_path, scans="negative"), ALL[:1])
    cube = read(tmp_path)
    assert_array_equal(cube, ALL[[1, 3]])
    assert "negative" in assumed(cube)


def test_the_public_file_of_two_analysers(data):
    trap = read(data / "mzml/two_analysers.mzML", scans="ITMS")
    assert trap.shape == (7, 19_800) and "ion trap" in trap.attrs["analyzer"]
    assert_array_equal(trap, np.load(data / "instruments/ion_trap.npz")["intensity"])


def test_a_polarity_under_the_wrong_accession(tmp_path):
    edit = with_terms(term("MS:1000128", "positive scan"))
    assert read(write_imzml(tmp_path, edit=edit)).attrs["polarity"] == "positive"


def with_mobility_array(text):
    def add(match):
        role = term("MS:1003006", "mean inverse reduced ion mobility array")
        return match[0] + re.sub(r'<referenceableParamGroupRef ref="mz"/>|<cvParam[^>]*m/z array[^>]*>', role, match[0])

    return re.sub(
        r'<binaryDataArray>(<referenceableParamGroupRef ref="mz"|<cvParam[^>]*m/z).*?</binaryDataArray>', add, text
    )


@pytest.mark.parametrize("extension", ["imzML", "mzML"])
@pytest.mark.parametrize("axis", [None, MZ])
def test_a_mobility_array_is_summed_over(extension, axis, tmp_path):
    spectra = [(np.r_[MZ, MZ[50:120]], np.r_[y, y[50:120]]) for y in ALL]
    cube = read(write(tmp_path, extension, spectra, with_mobility_array), mz=axis)
    assert_array_equal(measured(cube), ALL * np.where((MZ[50] <= MZ) & (MZ[120] > MZ), 2, 1))
    assert "mobility" in assumed(cube)


@pytest.mark.parametrize("extension", ["imzML", "mzML"])
def test_mobility_bins_that_are_spectra_are_summed(extension, tmp_path):
    bins = [term("MS:1002476", "ion mobility drift time", i % 3) + term("MS:1000016", "time", i // 3) for i in range(6)]
    cube = read(write(tmp_path, extension, SPECTRA, with_terms(*bins), pixels=[(1 + i // 3, 1) for i in range(6)]))
    assert_array_equal(measured(cube), ALL.reshape(2, 3, -1).sum(axis=1))
    assert "mobility" in assumed(cube)


@pytest.mark.parametrize(("second", "kept"), [(20, 20), (50, None)])
def test_two_scan_settings_must_agree_on_the_pixel_size(second, kept, tmp_path):
    sizes = [term("IMS:1000046", "pixel size (x)", size) for size in (20, second)]
    cube = read(write_imzml(tmp_path, settings='</scanSettings><scanSettings id="u">'.join(sizes)))
    assert cube.attrs.get("pixel_size_x_um") == kept
    assert ("20 x 20 and 50 x 50" in assumed(cube)) == (kept is None)
