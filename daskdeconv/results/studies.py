"""The sections of a study, whether it is given as a location or as a DataTree. Any other result is one section."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from daskdeconv.cube.compounds import AMOUNT, COMPOUND
from daskdeconv.cube.ions import FEATURE, HEIGHT
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.store.reading import describe_result, is_result, verify_store
from daskdeconv.io.store.study import Cell, SectionRecord, StudyRecord, check_section_names, kept_regions, read_study
from daskdeconv.results.gathering import Result, from_store, gather_result
from daskdeconv.results.wording import some

AnyResult: TypeAlias = PathOrUrl | xr.DataTree | xr.Dataset | xr.DataArray

REGION = "region"  # a coordinate of the pixels, which is "" where they have none
# The attributes of a child in the tree. A sheet's columns stay apart, since they may have any name.
_COLUMNS = "section_columns"
_OFFSET = "offset_ppm"


@dataclass(frozen=True)
class Section:
    """It is opened only when it is needed, since a study may have hundreds."""

    name: str  # empty if the result is no part of a study
    content: Location | xr.Dataset | xr.DataArray
    columns: Mapping[str, Cell] = field(default_factory=dict)
    offset_ppm: float | None = None
    has_kept_regions: bool = False

    def open(self, storage_options: Mapping[str, Any] | None = None, *, needs_groups: bool = True) -> Result:
        result = gather_result(self.content, storage_options, needs_groups=needs_groups)
        if self.has_kept_regions and isinstance(self.content, Location):
            return with_regions(result, kept_regions(self.content.parent, self.name))
        return result

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if not self.name:
                raise
            raise InputError(f"Section {self.name}: {error}") from None


@dataclass(frozen=True)
class Study:
    sections: list[Section]
    location: Location | None = None
    is_complete: bool = True
    pending: Sequence[str] = ()  # the sections that have nothing to show so far

    @property
    def is_one_result(self) -> bool:
        return not self.sections[0].name

    @property
    def unfinished(self) -> str:
        return "The study is unfinished" + (f", and lacks {some(self.pending, 6)}." if self.pending else ".")


def gather_study(result: AnyResult, storage_options: Mapping[str, Any] | None) -> Study:
    if isinstance(result, xr.DataTree):
        return _from_tree(result, storage_options)
    if isinstance(result, xr.Dataset | xr.DataArray):
        return Study([Section("", result)])
    location = locate(result, storage_options)
    record = read_study(location)
    if record is None:
        return Study([Section("", location)])
    ready = [each for each in record.sections if record.complete or _has_ions(location / each.name)]
    if not ready:
        raise InputError(f"The study {location} is unfinished, and has no ion images so far. Run it again to resume.")
    sections = [
        Section(each.name, location / each.name, each.columns, each.offset_ppm, each.has_regions) for each in ready
    ]
    return Study(sections, location, record.complete, [each.name for each in record.sections if each not in ready])


def with_regions(result: Result, regions: xr.Variable) -> Result:
    ions, compounds = (
        None if images is None else images.assign_coords({REGION: regions})
        for images in (result.ions, result.compounds)
    )
    return replace(result, fits=result.fits.assign_coords({REGION: regions}), ions=ions, compounds=compounds)


def check_same_features(images: Sequence[xr.DataArray], sections: Sequence[Section]) -> None:
    for own, section in zip(images, sections, strict=True):
        if not np.array_equal(own["mz"], images[0]["mz"]):
            raise InputError(
                f"The sections {sections[0].name} and {section.name} have different lists of features. "
                "Run the study again, or select the same features in all."
            )


def open_study(location: Location) -> xr.DataTree:
    """A child for each section of a finished study: its result and its images, as a pipeline returns them."""
    record = read_study(location)
    if record is None:
        raise InputError(f"{location} is not a study. Give the target of daskdeconv study.")
    tree = xr.DataTree(children={each.name: xr.DataTree(_child(location, each)) for each in record.sections})
    tree.encoding["source"] = str(location)
    return tree


def _child(study: Location, section: SectionRecord) -> xr.Dataset:
    result = from_store(study / section.name, with_cubes=True)
    child = result.fits.assign_attrs({_COLUMNS: section.columns, _OFFSET: section.offset_ppm})
    for name, dim, images in ((HEIGHT, FEATURE, result.ions), (AMOUNT, COMPOUND, result.compounds)):
        if images is not None:
            own = {key: (dim, coord.values) for key, coord in images.coords.items() if coord.dims == (FEATURE,)}
            own[f"{dim}_mz"] = own.pop("mz")
            child = child.assign({name: ((*images.dims[:-1], dim), images.data, images.attrs)})
            child = child.assign_coords({key: coord for key, coord in own.items() if key not in child.variables})
    if section.has_regions:
        child = child.assign_coords({REGION: kept_regions(study, section.name)})
    return child


def _from_tree(tree: xr.DataTree, storage_options: Mapping[str, Any] | None) -> Study:
    """The tree's own values count, since a user may have selected or masked some."""
    if not tree.children:
        return Study([Section("", tree.to_dataset())])
    check_section_names(list(tree.children))
    sections = [
        Section(name, child.to_dataset(), child.attrs.get(_COLUMNS, {}), child.attrs.get(_OFFSET))
        for name, child in tree.children.items()
    ]
    source = tree.encoding.get("source")
    return Study(sections, locate(source, storage_options) if source else None)


def _described(section: Location) -> dict[str, Any] | None:
    """None if the section of an unfinished study is not yet a store."""
    try:
        return describe_result(section) if is_result(section) else None
    except InputError:
        return None


def _has_ions(section: Location) -> bool:
    return "ions" in (_described(section) or {}).get("groups", ())


def describe_study(location: Location, record: StudyRecord) -> dict[str, Any]:
    """What a study holds, as JSON can hold it. A section's ``result`` is as `describe_result` gives it, or None."""
    describe = describe_result if record.complete else _described
    sections = [
        {
            "section": each.name,
            "source": each.source,
            "columns": each.columns,
            "offset_ppm": each.offset_ppm,
            "has_regions": each.has_regions,
            "result": describe(location / each.name),
        }
        for each in record.sections
    ]
    first = from_store(location / record.sections[0].name) if record.complete else Result(xr.Dataset())
    return {
        "kind": "study",
        "location": str(location),
        "daskdeconv_version": record.version,
        "complete": record.complete,
        "features": None if first.ions is None else first.ions.sizes[FEATURE],
        "compounds": None if first.compounds is None else first.compounds.sizes[FEATURE],
        "sections": sections,
    }


def verify_study(location: Location, record: StudyRecord) -> dict[str, Any]:
    """As `verify_store`, for every section that has been started."""
    blocks = 0
    for section in record.sections:
        if section.has_regions:
            kept_regions(location, section.name)
        if record.complete or is_result(location / section.name):
            blocks += verify_store(location / section.name)["blocks"]
    return {"blocks": blocks, "checksums": True}
