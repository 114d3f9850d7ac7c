"""The columns that say where a row is from. They are the same in all sections, whatever dimensions each has."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.exports.contents import Part
from daskdeconv.results.studies import REGION, Section

SECTION = "section"


class Labels:
    """The section, the sheet's columns, and some coordinates of the pixels."""

    def __init__(self, parts: Sequence[Part], coordinates: Sequence[str], taken: Collection[str] = ()) -> None:
        """A column of the sheet gets a prefix if its title is `taken`, or is that of a coordinate."""
        sections = [part.section for part in parts]
        self._titles = {}
        for title in dict.fromkeys(title for section in sections for title in section.columns):
            self._titles[title] = f"{SECTION}_{title}" if title in {*coordinates, *taken} else title
        kinds: dict[str, list[np.dtype | None]] = {SECTION: [np.dtype(object)]} if sections[0].name else {}
        for title, own in self._titles.items():
            kinds[own] = [_kind(section.columns.get(title)) for section in sections]
        for name in coordinates:
            kinds[name] = [
                part.content[name].dtype if name in (*part.dims, *part.content.coords) else None for part in parts
            ]
        self.coordinates = coordinates
        self.types = {name: _common_type(each) for name, each in kinds.items()}

    def frame(self, section: Section, coordinates: Mapping[str, Any], rows: int) -> pd.DataFrame:
        given = {SECTION: section.name} | {self._titles[title]: cell for title, cell in section.columns.items()}
        given |= coordinates
        return pd.DataFrame(
            {name: _column(given.get(name), dtype, rows) for name, dtype in self.types.items()}, range(rows)
        )


def table_coordinates(parts: Sequence[Part]) -> list[str]:
    """The dimensions of the pixels, and their region if any section has some."""
    dims = dict.fromkeys(dim for part in sorted(parts, key=lambda part: -len(part.dims)) for dim in part.dims)
    return list(dims | dict.fromkeys(REGION for part in parts if has_regions(part)))


def has_regions(part: Part) -> bool:
    return REGION in part.content.coords and set(part.content[REGION].dims) <= set(part.dims)


def at_pixels(label: xr.Variable, selection: Mapping[Hashable, slice]) -> np.ndarray:
    """A coordinate's value at each pixel of a block."""
    sizes = {dim: span.stop - span.start for dim, span in selection.items()}
    return label.to_base_variable().isel(selection, missing_dims="ignore").set_dims(sizes).transpose(*sizes).values


def _kind(cell: object) -> np.dtype | None:
    return None if cell is None else np.asarray(cell).dtype


def _common_type(kinds: Sequence[np.dtype | None]) -> np.dtype:
    """A number that some sections lack is NaN there, and text is empty."""
    known = {kind for kind in kinds if kind is not None}
    is_everywhere = all(kind is not None for kind in kinds)
    if all(kind.kind in "biuf" for kind in known):
        return np.result_type(*known) if is_everywhere else np.dtype(float)
    if is_everywhere and len(known) == 1 and (only := known.pop()).kind in "mM":
        return only
    return np.dtype(object)


def _column(values: Any, dtype: np.dtype, rows: int) -> np.ndarray:
    if values is None:
        values = "" if dtype.kind == "O" else np.nan
    if dtype.kind == "O" and np.asarray(values).dtype.kind in "biuf":
        values = np.asarray(values).astype(str)
    return np.broadcast_to(np.asarray(values, dtype), rows)
