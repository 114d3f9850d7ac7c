"""The metadata and coordinates of a store. They are put together in memory, and written as plain objects."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import MemoryStore

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import redact
from daskdeconv.io.store.arrays import CHECKSUM, StoredArray
from daskdeconv.io.store.record import COMPLETE, FORMAT, FORMAT_VERSION, ROOT, RUN_GROUP
from daskdeconv.version import __version__

SUMMARY = "summary"
_ZSTD = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
_SHUFFLED = {"name": "blosc", "configuration": {"cname": "zstd", "clevel": 1, "shuffle": "shuffle"}}


def plain(value: Any) -> Any:
    """`value` as JSON can hold it, and with no credentials in its URLs."""
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else redact(str(value))


def _storable(variable: xr.Variable) -> xr.Variable:
    values = variable.values
    if values.dtype.kind in "USO":  # zarr 3 specifies only strings of variable length
        values = np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values
        values = values.astype(str).astype(object)
    return xr.Variable(variable.dims, values, plain(variable.attrs))


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    """One object with a checksum, and a fill value that cannot pass for data if the object is lost."""
    encoding: dict[str, Any] = {"compressors": [_SHUFFLED if variable.dtype.kind == "f" else _ZSTD, CHECKSUM]}
    if variable.size > 1:
        encoding["chunks"] = variable.shape
    if variable.dtype.kind == "i":
        encoding["fill_value"] = np.iinfo(variable.dtype).min
    if variable.dtype.kind == "f":
        encoding["fill_value"] = np.nan
    return encoding


def _add_group(store: MemoryStore, path: str, dataset: xr.Dataset) -> None:
    stacked = [dim for dim in dataset.dims if dim in dataset.xindexes and dataset.xindexes.is_multi(dim)]
    dataset = dataset.reset_index(stacked)
    variables = {name: _storable(variable) for name, variable in dataset.variables.items()}
    clean = xr.Dataset(variables, attrs=plain(dataset.attrs)).set_coords(list(dataset.coords))
    encoding = {name: _encoding(variable) for name, variable in variables.items()}
    clean.to_zarr(
        store,
        group=path or None,
        mode="a",
        zarr_format=3,
        consolidated=False,
        encoding=encoding,
        write_empty_chunks=True,
    )


def check_names(groups: Mapping[str, xr.Dataset], arrays: Sequence[StoredArray]) -> None:
    """Refuse coordinates and dimensions whose names a store cannot hold."""
    taken = {*groups, SUMMARY, RUN_GROUP, ROOT, *(array.path.rpartition("/")[2] for array in arrays)}
    for name in [*groups[""].coords, *(dim for array in arrays for dim in array.dims)]:
        if not isinstance(name, str) or name in taken or "/" in name or "\\" in name or not name.strip("."):
            raise InputError(f"A store cannot hold a coordinate or dimension named {name!r}. Rename it in the cube.")


def lay_out(groups: Mapping[str, xr.Dataset], arrays: Sequence[StoredArray], *, complete: bool) -> dict[str, bytes]:
    """Every object of a store but those of its blocks, by key.

    `groups` holds the small, loaded content of each group by its path, which is "" for the root.
    """
    buffers: dict[str, Any] = {}
    store = MemoryStore(buffers)
    state = {FORMAT: FORMAT_VERSION, "daskdeconv_version": __version__, COMPLETE: complete}
    for path, dataset in sorted(groups.items()):
        _add_group(store, path, dataset if path else dataset.assign_attrs(state))
    for array in arrays:
        zarr.create_array(store, **array.zarr_options() | {"attributes": plain(array.attrs)})
    with warnings.catch_warnings():
        # Not yet in the specification, but xarray warns without it, and other readers ignore it.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        for path in sorted(groups):
            zarr.consolidate_metadata(store, path)
    return {key: buffer.to_bytes() for key, buffer in buffers.items()}
