import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from PIL import Image

from daskdeconv import InputError
from daskdeconv.io.sheets.regions import read_regions

IMAGE = xr.Dataset(coords={"y": [5, 6], "x": [11, 12, 13, 14, 15]})
LABELS = np.array([[1, 1, 0, 2, 2], [1, 0, 0, 0, 12]], np.uint8)
NAMES = [["1", "1", "", "2", "2"], ["1", "", "", "", "12"]]
WRITERS = {
    "grey.png": lambda path: Image.fromarray(LABELS).save(path),
    "deep.png": lambda path: Image.fromarray(LABELS.astype(np.uint16)).save(path),
    "palette.PNG": lambda path: Image.fromarray(LABELS).convert("P").save(path),
    "rgba.png": lambda path: Image.fromarray(LABELS).convert("RGBA").save(path),
    "lzw.tif": lambda path: Image.fromarray(LABELS).save(path, compression="tiff_lzw"),
    "long.tif": lambda path: tifffile.imwrite(path, LABELS.astype(np.int64)),
    "float.tiff": lambda path: tifffile.imwrite(path, np.where(LABELS, LABELS, np.nan)),
    "list.csv": lambda path: path.write_text("Y;X;ROI\n5;11;1\n5;12;1\n5;14;2\n5;15;2\n6;11;1\n6;15;12\n6;15;12\n"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_the_same_regions(name, tmp_path):
    WRITERS[name](tmp_path / name)
    regions = read_regions(tmp_path / name, IMAGE)
    assert (regions.dims, regions.values.tolist()) == (("y", "x"), NAMES)


def test_colours_and_masks_are_regions(tmp_path):
    painted = np.zeros((2, 5, 4), np.uint8)
    painted[0, :3] = (255, 0, 0, 255), (0, 0, 255, 255), (9, 9, 0, 0)
    Image.fromarray(painted).save(tmp_path / "a.png")
    assert read_regions(tmp_path / "a.png", IMAGE).values[0].tolist() == ["#ff0000", "#0000ff", "", "", ""]
    Image.fromarray(LABELS > 1).save(tmp_path / "a.png")
    assert read_regions(tmp_path / "a.png", IMAGE).values[0].tolist() == ["", "", "", "1", "1"]


def test_a_volume_takes_a_stack_or_a_table_for_all_planes(tmp_path):
    volume = IMAGE.assign_coords(z=[1, 2])
    tifffile.imwrite(tmp_path / "a.tif", np.stack([0 * LABELS, LABELS]))
    assert read_regions(tmp_path / "a.tif", volume).values[1].tolist() == NAMES
    listed = read_regions(pd.DataFrame({"x": [12], "y": [6], "region": [0]}), volume)
    assert np.argwhere(listed.values == "0").tolist() == [[0, 1, 1], [1, 1, 1]]


@pytest.mark.parametrize(
    ("labels", "message"),
    [(LABELS.T, "has 2 x 5 pixels, and the image has 5 x 2"), (LABELS / 2, "value 0.5"), (0 * LABELS, "No pixel")],
)
def test_a_wrong_label_image_is_refused(labels, message, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", labels)
    with pytest.raises(InputError, match=message):
        read_regions(tmp_path / "a.tif", IMAGE)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "x,y,region\n11,5,a\n0,5,a\n", "Row 3 .* x = '0', and the image has x from 11 to 15"),
        ("a.csv", "x,y,region\n11,5,a\n11,5,b\n", "Row 3 .* 'b' that an earlier row puts in 'a'"),
        ("a.png", "x,y,region\n", "not a whole PNG"),
        ("a.jpg", "", "JPEG"),
    ],
)
def test_a_wrong_file_is_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_regions(tmp_path / name, IMAGE)
