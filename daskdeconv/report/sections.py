"""What a study's report reads: each section's means, and then the images of the strongest ions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.ions import FEATURE
from daskdeconv.report.ions import IonList, View, listed, most_images, stored_lists
from daskdeconv.report.overview import choose_view
from daskdeconv.results.gathering import DRIFT, TIC, Result
from daskdeconv.results.means import Means
from daskdeconv.results.pixels import image_dims, pixel_blocks

_PER_PIXEL = ("status", "n_peaks", "misfit", TIC, DRIFT)


class ShownSection(NamedTuple):
    images: dict[str, xr.DataArray]  # lazy, by the kind of their list
    means: dict[str, np.ndarray]  # (2, ions) of each kind: as they are, and with each pixel over its TIC
    pixels: xr.Dataset  # loaded: "fitted", and what the result has of `_PER_PIXEL`
    view: View
    attrs: dict[str, Any]
    warnings: Sequence[str]

    def shown(self, name: str) -> np.ndarray:
        """A variable of the pixels that are drawn."""
        pixels = self.pixels[self.view]
        return np.where(pixels["fitted"], pixels.get(name, np.nan), np.nan)


def read_section(result: Result, targets: pd.DataFrame | None, images_in_a_row: int) -> ShownSection:
    """This reads all its images once."""
    images = {kind: _as_images(each) for kind, each in stored_lists(result, targets).items()}
    sizes = {dim: size for dim, size in next(iter(images.values())).sizes.items() if dim != FEATURE}
    known = [name for name in _PER_PIXEL if name in result.fits]
    pixels = xr.Dataset({name: result.fits[name].variable.compute().set_dims(sizes) for name in known})
    fitted = np.zeros(tuple(sizes.values()), bool)
    tic = pixels[TIC].where(pixels[TIC] > 0).values if TIC in pixels else np.full(fitted.shape, np.nan, np.float32)
    means = {kind: _means(each, tic, fitted) for kind, each in images.items()}
    coords = {dim: next(iter(images.values()))[dim].values for dim in sizes}
    pixels = pixels.assign(fitted=(tuple(sizes), fitted)).assign_coords(coords)
    view = choose_view(pixels["fitted"], images_in_a_row)
    return ShownSection(images, means, pixels, view, result.images().attrs, result.warnings)


def _as_images(images: xr.DataArray) -> xr.DataArray:
    """A list of spectra is drawn as one row."""
    images = images.transpose(*image_dims(images), FEATURE)
    return images.expand_dims(["row", "column"][: max(3 - images.ndim, 0)])


def _means(images: xr.DataArray, tic: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """It also marks the pixels that are `fitted`."""
    means = Means(2, images.sizes[FEATURE])
    for selection in pixel_blocks(images):
        place = tuple(selection.values())
        amounts = images.variable[selection].values
        fitted[place] |= np.isfinite(amounts).any(axis=-1)
        rows = amounts.reshape(-1, amounts.shape[-1])
        means.add(rows, 0)
        means.add(rows / tic[place].reshape(-1, 1), 1)
    return means.values


def overall_means(sections: Sequence[ShownSection], kind: str) -> np.ndarray:
    """Each section counts the same, unless its range lacks the ion."""
    means = Means(1, sections[0].images[kind].sizes[FEATURE])
    means.add(np.array([section.means[kind][0] for section in sections]))
    return np.nan_to_num(means.values[0])


def read_list(sections: Sequence[ShownSection], kind: str) -> IonList:
    """An ion's image is the fitted pixels that are drawn, section after section. Most of a box may be empty."""
    fitted = [section.pixels["fitted"][section.view].values for section in sections]
    starts = np.cumsum([0, *map(np.count_nonzero, fitted)])
    order = np.argsort(-overall_means(sections, kind), kind="stable")
    chosen = order[: most_images(max(starts[-1], 1))]
    images = np.empty((len(chosen), starts[-1]), np.float32)
    for section, is_fitted, start in zip(sections, fitted, starts, strict=False):
        source = section.images[kind][section.view]
        places = start + is_fitted.cumsum().reshape(is_fitted.shape) - 1
        for selection in pixel_blocks(source):
            box = tuple(selection.values())
            images[:, places[box][is_fitted[box]]] = source.variable[selection].values[is_fitted[box]][:, chosen].T
    means = np.array([section.means[kind] for section in sections]).T[order]
    return listed(sections[0].images[kind], order, images)._replace(section_means=means)
