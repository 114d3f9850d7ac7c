"""Pixels that are read through a file's index are those of its lazy cube."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pyimzml.ImzMLWriter import ImzMLWriter

from daskdeconv import open_cube
from daskdeconv.cube.points import pixel_reader
from daskdeconv.cube.sampling import sample_pixels
from daskdeconv.io.formats.imzml.binary import BinarySpectra


def image(folder, mode, kind):
    """Of 12 by 10 pixels, a fifth of which were not measured."""
    rng, mz = np.random.default_rng(0), np.linspace(100, 200, 300)
    with ImzMLWriter(str(folder / "image.imzML"), mode=mode, spec_type=kind) as writer:
        for y, x in np.ndindex(10, 12):
            kept = np.arange(300) if mode == "continuous" else np.flatnonzero(rng.random(300) < 0.2)
            if (x + y) % 5:
                writer.addSpectrum(mz[kept], rng.uniform(1, 9, len(kept)), (x + 1, y + 1))
    return open_cube(folder / "image.imzML")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("mode", "kind"), [("continuous", "profile"), ("processed", "profile"), ("processed", "centroid")]
)
def test_rows_are_those_of_the_cube(tmp_path, mode, kind):
    cube = image(tmp_path, mode, kind)
    reader = pixel_reader(cube, as_points=False)
    rows = cube.values.reshape(120, -1)
    for pixels in (np.arange(120), np.array([3, 17, 60, 119]), np.array([0, 5])):
        assert_array_equal(reader.part(pixels)(reader.axis), rows[pixels])
    assert pixel_reader(cube + 1, as_points=False) is None


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sample_reads_only_its_own_spectra(tmp_path, monkeypatch):
    cube = image(tmp_path, "continuous", "profile")
    plain = sample_pixels(cube.compute(), 16)
    read = []
    iterate = BinarySpectra.__iter__
    monkeypatch.setattr(BinarySpectra, "__iter__", lambda self: read.append(len(self)) or iterate(self))
    assert_array_equal(sample_pixels(cube, 16).rows, plain.rows)
    assert 0 < sum(read) <= 16
