"""What a source holds, found without reading all of it."""

import math
from typing import Any

import numpy as np

from daskdeconv.io.sources import Sources, read_source


def describe_source(source: Sources, **reader_options: Any) -> dict[str, Any]:
    """A description that JSON can hold. The options are those of `open_cube`, and no warning is issued.

    The keys are ``kind`` ("source"), ``format``, ``sizes``, ``pixels``, ``pixels_measured`` (None for zarr, which has
    no index), ``dtype``, ``bytes``, ``mz_range``, ``mz_step`` (at each end), ``mz_axis`` ("shared", "grid", "resampled"
    or "binned"), and the cube's attributes, among them ``name``, ``spectrum_type`` and ``assumptions``.
    """
    cube, kind, measured, method, _ = read_source(source, outline=True, **reader_options)
    mz = cube["mz"].values
    ends = [np.diff(mz[:33]), np.diff(mz[-33:])] if len(mz) > 1 else []
    description = {
        "kind": "source",
        "format": kind,
        "sizes": {str(dim): size for dim, size in cube.sizes.items()},
        "pixels": math.prod(cube.shape[:-1]),
        "pixels_measured": measured,
        "dtype": cube.dtype.name,
        "bytes": cube.nbytes,
        "mz_range": [float(mz[0]), float(mz[-1])],
        "mz_step": [float(np.median(steps)) for steps in ends],
        "mz_axis": method,
    }
    hidden = ("source_fingerprint", "_accession")
    attrs = {name: value for name, value in cube.attrs.items() if not name.endswith(hidden)}
    return description | {name: value for name, value in attrs.items() if name not in description}
