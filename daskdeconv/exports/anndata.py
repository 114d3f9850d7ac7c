"""Ion images as AnnData: an observation for each fitted pixel, and a variable for each feature."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.ions import FEATURE
from daskdeconv.exports.contents import Features, Part, shared_attrs
from daskdeconv.exports.labels import SECTION, Labels, at_pixels
from daskdeconv.exports.rows import PIXELS, fitted_blocks, labels_of, mean_rows
from daskdeconv.io.export.h5ad import Observations, write_h5ad
from daskdeconv.results.pixels import image_dims
from daskdeconv.results.studies import REGION
from daskdeconv.results.wording import counted

_KEPT_ATTRS = (
    "name",
    "sample",
    "pixel_size_x_um",
    "pixel_size_y_um",
    "daskdeconv_version",
    "settings",
    "pipeline",
    "kind",
    "normalize",
)


def write_anndata(path: Path, parts: Sequence[Part], features: Features, *, means: bool) -> None:
    attrs = shared_attrs(parts, _KEPT_ATTRS)
    uns: dict[str, Any] = {name: value for name, value in attrs.items() if isinstance(value, str | Real)}
    is_everywhere = np.ones(len(features.table), bool)

    def watched() -> Iterator[Observations]:
        for rows in _means(parts, features) if means else _pixels(parts, features):
            is_measured = rows.obs[PIXELS].to_numpy() > 0 if means else slice(None)
            np.logical_and(is_everywhere, np.isfinite(rows.x[is_measured]).all(axis=0), out=is_everywhere)
            yield rows

    def var() -> pd.DataFrame:
        return _with_coverage(features.table, is_everywhere) if parts[0].section.name else features.table

    write_h5ad(path, watched(), var, uns)


def _with_coverage(var: pd.DataFrame, is_everywhere: np.ndarray) -> pd.DataFrame:
    if lacking := int(np.count_nonzero(~is_everywhere)):
        warnings.warn(
            f"Not every section's range covers {counted(lacking, 'feature')}, so there are NaN. "
            "scanpy takes none, so keep the others with data[:, data.var.in_all_sections].",
            stacklevel=6,
        )
    return var.assign(in_all_sections=is_everywhere)


def _pixels(parts: Sequence[Part], features: Features) -> Iterator[Observations]:
    parts = [Part(section, images.transpose(*image_dims(images), FEATURE)) for section, images in parts]
    names = [dim for part in parts for dim in part.dims]
    names += [name for part in parts for name, coord in part.content.coords.items() if FEATURE not in coord.dims]
    labels = Labels(parts, list(dict.fromkeys(names)))
    axes = max(len(_places(part.content)) for part in parts)
    for part in parts:
        places = [*_places(part.content), xr.Variable((), 1)][:axes]
        for selection, fitted, amounts in fitted_blocks(part.content, features):
            obs = labels_of(part, labels, selection, fitted)
            spatial = np.column_stack([at_pixels(place, selection)[fitted] for place in places]).astype(float)
            yield Observations(amounts, obs.set_axis(_names(part, selection, fitted)), spatial)


def _means(parts: Sequence[Part], features: Features) -> Iterator[Observations]:
    for obs, amounts in mean_rows(parts, features):
        keys = obs.filter([SECTION, REGION]).astype(str).to_numpy()
        yield Observations(amounts, obs.set_axis(["/".join(filter(None, key)) or "all" for key in keys]), None)


def _places(images: xr.DataArray) -> list[xr.Variable]:
    """x, y and any z. Without such coordinates the pixels count from 1, and a list of spectra is one row."""
    own = {name: images[name].variable for name in "xyz" if name in images.coords and images[name].dtype.kind in "iuf"}
    if "x" in own and "y" in own:
        return [place for name, place in own.items() if name != "z" or place.ndim]
    numbered = [xr.Variable(dim, np.arange(images.sizes[dim]) + 1) for dim in images.dims[-2::-1][:3]]
    return numbered + [xr.Variable((), 1)] * (2 - len(numbered))


def _names(part: Part, selection: dict[Hashable, slice], fitted: np.ndarray) -> list[str]:
    """Such as "x3_y5", or "WT1/x3_y5" in a study. In a list of labelled spectra, the label."""
    labels = {dim: at_pixels(part.content[dim].variable, selection)[fitted] for dim in reversed(part.dims)}
    if not labels:
        names = ["spectrum"] * int(fitted.sum())
    elif len(labels) == 1 and labels[part.dims[0]].dtype.kind in "OUT":
        names = labels[part.dims[0]].tolist()
    else:
        pieces = ([f"{dim}{label}" for label in pd.Series(values).tolist()] for dim, values in labels.items())
        names = ["_".join(name) for name in zip(*pieces, strict=True)]
    return [f"{part.section.name}/{name}" for name in names] if part.section.name else names
