"""Ion images as AnnData: an observation for each fitted pixel, and a variable for each feature."""

from collections.abc import Hashable, Iterator
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.ions import FEATURE
from daskdeconv.exports.rows import feature_names
from daskdeconv.io.export.h5ad import Observations, write_h5ad
from daskdeconv.results.pixels import image_dims, pixel_blocks

_KEPT_ATTRS = (
    "name",
    "sample",
    "pixel_size_x_um",
    "pixel_size_y_um",
    "daskdeconv_version",
    "settings",
    "pipeline",
    "kind",
)


def write_anndata(path: Path, images: xr.DataArray) -> None:
    columns = {name: coord.values for name, coord in images.coords.items() if coord.dims == (FEATURE,)}
    var = pd.DataFrame(columns, index=feature_names(images))
    uns = {name: images.attrs[name] for name in _KEPT_ATTRS if isinstance(images.attrs.get(name), str | Real)}
    write_h5ad(path, _observations(images), var, uns)


def _observations(images: xr.DataArray) -> Iterator[Observations]:
    images = images.transpose(*image_dims(images), FEATURE)
    dims = images.dims[:-1]
    labels = {dim: images[dim].variable.to_base_variable() for dim in dims}
    labels |= {name: coord.variable for name, coord in images.coords.items() if FEATURE not in coord.dims}
    places = _places(images)
    for selection in pixel_blocks(images):
        block = images.variable.isel(selection)
        heights = block.values
        fitted = np.isfinite(heights).any(axis=-1)
        sizes = dict(zip(dims, fitted.shape, strict=True))
        obs = pd.DataFrame({name: _at(label, selection, sizes)[fitted] for name, label in labels.items()})
        spatial = np.column_stack([_at(place, selection, sizes)[fitted] for place in places]).astype(float)
        yield Observations(heights[fitted], obs.set_axis(_names(obs, dims, len(spatial))), spatial)


def _at(label: xr.Variable, selection: dict[Hashable, slice], sizes: dict[Hashable, int]) -> np.ndarray:
    """A coordinate's value at each pixel of a block."""
    return label.isel(selection, missing_dims="ignore").set_dims(sizes).transpose(*sizes).values


def _places(images: xr.DataArray) -> list[xr.Variable]:
    """x, y and any z. Without such coordinates the pixels count from 1, and a list of spectra is one row."""
    own = {name: images[name].variable for name in "xyz" if name in images.coords and images[name].dtype.kind in "iuf"}
    if "x" in own and "y" in own:
        return [place for name, place in own.items() if name != "z" or place.ndim]
    numbered = [xr.Variable(dim, np.arange(images.sizes[dim]) + 1) for dim in images.dims[-2::-1][:3]]
    return numbered + [xr.Variable((), 1)] * (2 - len(numbered))


def _names(obs: pd.DataFrame, dims: tuple[Hashable, ...], count: int) -> list[str]:
    """Such as "x3_y5". In a list of labelled spectra, the label."""
    if not dims:
        return ["spectrum"] * count
    if len(dims) == 1 and obs[dims[0]].dtype.kind == "O":
        return obs[dims[0]].tolist()
    parts = ([f"{dim}{label}" for label in obs[dim].tolist()] for dim in reversed(dims))
    return ["_".join(name) for name in zip(*parts, strict=True)]
