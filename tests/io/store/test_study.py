import numpy as np
import pytest
import xarray as xr
import zarr

from daskdeconv import InputError
from daskdeconv.io.fs.locations import locate
from daskdeconv.io.store.study import (
    SectionRecord,
    StudyRecord,
    check_section_names,
    keep_regions,
    kept_regions,
    read_study,
    write_study,
)

RECORD = StudyRecord([SectionRecord("a", "a.imzML", {"age": 12, "sex": "f", "dose": None}, -1.5, True)], complete=True)


def test_the_record_is_a_zarr_group_and_shows_damage(tmp_path):
    assert read_study(locate(tmp_path)) is None
    write_study(locate(tmp_path), RECORD)
    assert read_study(locate(tmp_path)) == RECORD
    assert zarr.open_group(tmp_path, mode="r").attrs["sections"][0]["offset_ppm"] == -1.5
    text = (tmp_path / "zarr.json").read_text()
    for old, new, message in [
        ("12", "13", "damaged"),
        ("}", "", "damaged"),
        ('y_format": 1', 'y_format": 2', "Upgrade"),
    ]:
        (tmp_path / "zarr.json").write_text(text.replace(old, new))
        with pytest.raises(InputError, match=message):
            read_study(locate(tmp_path))


def test_no_password_is_stored(tmp_path):
    write_study(locate(tmp_path), StudyRecord([SectionRecord("a", "sftp://me:secret@host/a.imzML")], complete=False))
    assert "secret" not in (tmp_path / "zarr.json").read_text()


@pytest.mark.parametrize("dims", ["yx", "zyx"])
def test_regions_come_back_whole_or_not_at_all(dims, tmp_path):
    regions = xr.Variable(tuple(dims), np.array([["", "cortex"], ["1", "cortex"]], object, ndmin=len(dims)))
    keep_regions(locate(tmp_path), "a", regions)
    xr.testing.assert_identical(kept_regions(locate(tmp_path), "a"), regions)
    (tmp_path / "regions/a/c").joinpath(*"0" * len(dims)).unlink()
    with pytest.raises(InputError, match="lost or damaged"):
        kept_regions(locate(tmp_path), "a")


@pytest.mark.parametrize(
    "name", ["", "..", "a/b", "a\\b", "a:1", "NUL", "com1.x", "a.", "a ", "__a", "a" * 200, 3, "Regions", "zarr.json"]
)
def test_a_name_must_suit_a_folder(name):
    check_section_names(["WT 1", "=µ", "console", "1.5"])
    with pytest.raises(InputError, match="section name"):
        check_section_names([name])
