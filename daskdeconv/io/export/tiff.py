"""Writing ion images as OME-TIFF."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import xarray as xr

from daskdeconv.io.export.imzml import xml_text
from daskdeconv.version import __version__

_BATCH_BYTES = 256 * 2**20
_CLASSIC_TIFF_BYTES = 2**31  # well short of the 4 GB that its offsets can reach
_MICROMETRES_PER_CENTIMETRE = 10_000


def write_ome_tiff(path: Path, images: xr.DataArray, channel_names: Sequence[str]) -> None:
    """Write (channel, y, x) or (channel, z, y, x) as float32, a bounded number of channels at a time.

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
        tiff.write(
            _planes(images), shape=images.shape, dtype=np.float32, photometric="minisblack", metadata=metadata, **scale
        )


def _planes(images: xr.DataArray) -> Iterator[np.ndarray]:
    step = max(_BATCH_BYTES // (4 * images[0].size), 1)
    for start in range(0, len(images), step):
        yield from np.asarray(images[start : start + step], np.float32).reshape(-1, *images.shape[-2:])
