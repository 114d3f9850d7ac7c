"""Noticing that a store which xarray opened has lost an object. zarr reads one as the fill value."""

import warnings
from collections.abc import Iterable, Mapping
from enum import Enum, auto

import numpy as np
import xarray as xr

from daskdeconv.cube.outputs import is_fitted
from daskdeconv.errors import InputError

VERIFY = "Check the store with daskdeconv info --verify. The run that wrote it solves lost blocks again."
# An assignment in place shows in nothing but the layers of the graph. Should dask rename these, which read and select,
# a loss gets a warning in place of an error.
_SELECTING = ("original-", "open_dataset-", "stored-", "getitem-", "transpose-", "rechunk-", "shuffle-")


class Origin(Enum):
    STORE = auto()
    STORE_AND_USER = auto()  # they may have been changed in place since they were read
    ELSEWHERE = auto()


def _came_from_store(variable: xr.DataArray) -> bool:
    """xarray keeps this through selections, and drops it in any calculation."""
    return "preferred_chunks" in variable.encoding


def _is_only_selected(variable: xr.DataArray) -> bool:
    return variable.chunks is not None and all(str(layer).startswith(_SELECTING) for layer in variable.data.dask.layers)


def origin_of(variables: Iterable[xr.DataArray]) -> Origin:
    variables = list(variables)
    if not all(map(_came_from_store, variables)):
        return Origin.ELSEWHERE
    return Origin.STORE if all(map(_is_only_selected, variables)) else Origin.STORE_AND_USER


def check_coordinates(result: xr.Dataset) -> None:
    for name, coordinate in result.coords.items():
        if not (_came_from_store(coordinate) and name in result.dims and coordinate.size):
            continue
        kind = coordinate.dtype.kind
        lost = kind == "f" and name == "mz" and coordinate.isnull().all()
        if lost or (kind == "i" and (coordinate == np.iinfo(coordinate.dtype).min).all()):
            raise InputError(f"The coordinate {name} has no values, so the store has lost {name}/c/0. {VERIFY}")


def check_rows(
    rows: Mapping[str, np.ndarray], labels: Mapping[str, np.ndarray], origin: Origin, *, deconvolved: bool
) -> None:
    """`rows` are the variables of a box of pixels, whose coordinates are `labels`."""
    if origin is Origin.ELSEWHERE or (origin is Origin.STORE_AND_USER and "peaks" not in rows):
        return
    if not (lost := _lost_variable(rows, deconvolved=deconvolved)):
        return
    name, pixel = lost
    position = np.unravel_index(pixel, tuple(map(len, labels.values()))) if labels else ()
    place = ", ".join(f"{dim}={values[at]}" for (dim, values), at in zip(labels.items(), position, strict=True))
    problem = f"The variable {name} has no values for {place or 'the spectrum'}"
    if origin is Origin.STORE:
        raise InputError(f"{problem}, so the store has lost an object in {name}/c. {VERIFY}")
    warnings.warn(f"{problem}. Unless you masked them, the store has lost an object. {VERIFY}", stacklevel=2)


def _lost_variable(rows: Mapping[str, np.ndarray], *, deconvolved: bool) -> tuple[str, int] | None:
    """A stored variable and a pixel for which it lacks values."""
    fitted = is_fitted(rows["status"])
    if "peaks" in rows:
        lost = {name: np.isnan(rows[name]).all(axis=1) for name in rows if name.startswith("peak")}
    elif "n_peaks" not in rows:
        return None
    else:
        needed = ["mz", "height", "channel_mz", *(("area", "snr", "fwhm") if deconvolved else ())]
        counts = {f"table_{name}": (~np.isnan(rows[f"table_{name}"])).sum(axis=1) for name in needed}
        expected = rows["n_peaks"].clip(max=rows["table_mz"].shape[1])
        lost = {"n_peaks": counts["table_mz"] > expected}
        lost |= {name: (count == 0) & (expected > 0) for name, count in counts.items()}
    for name, pixels in lost.items():
        if (pixels & fitted).any():
            return name, int(np.argmax(pixels & fitted))
    return None
