"""A cube in a zarr store of format 2 or 3, whoever wrote it."""

import base64
import math
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from daskdeconv.errors import InputError, suggest
from daskdeconv.io.assembly import pixels_per_chunk
from daskdeconv.io.fingerprint import content_digest, digest
from daskdeconv.io.fs.listing import files_below
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.zarr_store import readable_store
from daskdeconv.io.limits import MAX_CHUNK_BYTES, MAX_PIXELS, check_channels, check_cube
from daskdeconv.io.spectra import Notes
from daskdeconv.io.store.layout import plain
from daskdeconv.io.store.reading import cube_inventory, describe_result, is_result
from daskdeconv.io.store.record import COMPLETE
from daskdeconv.numerics.tiling import block_shape

Arrays = dict[str, zarr.Array]

_MZ_NAMES = ("mz", "mzs", "mzvalues", "mzaxis", "mass", "masses", "masstocharge", "moverz")
_USUAL_DIMS = {0: (), 1: ("spectrum",), 2: ("y", "x"), 3: ("z", "y", "x")}
MAX_REREADS = 16


class ZarrCube(NamedTuple):
    cube: xr.DataArray  # in blocks of whole spectra, with ``mz`` last and as it is stored
    sample: Callable[[], np.ndarray]  # reads a few of them
    notes: Notes


def open_zarr_cube(store: Location, variable: str | None, mz_dim: str | None, *, outline: bool) -> ZarrCube:
    with _explaining_damage(store):
        group = _open_group(store)
        inventory = cube_inventory(store)
        arrays = dict(sorted(group.arrays()))
        name = _choose_variable(arrays, variable, mz_dim, store)
        axis = _choose_axis(arrays, name, mz_dim, store)
        dims, dim_notes = _named_dims(arrays, name, axis, store)
        array = arrays[name]
        _check_size(array, dims, store)

        coords = {other: _loaded(arrays[other], own) for other, own in _coordinates(arrays, name, dims).items()}
        coords["mz"] = _loaded(arrays[axis], ("mz",))
        if coords["mz"].dtype.kind not in "fiu" or coords["mz"].size != array.shape[dims.index("mz")]:
            raise InputError(f"{axis!r} in {store} is not one number for each channel. Name the m/z dimension.")
        fingerprint = "" if outline else _fingerprint(store / name, array, coords["mz"].values)
        chunks, chunk_notes = _chunks(array, dims, store)
        token = digest(store.url, name, fingerprint, chunks)
        meta = np.empty((0,) * array.ndim, array.dtype)
        guarded = inventory.guarded(name, array) if inventory else array
        data = da.from_array(_Stored(guarded, store), chunks, name=f"read-{token}", meta=meta)
        cube = _decoded(xr.Variable(dims, data, _attributes(array)), decode_times=False).transpose(..., "mz")
    attrs = {"name": store.stem, **group.attrs, **cube.attrs, "source_fingerprint": fingerprint}
    attrs = {key: value for key, value in plain(attrs).items() if not key.startswith("daskdeconv_")}
    named = xr.DataArray(cube.data, coords, cube.dims, "intensity", attrs)
    return ZarrCube(named, partial(_sample, array, guarded, dims, store), dim_notes + chunk_notes)


def _sample(array: zarr.Array, values: Any, dims: tuple[str, ...], store: Location) -> np.ndarray:
    """Some spectra from the middle of the cube, which are mostly in one chunk."""
    key = [
        slice(None) if dim == "mz" else slice(size // 2, size // 2 + 2)
        for dim, size in zip(dims, array.shape, strict=True)
    ]
    with _explaining_damage(store):
        part = _decoded(xr.Variable(dims, values[tuple(key)], _attributes(array)), decode_times=False)
        return part.transpose(..., "mz").values.reshape(-1, part.sizes["mz"])


@contextmanager
def _explaining_damage(store: Location) -> Iterator[None]:
    """zarr and its codecs raise every kind of error on a damaged store."""
    with store.reading():
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError) or _is_of_access(error):
                raise
            raise _damaged(store, error) from None


def _is_of_access(error: Exception) -> bool:
    origin = type(error).__module__
    if origin.startswith(("zarr", "gzip")):
        return False
    return isinstance(error, OSError) or origin.startswith(("boto", "aio", "google", "gcsfs", "azure", "requests"))


def _damaged(store: Location, error: Exception) -> InputError:
    cause = store.redact(f"{type(error).__name__}: {error}")[:300]
    return InputError(f"{store} is not a readable zarr store ({cause}). Check the path, or copy the store again.")


class _Stored:
    """A zarr array that explains a damaged chunk."""

    def __init__(self, array: zarr.Array, store: Location) -> None:
        self.array = array
        self.store = store
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim

    def __getitem__(self, key: Any) -> Any:
        with self.store.hiding_credentials():
            try:
                return self.array[key]
            except Exception as error:
                if isinstance(error, MemoryError | InputError) or _is_of_access(error):
                    raise
                raise _damaged(self.store, error) from None


def _open_group(store: Location) -> zarr.Group:
    if is_result(store):
        if describe_result(store)["kind"] == "cube":
            raise InputError(f"{store} is an unfinished conversion. Run the same convert command again to finish it.")
        raise InputError(f"{store} is a result, not a cube of spectra. Give the source of that run instead.")
    node = zarr.open(readable_store(store), mode="r")
    if isinstance(node, zarr.Array):
        raise InputError(
            f"{store} is a single zarr array, with no m/z axis. Give the group that holds both, and name the array "
            "with variable= or --variable."
        )
    if node.attrs.get(COMPLETE) is False:
        raise InputError(f"{store} is a copy of an unfinished store. Finish the original, and copy it again.")
    if not any(True for _ in node.array_keys()):
        inner = ", ".join(sorted(node.group_keys()))
        remedy = f"Add one of its groups to the path: {inner}" if inner else "Check the path"
        raise InputError(f"{store} holds no arrays. {remedy}.")
    return node


def _dims(array: zarr.Array) -> tuple[str, ...] | None:
    names: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and None not in names else None


def _means_mz(name: str, mz_dim: str | None) -> bool:
    return name == mz_dim if mz_dim else re.sub(r"[\W_]", "", name.lower()) in _MZ_NAMES


def _choose_variable(arrays: Arrays, variable: str | None, mz_dim: str | None, store: Location) -> str:
    if variable is not None and variable not in arrays:
        raise InputError(f"{store} has no variable {variable!r}. {suggest(variable, arrays)}")
    if variable is not None or "intensity" in arrays:
        return variable or "intensity"
    if {"peaks", "peak_offset", "status"} <= arrays.keys():
        raise InputError(f"{store} is a result, not a cube of spectra. Give the source of that run instead.")
    axes = [array for name, array in arrays.items() if _means_mz(name, mz_dim) and array.ndim == 1]
    names = [name for name, array in arrays.items() if not _means_mz(name, mz_dim) and _dims(array) != (name,)]
    names = [name for name in names if any(axis.size in arrays[name].shape for axis in axes)] or names
    names = [name for name in names if arrays[name].ndim > 1] or names
    if len(names) != 1:
        raise InputError(
            f"It is not clear which variable of {store} holds the spectra. "
            f"Name one with variable= or --variable: {', '.join(names or arrays)}."
        )
    return names[0]


def _choose_axis(arrays: Arrays, name: str, mz_dim: str | None, store: Location) -> str:
    """The array of m/z values, found by its own name or by that of its dimension."""
    dims = _dims(arrays[name])
    shape = arrays[name].shape
    lines = {
        other: own
        for other, array in arrays.items()
        if other != name and array.ndim == 1 and array.size in shape
        if not (own := _dims(array)) or not dims or own[0] in dims
    }
    along = [other for other, own in lines.items() if own and _means_mz(own[0], mz_dim)]
    named = [other for other in lines if _means_mz(other, mz_dim)]
    for found in ([other for other in named if other == "mz"], named, [o for o in along if _means_mz(o, None)], along):
        if len(found) == 1:
            return found[0]
    sought = f"named {mz_dim!r}" if mz_dim else "that is clearly m/z"
    raise InputError(
        f"{name!r} in {store} has the dimensions {dims or shape}, and no coordinate {sought}. "
        + (f"Name one with mz_dim= or --mz-dim: {', '.join(lines)}." if lines else "Store the m/z values beside it.")
    )


def _named_dims(arrays: Arrays, name: str, axis: str, store: Location) -> tuple[tuple[str, ...], Notes]:
    """The dimensions of the variable in their stored order, with the one of m/z named ``mz``."""
    dims = _dims(arrays[name])
    own = _dims(arrays[axis])
    shape = arrays[name].shape
    notes: Notes = ()
    fitting = [dims.index(own[0])] if dims and own else [i for i, n in enumerate(shape) if n == arrays[axis].size]
    at = fitting[-1]
    if len(fitting) > 1:
        notes += (f"Several dimensions of {name!r} are as long as {axis!r}. The last is taken as m/z.",)
    if dims:
        leading = (*dims[:at], *dims[at + 1 :])
    else:
        leading = _USUAL_DIMS.get(len(shape) - 1) or tuple(f"dim_{i}" for i in range(len(shape) - 1))
        if len(leading) > 1:
            notes += (f"{name!r} has no names for its dimensions. They are taken as {', '.join(leading)}.",)
    if len({*leading, "mz"}) != len(shape):
        raise InputError(f"{name!r} in {store} would have two dimensions of one name: {dims}. Rename one.")
    return (*leading[:at], "mz", *leading[at:]), notes


def _check_size(array: zarr.Array, dims: tuple[str, ...], store: Location) -> None:
    if array.dtype.kind not in "fiu":
        raise InputError(f"The intensities in {store} are {array.dtype}, not real numbers. Check the variable.")
    if not math.prod(array.shape):
        raise InputError(f"The cube in {store} is empty: its shape is {array.shape}. Write it again.")
    check_channels(channels := array.shape[dims.index("mz")], store)
    if (pixels := math.prod(array.shape) // channels) > MAX_PIXELS:
        raise InputError(f"{store} has {pixels:,} pixels, and the limit is {MAX_PIXELS:,}. Store it in regions.")
    check_cube(array.shape, array.dtype.itemsize, store)
    _check_chunks(array)


def _check_chunks(array: zarr.Array) -> None:
    if not 0 < (size := math.prod(array.chunks) * array.dtype.itemsize) <= MAX_CHUNK_BYTES:
        raise InputError(
            f"A chunk of {array.basename!r} decompresses to {size:,} bytes, and the limit is {MAX_CHUNK_BYTES:,}. "
            "Store it in smaller chunks."
        )


def _coordinates(arrays: Arrays, name: str, dims: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """The arrays that label the pixels, with their dimensions."""
    sizes = {dim: size for dim, size in zip(dims, arrays[name].shape, strict=True) if dim != "mz"}
    found = {}
    for other in [*sizes, *str(arrays[name].attrs.get("coordinates", "")).split()]:
        if other in arrays and other not in (name, "mz"):
            own = _dims(arrays[other]) or ((other,) if arrays[other].ndim else ())
            if tuple(map(sizes.get, own)) == arrays[other].shape:
                found[other] = own
    return found


def _attributes(array: zarr.Array) -> dict[str, Any]:
    """The attributes, with the value that marks missing data as xarray would give it."""
    attrs: dict[str, Any] = {k: v for k, v in array.attrs.items() if k not in ("_ARRAY_DIMENSIONS", "coordinates")}
    fill = attrs.pop("_FillValue", array.fill_value if array.metadata.zarr_format == 2 else None)
    if isinstance(fill, str) and array.dtype.kind == "f":
        fill = struct.unpack("<d", base64.b64decode(fill))[0] if len(fill) == 12 else float(fill)
    # Zero is zarr's default, and masking it would turn every true zero into NaN.
    return attrs | ({"_FillValue": fill} if array.dtype.kind in "fiu" and fill and not np.isnan(fill) else {})


def _decoded(variable: xr.Variable, *, decode_times: bool) -> xr.Variable:
    dataset = xr.Dataset({"values": variable})
    decoded = xr.decode_cf(dataset, concat_characters=False, decode_times=decode_times, decode_timedelta=False)
    return decoded["values"].variable.drop_encoding()


def _loaded(array: zarr.Array, dims: tuple[str, ...]) -> xr.Variable:
    _check_chunks(array)
    values = np.asarray(array[...])
    values = values.astype(object) if values.dtype.kind == "T" else values
    return _decoded(xr.Variable(dims, values, _attributes(array)), decode_times=True).load()


def _chunks(array: zarr.Array, dims: tuple[str, ...], store: Location) -> tuple[tuple[int, ...], Notes]:
    """Blocks of whole spectra. Each reads its part of the stored chunks, so memory is bounded however they are cut."""
    at = dims.index("mz")
    shape = np.delete(array.shape, at)
    stored = np.delete(np.minimum(array.chunks, array.shape), at)
    pixels = pixels_per_chunk(array.shape[at] * max(4, array.dtype.itemsize))
    block = block_shape(tuple(shape.tolist()), pixels, tuple(stored.tolist()))
    notes: Notes = ()
    if (rereads := np.prod(np.maximum(stored / block, 1))) > MAX_REREADS:
        notes = (
            f"The chunks of {store.name} span many pixels, so each is read about {rereads:.0f} times. "
            "For speed, store the cube in chunks of fewer pixels.",
        )
    return (*block[:at], -1, *block[at:]), notes


def _fingerprint(folder: Location, array: zarr.Array, mz: np.ndarray) -> str:
    try:
        listing = files_below(folder)
    except (OSError, NotImplementedError):  # not every server lists its folders
        listing = {}
    names = [path.removeprefix(folder.path) for path in sorted(listing)]
    files = {folder.at(path): listing[path] for path in sorted(listing)}
    return digest(array.shape, str(array.dtype), mz.tobytes(), names, content_digest(files))
