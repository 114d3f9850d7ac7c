import hashlib
from xml.etree import ElementTree

import numpy as np
import pytest
from pyimzml.ImzMLParser import ImzMLParser, getionimage

from daskdeconv import export
from daskdeconv.io.export.imzml import write_centroid_imzml, write_profile_imzml
from daskdeconv.simulation.spectra import simulate_tissue
from tests.io.specimens import GRID, read, term, with_terms, write_imzml


def test_pyimzml_reads_profiles(tmp_path):
    tissue, path = simulate_tissue(shape=(5, 6), channels=300, peaks=3), tmp_path / "tissue.imzML"
    write_profile_imzml(path, tissue.mz, tissue.scan(), {"pixel_size_x_um": 20, "pixel_size_y_um": 12.5})
    with ImzMLParser(path) as parser:
        assert (parser.spectrum_mode, parser.imzmldict["pixel size y"]) == ("profile", 12.5)
        assert [(x, y) for x, y, _ in parser.coordinates] == [position for position, _ in tissue.scan()]
        for index, (x, y, _) in enumerate(parser.coordinates):
            mz, intensity = parser.getspectrum(index)
            assert np.array_equal(mz, tissue.mz)
            assert np.array_equal(intensity, tissue.intensity[y - 1, x - 1])
    assert hashlib.sha1(path.with_suffix(".ibd").read_bytes()).hexdigest() in path.read_text()


def test_pyimzml_reads_centroids_of_a_volume_with_any_name(tmp_path):
    spectra = [((4, 2, 3), [100.123456789, 200], [1, 2]), ((5, 2, 3), [], []), ((1, 1, 1), [150], [7])]
    with (tmp_path / "a.imzML").open("wb") as xml, (tmp_path / "a.ibd").open("wb") as ibd:
        write_centroid_imzml(xml, ibd, spectra, {"name": '<b>"µ" & \0'})
    with ImzMLParser(tmp_path / "a.imzML") as parser:
        assert parser.spectrum_mode == "centroid"
        read = [(at, *(part.tolist() for part in parser.getspectrum(i))) for i, at in enumerate(parser.coordinates)]
    assert read == spectra
    assert ElementTree.parse(tmp_path / "a.imzML").find(".//{*}sample").get("name") == '<b>"µ" & \ufffd'


def exported(folder, cube):
    ions = cube.isel(mz=[32]).rename(mz="feature").assign_coords(mz=("feature", [1008.0]))
    export(ions, folder / "out.imzML")
    return folder / "out.imzML"


@pytest.mark.parametrize("origin", [(0, 0), (-3, 1), (1, 1)])
def test_pyimzml_finds_each_pixel_whatever_the_origin(origin, tmp_path):
    cube = read(write_imzml(tmp_path, pixels=[(x - 1 + origin[0], y - 1 + origin[1]) for x, y in GRID]))
    cube[:, 0] = np.nan  # as after a mask
    with ImzMLParser(exported(tmp_path, cube)) as parser:
        assert np.array_equal(getionimage(parser, 1008), np.nan_to_num(cube[..., 32]))


def test_what_the_source_says_is_carried_over(tmp_path):
    instrument = (
        f"<instrumentConfiguration>{term('MS:1003005', 'timsTOF Pro')}{term('MS:1000529', 'serial', '&lt;7&quot;')}"
        f"<analyzer>{term('MS:1000084', 'time-of-flight')}</analyzer></instrumentConfiguration><run"
    )
    negative = with_terms(term("MS:1000129", "negative scan"))
    settings = term("IMS:1000410", "meandering") + term("IMS:1000481", "vertical line scan")
    cube = read(write_imzml(tmp_path, settings=settings, edit=lambda text: negative(text).replace("<run", instrument)))
    path = exported(tmp_path, cube)
    expected = {"polarity": "negative", "scan_pattern": "meandering", "scan_type": "vertical line scan"}
    expected |= {"instrument_model": "timsTOF Pro", "instrument_model_accession": "MS:1003005"}
    expected |= {"instrument_serial_number": '<7"', "analyzer": "time-of-flight"}
    assert expected.items() <= read(path).attrs.items() and "detector" not in read(path).attrs
    with ImzMLParser(path) as parser:
        assert parser.polarity == "negative"


def test_the_required_terms_are_there_and_name_no_instrument(tmp_path):
    root = ElementTree.parse(exported(tmp_path, read(write_imzml(tmp_path))))
    scan_terms = {each.get("accession") for each in root.find(".//{*}scanSettings")}
    assert {"IMS:1000401", "IMS:1000413", "IMS:1000480", "IMS:1000491"} <= scan_terms
    instrument = root.find(".//{*}instrumentConfiguration")
    assert [(each.get("accession"), each.get("value")) for each in instrument] == [("MS:1000031", "")]
