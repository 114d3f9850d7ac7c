"""Writing AnnData part by part, in its documented HDF5 layout.

anndata itself is not used, since it cannot append rows to a file and would hold pandas below 3.
"""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import pandas as pd

_INDEX = "_index"
_CHUNK_VALUES = 2**13
_VERSIONS = {"anndata": "0.1.0", "dict": "0.1.0"}
_USUAL_VERSION = "0.2.0"


class Observations(NamedTuple):
    """Some rows of an AnnData."""

    x: np.ndarray
    obs: pd.DataFrame
    spatial: np.ndarray | None


def write_h5ad(
    path: Path, parts: Iterable[Observations], var: Callable[[], pd.DataFrame], uns: Mapping[str, str | float]
) -> None:
    """Write one or more parts with the same columns. `var` is called after the last, and may tell of them all."""
    with h5py.File(path, "w") as file:
        _mark(file, "anndata")
        for name in ("obsm", "obsp", "varm", "varp", "layers", "uns"):
            _mark(file.create_group(name), "dict")
        for name, value in uns.items():
            if isinstance(value, str):
                _mark(file["uns"].create_dataset(name, data=_text(value)), "string")
            else:
                _mark(file["uns"].create_dataset(name, data=value), "numeric-scalar")
        for part in parts:
            _append(file, "X", part.x)
            if part.spatial is not None:
                _append(file["obsm"], "spatial", part.spatial)
            _append_frame(file, "obs", part.obs)
        _append_frame(file, "var", var())


def _mark(element: h5py.HLObject, encoding: str) -> None:
    element.attrs["encoding-type"] = encoding
    element.attrs["encoding-version"] = _VERSIONS.get(encoding, _USUAL_VERSION)


def _text(value: Any) -> str:
    """HDF5 holds neither NUL nor the surrogates of a file name that is not UTF-8."""
    return str(value).replace("\0", "").encode(errors="replace").decode()


def _append_frame(file: h5py.File, name: str, frame: pd.DataFrame) -> None:
    columns = {_text(title).replace("/", "_"): frame[title].to_numpy() for title in frame}
    if name not in file:
        _mark(file.create_group(name), "dataframe")
        file[name].attrs[_INDEX] = _INDEX
        file[name].attrs.create("column-order", list(columns), dtype=h5py.string_dtype())
    for title, values in {_INDEX: frame.index.to_numpy(object), **columns}.items():
        _append(file[name], title, values)


def _append(group: h5py.Group, name: str, values: np.ndarray) -> None:
    is_text = values.dtype.kind not in "biuf"
    if is_text:
        values = np.array([_text(value) for value in values], h5py.string_dtype())
    if name not in group:
        row = values.shape[1:]
        chunk = (max(_CHUNK_VALUES // int(np.prod(row)), 1), *row)
        created = group.create_dataset(name, (0, *row), values.dtype, maxshape=(None, *row), chunks=chunk)
        _mark(created, "string-array" if is_text else "array")
    if len(values):
        array = group[name]
        array.resize(len(array) + len(values), axis=0)
        array[-len(values) :] = values
