"""Naming pixels, choosing some, and walking over all of them in bounded memory."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import xarray as xr

from daskdeconv.cube.mapping import with_whole_spectra
from daskdeconv.cube.sampling import sample_pixels
from daskdeconv.errors import InputError, suggest
from daskdeconv.numerics.sampling import sample_rows

Pixel = dict[Hashable, int]  # a position along each leading dimension
SPATIAL = ("z", "y", "x")
_CANDIDATES = 16  # for each pixel that is wanted, since a sample holds runs of neighbours


def image_order(dims: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """The dimensions of pixels as depth, rows and columns: by their names if those are z, y and x."""
    return tuple(dim for dim in SPATIAL if dim in dims) if set(dims) <= set(SPATIAL) else tuple(dims)


def image_dims(variable: xr.DataArray) -> tuple[Hashable, ...]:
    """The leading dimensions, in `image_order`."""
    return image_order(variable.dims[:-1])


def pixel_name(variable: xr.DataArray, pixel: Pixel) -> str:
    """Such as "x=3, y=5", in the coordinates' own values. In a list of labelled spectra, the label."""
    labels = {dim: variable[dim].values[index] for dim, index in reversed(pixel.items())}
    if len(labels) == 1 and isinstance(label := next(iter(labels.values())), str):
        return label
    return ", ".join(f"{dim}={label}" for dim, label in labels.items()) or "spectrum"


def pixel_at(sizes: Mapping[Hashable, int], flat_index: int) -> Pixel:
    return dict(zip(sizes, map(int, np.unravel_index(flat_index, tuple(sizes.values()))), strict=True))


def pixel_blocks(cube: xr.DataArray) -> Iterator[dict[Hashable, slice]]:
    """Selections of bounded size that cover the leading dimensions, without splitting a chunk of ordinary size."""
    edges = (pairwise(np.cumsum((0, *sizes)).tolist()) for sizes in with_whole_spectra(cube).chunks[:-1])
    for block in product(*edges):
        yield {dim: slice(*ends) for dim, ends in zip(cube.dims[:-1], block, strict=True)}


def _signal(spectra: np.ndarray) -> np.ndarray:
    return np.where(np.nan_to_num(spectra).any(axis=1, keepdims=True), 1, np.nan)


def spread_pixels(cube: xr.DataArray, count: int) -> list[Pixel]:
    """Up to `count` pixels with some signal, from all over a cube."""
    sample = sample_pixels(cube, _CANDIDATES * count, _signal)
    rows = sample_rows(len(sample.rows), count)
    return [{dim: int(sample.pixels[dim][row]) for dim in cube.dims[:-1]} for row in rows]


def find_pixel(cube: xr.DataArray, wanted: Any) -> Pixel:
    """The pixel with the given coordinates. In a list of spectra, a bare label or position will do."""
    dims = cube.dims[:-1]
    if not isinstance(wanted, Mapping) and len(dims) == 1:
        wanted = {dims[0]: wanted}
    if not dims:
        raise InputError("The source is a single spectrum, so there is no pixel to choose. Leave that option out.")
    if not isinstance(wanted, Mapping) or set(wanted) != set(dims):
        example = ",".join(f"{dim}={cube[dim].values[cube.sizes[dim] // 2]}" for dim in reversed(dims))
        raise InputError(f"The pixel {wanted!r} is not clear. Name each of its coordinates, as in {example}.")
    return {dim: _position(cube[dim], wanted[dim]) for dim in dims}


def _position(coordinate: xr.DataArray, wanted: Any) -> int:
    labels = coordinate.values
    if labels.dtype.kind in "iuf":
        try:
            return int(np.flatnonzero(labels == float(wanted))[0])
        except (IndexError, TypeError, ValueError):
            remedy = f"Choose from {labels.min()} to {labels.max()}."
    else:
        names = [str(label) for label in labels]
        if str(wanted) in names:
            return names.index(str(wanted))
        if str(wanted).isdecimal() and int(wanted) < len(names):
            return int(wanted)
        remedy = f"{suggest(str(wanted), names):.200} A position from 0 to {len(names) - 1} will also do."
    raise InputError(f"There is no pixel at {coordinate.name}={wanted}. {remedy}")
