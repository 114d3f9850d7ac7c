"""Peaks, amounts and their means as streams of table parts, a block of pixels at a time."""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.table import COLUMNS, peak_blocks
from daskdeconv.exports.contents import Features, Part
from daskdeconv.exports.labels import Labels, at_pixels, has_regions, table_coordinates
from daskdeconv.results.means import Means
from daskdeconv.results.pixels import pixel_blocks
from daskdeconv.results.studies import REGION

PIXELS = "pixels"


class Rows(NamedTuple):
    labels: pd.DataFrame
    amounts: np.ndarray  # a column for each exported feature

    def frame(self, titles: Sequence[str]) -> pd.DataFrame:
        """A target that is named as a label is told from it."""
        distinct = [f"{title} (target)" if title in self.labels else title for title in titles]
        return pd.concat([self.labels, pd.DataFrame(self.amounts, columns=distinct, copy=False)], axis=1)


def peak_rows(parts: Sequence[Part]) -> Iterator[pd.DataFrame]:
    """The parts of `peak_table`. A run that was cut short may have written peaks of pixels that are still pending."""
    labels = Labels(parts, table_coordinates(parts), taken=COLUMNS)
    for part in parts:
        for block in peak_blocks(part.content, skip_pending=True):
            own = _labels_in(part, labels, block.box.selection)
            for peaks in block.peaks.in_batches():
                places = {name: values.ravel()[peaks.pixel] for name, values in own.items()}
                frame = labels.frame(part.section, places, len(peaks.pixel))
                yield frame.assign(**{name: peaks.columns[name] for name in COLUMNS})


def fitted_blocks(
    images: xr.DataArray, features: Features
) -> Iterator[tuple[dict[Hashable, slice], np.ndarray, np.ndarray]]:
    """Each block's place, which of its pixels were fitted, and their amounts."""
    for selection in pixel_blocks(images):
        amounts = images.variable[selection].values
        fitted = np.isfinite(amounts).any(axis=-1)
        yield selection, fitted, amounts[..., features.chosen][fitted]


def pixel_rows(parts: Sequence[Part], features: Features) -> Iterator[Rows]:
    """A row for each fitted pixel."""
    labels = Labels(parts, table_coordinates(parts))
    for part in parts:
        for selection, fitted, amounts in fitted_blocks(part.content, features):
            yield Rows(labels_of(part, labels, selection, fitted), amounts)


def labels_of(part: Part, labels: Labels, selection: dict[Hashable, slice], wanted: np.ndarray) -> pd.DataFrame:
    own = {name: values[wanted] for name, values in _labels_in(part, labels, selection).items()}
    return labels.frame(part.section, own, int(wanted.sum()))


def _labels_in(part: Part, labels: Labels, selection: dict[Hashable, slice]) -> dict[str, np.ndarray]:
    names = [name for name in labels.coordinates if name in (*part.dims, *part.content.coords)]
    return {name: at_pixels(part.content[name].variable, selection) for name in names}


def mean_rows(parts: Sequence[Part], features: Features) -> Iterator[Rows]:
    """A row for each region of each section, or for the whole of a section that has none."""
    labels = Labels(parts, [REGION] if any(map(has_regions, parts)) else [], taken=[PIXELS])
    for part in parts:
        names, groups = _groups(part)
        means = Means(len(names), len(features.table))
        for selection, fitted, amounts in fitted_blocks(part.content, features):
            group = at_pixels(groups, selection)[fitted]
            for number in np.unique(group[group >= 0]):
                means.add(amounts[group == number], number)
        own = {REGION: np.array(names, object)} if has_regions(part) else {}
        yield Rows(labels.frame(part.section, own, len(names)).assign(**{PIXELS: means.pixels}), means.values)


def _groups(part: Part) -> tuple[list, xr.Variable]:
    """The regions in order, and the position of each pixel's among them, or -1."""
    if not has_regions(part):
        return [""], xr.Variable((), 0)
    regions = part.content[REGION].variable
    names = sorted((name for name in pd.unique(regions.values.ravel()) if pd.notna(name) and name != ""), key=_natural)
    positions = pd.Index(names).get_indexer(regions.values.ravel())
    return names, xr.Variable(regions.dims, positions.reshape(regions.shape))


def _natural(name: object) -> str:
    """Sorts 2 before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name).casefold())
