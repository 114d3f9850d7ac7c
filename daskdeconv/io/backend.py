"""The entry point by which `xarray.open_dataset` reads imzML. xarray imports it on every open, so it stays light."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing


class ImzmlBackend(BackendEntrypoint):
    """Opens imzML as a Dataset with the variable ``intensity``. The options are those of `daskdeconv.open_cube`."""

    description = "Open imzML mass-spectrometry images with daskdeconv"
    open_dataset_parameters = (
        "filename_or_obj",
        "drop_variables",
        "storage_options",
        "mz",
        "duplicates",
        "spectrum_type",
        "scans",
    )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        name = str(os.fspath(filename_or_obj)).lower()
        return name.endswith(".imzml") or ("://" in name and name.partition("?")[0].endswith(".imzml"))

    def open_dataset(  # type: ignore[override]
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None, **options: Any
    ) -> xr.Dataset:
        from daskdeconv.io.fs.locations import locate
        from daskdeconv.io.sources import open_cube

        # xarray passes on its own options for decoding, and there is nothing to decode.
        cube = open_cube(filename_or_obj, **{k: v for k, v in options.items() if not k.startswith(_DECODERS)})
        encoding = {"preferred_chunks": dict(zip(cube.dims, cube.data.chunksize, strict=True))}
        intensity = xr.Variable(cube.dims, indexing.LazilyIndexedArray(_Blocks(cube.data)), cube.attrs, encoding)
        dataset = xr.Dataset({"intensity": intensity}, cube.coords, cube.attrs)
        dataset.encoding["source"] = str(locate(filename_or_obj, options.get("storage_options")))
        return dataset.drop_vars(drop_variables or (), errors="ignore")


_DECODERS = ("decode_", "mask_and_scale", "concat_characters", "use_cftime")


class _Blocks(BackendArray):
    """A dask array that is read in the calling thread, since xarray wraps it in chunks of its own."""

    def __init__(self, data: Any) -> None:
        self.data = data
        self.shape = data.shape
        self.dtype = data.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        part = self.data
        for axis in reversed(range(len(key))):  # one at a time, so that an integer never moves a list's dimension
            part = part[(slice(None),) * axis + (key[axis],)]
        return np.asarray(part.compute(scheduler="synchronous"))
