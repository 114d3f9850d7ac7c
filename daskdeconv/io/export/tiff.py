"""Writing ion images as OME-TIFF."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile
import xarray as xr

from daskdeconv.io.export.imzml import xml_text
from daskdeconv.version import __version__

_BATCH_BYTES = 128 * 2**20
_CHUNKS_IN_A_BAND = 4
_CLASSIC_TIFF_BYTES = 2**31  # well short of the 4 GB that its offsets can reach
_MICROMETRES_PER_CENTIMETRE = 10_000


def write_ome_tiff(path: Path, images: xr.DataArray, channel_names: Sequence[str]) -> None:
    """Write (channel, y, x) or (channel, z, y, x) as float32, in bounded memory.

    The attributes `sample` or else `name`, `pixel_size_x_um` and `pixel_size_y_um` are written where given.
    """
    metadata: dict[str, Any] = {
        "axes": "CYX" if images.ndim == 3 else "CZYX",
        "Name": xml_text(images.attrs.get("sample") or images.attrs.get("name", "ion images")),
        "Creator": f"daskdeconv {__version__}",
        "Channel": {"Name": [xml_text(name) for name in channel_names]},
    }
    sizes = {axis: size for axis in "XY" if (size := images.attrs.get(f"pixel_size_{axis.lower()}_um"))}
    for axis, size in sizes.items():
        metadata |= {f"PhysicalSize{axis}": float(size), f"PhysicalSize{axis}Unit": "µm"}
    scale: dict[str, Any] = {}
    if len(sizes) == 2:  # for viewers that know TIFF and not OME
        per_centimetre = tuple(_MICROMETRES_PER_CENTIMETRE / size for size in sizes.values())
        scale = {"resolution": per_centimetre, "resolutionunit": "CENTIMETER"}
    with tifffile.TiffWriter(path, ome=True, bigtiff=4 * images.size > _CLASSIC_TIFF_BYTES) as tiff:
        layout: dict[str, Any] = {"shape": images.shape, "dtype": np.float32, "photometric": "minisblack"}
        place = tiff.write(None, metadata=metadata, returnoffset=True, **layout, **scale)
    assert place is not None  # since the planes are not compressed
    with path.open("r+b") as file:
        _fill(file, place[0], images.variable)


def _fill(file: IO[bytes], offset: int, images: xr.Variable) -> None:
    """A band of rows of all channels at a time, since that is how they are stored or fitted."""
    rows, columns = images.shape[-2:]
    chunk_rows = max(images.chunks[-2]) if images.chunks else rows
    step = min(max(_BATCH_BYTES // (4 * len(images) * columns), 1), _CHUNKS_IN_A_BAND * chunk_rows)
    step = step // chunk_rows * chunk_rows or step
    for plane, top in product(np.ndindex(images.shape[1:-2]), range(0, rows, step)):
        band = images[:, *plane, top : top + step].values
        for channel, values in enumerate(band):
            file.seek(offset + 4 * int(np.ravel_multi_index((channel, *plane, top, 0), images.shape)))
            file.write(values.astype(np.float32).tobytes())
