"""The region of each pixel, from a label image or from a table of pixels."""

import io
import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import tifffile
import xarray as xr
from PIL import Image

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.sheets.sheet import Sheet, Titles, read_bytes, read_sheet

Regions: TypeAlias = PathOrUrl | Location | pd.DataFrame

_AXES = ("z", "y", "x")
_TITLES = Titles({**{axis: [axis] for axis in _AXES}, "region": ["region", "regions", "roi"]}, [["x", "y", "region"]])
_LABEL_IMAGES = (".png", ".tif", ".tiff")
_LOSSY_IMAGES = (".jpg", ".jpeg")
_MOST_COLOURS = 64
_MOST_IMAGE_BYTES = 256 * 2**20
_REDRAW = "Draw the regions on an exported ion image, and save them at its size."


def read_regions(
    regions: Regions, image: xr.DataArray | xr.Dataset, storage_options: Mapping[str, Any] | None = None
) -> xr.Variable:
    """The name of the region of each pixel of `image`, or "" for none. It may be a cube, a result or ion images."""
    axes = {axis: image[axis].values for axis in _AXES if axis in image.dims}
    if not axes.keys() >= {"x", "y"}:
        raise InputError(f"Regions need an image with x and y, and this has the dimensions {tuple(image.dims)}.")
    if isinstance(regions, pd.DataFrame):
        names = _listed(Sheet.of_frame(regions, _TITLES, "the table of regions"), axes)
    elif (file := locate(regions, storage_options)).suffix in _LABEL_IMAGES:
        names = _drawn(file, tuple(map(len, axes.values())))
    elif file.suffix in _LOSSY_IMAGES:
        raise InputError(f"{file} is a JPEG, which blurs the labels. Save them again as PNG or TIFF.")
    else:
        names = _listed(read_sheet(file, _TITLES), axes)
    if (names == "").all():
        raise InputError("No pixel has a region. Label some with a number above 0, or list them with a name.")
    return xr.Variable(tuple(axes), names)


def _listed(table: Sheet, axes: Mapping[str, np.ndarray]) -> np.ndarray:
    """A table without z holds for every plane."""
    given = [axis for axis in axes if axis in table.known]
    shape = [len(axes[axis]) for axis in given]
    pixel = np.ravel_multi_index([_positions(table, axis, axes[axis]) for axis in given], shape)
    table.warn_of_twins(table.text("region"))
    listed = np.array(table.text("region"), object)
    names = np.full(shape, "", object)
    names.flat[pixel[::-1]] = listed[::-1]
    for at in np.flatnonzero(names.flat[pixel] != listed)[:1]:
        problem = f"puts a pixel in {listed[at]!r} that an earlier row puts in {names.flat[pixel[at]]!r}."
        raise table.fault(at, f"{problem} Regions cannot overlap, so give each of the two a file of its own.")
    return np.broadcast_to(names, tuple(map(len, axes.values())))


def _positions(table: Sheet, axis: str, coordinate: np.ndarray) -> np.ndarray:
    positions = pd.Index(coordinate).get_indexer(table.numbers(axis))
    for at in np.flatnonzero(positions < 0)[:1]:
        raise table.fault(
            at,
            f"has {axis} = {table.text(axis)[at]!r}, and the image has {axis} from {coordinate.min()} to "
            f"{coordinate.max()}. Give the pixels' own coordinates, as an export has them.",
        )
    return positions


def _drawn(file: Location, shape: tuple[int, ...]) -> np.ndarray:
    pixels, has_colours = _decoded(file, shape)
    labels, spelling = _colour_labels(pixels, file) if has_colours else (pixels, "{}")
    values, codes = np.unique(np.nan_to_num(labels, posinf=-1), return_inverse=True)
    for value in values[(values < 0) | (values != np.round(values.astype(float)))][:1]:
        raise InputError(f"{file} holds the value {value:g}. Label each region with a whole number above 0.")
    names = np.array([spelling.format(int(value)) if value else "" for value in values], object)
    return names[codes].reshape(shape)


def _decoded(file: Location, shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """The values, and whether their last axis holds the parts of a colour. A palette gives its indices."""
    content = read_bytes(file, _MOST_IMAGE_BYTES)
    # Pillow lacks 64-bit labels and stacks, and tifffile needs another package for LZW.
    for decode in (_with_tifffile, _with_pillow):
        try:
            with warnings.catch_warnings(action="ignore"):
                return decode(io.BytesIO(content), partial(_check_size, file, shape))
        except InputError:
            raise
        except Image.DecompressionBombError:
            raise InputError(f"{file} has far more pixels than the image, of {_size(shape)}. {_REDRAW}") from None
        except Exception:  # each decoder has classes of its own
            continue
    raise InputError(f"{file} is not a whole PNG or TIFF. Save it again.")


def _with_tifffile(content: io.BytesIO, check: Callable[[tuple[int, ...]], None]) -> tuple[np.ndarray, bool]:
    with tifffile.TiffFile(content) as tiff:
        series = tiff.series[0]
        has_colours = series.axes.endswith("S") and series.shape[-1] <= 4
        check(series.shape[:-1] if has_colours else series.shape)
        return series.asarray(), has_colours


def _with_pillow(content: io.BytesIO, check: Callable[[tuple[int, ...]], None]) -> tuple[np.ndarray, bool]:
    with Image.open(content, formats=["PNG", "TIFF"]) as image:
        check((image.height, image.width))
        return np.asarray(image), len(image.getbands()) > 1


def _check_size(file: Location, wanted: tuple[int, ...], found: tuple[int, ...]) -> None:
    if found[-2:] != wanted[-2:] or math.prod(found) != math.prod(wanted):
        raise InputError(f"{file} has {_size(found)} pixels, and the image has {_size(wanted)}. {_REDRAW}")


def _size(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, reversed(shape)))


def _colour_labels(pixels: np.ndarray, file: Location) -> tuple[np.ndarray, str]:
    """A number for each pixel, and how a region is named after it. Black and clear pixels have 0."""
    if pixels.shape[-1] in (2, 4):
        pixels = np.where(pixels[..., -1:] > 0, pixels[..., :-1], 0)
    if (pixels == pixels[..., :1]).all():
        return pixels[..., 0], "{}"
    if pixels.dtype == np.uint8 and pixels.shape[-1] == 3:
        labels = pixels @ np.array([2**16, 2**8, 1])
        if len(np.unique(labels)) <= _MOST_COLOURS:
            return labels, "#{:06x}"
    raise InputError(f"{file} has too many shades to be labels. Fill each region with one colour, with hard edges.")
