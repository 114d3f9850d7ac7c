"""What only Windows' Python can show. `make test-windows` runs these, among others."""

import gzip
from pathlib import Path

from numpy.testing import assert_array_equal

from daskdeconv.io.fs.locations import locate
from daskdeconv.io.fs.write_whole import written_whole
from tests.io.specimens import MZ, profile, read, write_mzml, write_text


def test_a_file_is_written_on_another_drive_than_the_working_folder(tmp_path):
    assert tmp_path.drive != Path.cwd().drive
    with written_whole(locate(tmp_path / "a.csv")) as (draft,):
        assert draft.parent == tmp_path
        draft.write_text("mz")
    assert (tmp_path / "a.csv").read_text() == "mz"


def test_labels_have_slashes_however_the_files_are_named(tmp_path):
    paths = [write_text(tmp_path / day / "a.txt") for day in ("1", "2")]
    for source in (f"{tmp_path}\\", f"{tmp_path}\\*\\*.txt", paths, [path.as_uri() for path in paths]):
        assert read(source)["spectrum"].values.tolist() == ["1/a.txt", "2/a.txt"]


def test_mzml_past_two_gibibytes(tmp_path):
    spectra = [(MZ, profile(number)) for number in range(2)]
    first, end, rest = write_mzml(tmp_path / "a.mzML", spectra).read_bytes().partition(b"</spectrum>")
    padding = gzip.compress(b" " * 2**20) * 2050
    (tmp_path / "a.mzML.gz").write_bytes(gzip.compress(first + end) + padding + gzip.compress(rest))
    assert_array_equal(read(tmp_path / "a.mzML.gz"), [counts for _, counts in spectra])
