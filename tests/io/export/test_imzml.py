import hashlib
from xml.etree import ElementTree

import numpy as np
from pyimzml.ImzMLParser import ImzMLParser

from daskdeconv.io.export.imzml import write_centroid_imzml, write_profile_imzml
from daskdeconv.simulation.spectra import simulate_tissue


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
