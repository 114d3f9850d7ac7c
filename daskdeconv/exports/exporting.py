"""The options of an export, and the choice of its format."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.ions import FEATURE
from daskdeconv.errors import InputError
from daskdeconv.exports.anndata import write_anndata
from daskdeconv.exports.contents import Contents, Features, Part, Request, choose_contents, shared_attrs
from daskdeconv.exports.normalizing import checked_norm
from daskdeconv.exports.peak_lists import feature_lists, peak_lists
from daskdeconv.exports.rows import mean_rows, peak_rows, pixel_rows
from daskdeconv.io.export.imzml import is_exported_imzml, write_centroid_imzml
from daskdeconv.io.export.tables import is_exported_csv, write_csv, write_parquet
from daskdeconv.io.export.tiff import write_ome_tiff
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.fs.write_whole import written_whole
from daskdeconv.io.sheets.sections import starts_as_a_sheet
from daskdeconv.results.pixels import image_dims
from daskdeconv.results.studies import AnyResult, gather_study
from daskdeconv.results.targets import listed_targets

_TABLES = (".csv", ".parquet")
_IMZML = ".imzml"
_IMAGES = (".tif", ".tiff")
_ANNDATA = ".h5ad"
_PROVENANCE = ("daskdeconv_version", "settings", "normalize")
_HEAD_BYTES = 2**16


def export(
    result: AnyResult,
    file: PathOrUrl,
    *,
    features: bool = False,
    compounds: bool = False,
    targets: PathOrUrl | pd.DataFrame | None = None,
    ppm: float | None = None,
    regions: PathOrUrl | pd.DataFrame | None = None,
    means: bool = False,
    normalize: str | float | None = None,
    drop_zeros: bool = False,
    allow_unfinished: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write the peaks, features or compounds of a result to a file, in bounded memory, whole or not at all.

    Parameters
    ----------
    result
        A stored result or study, or what `run`, `run_study`, `deconvolve`, `ion_images` or `deisotope` returns.
    file
        Its extension chooses the format: ``.csv``, ``.parquet``, ``.imzML`` (centroided), or for images
        ``.ome.tif`` or ``.h5ad`` (AnnData). An existing file is replaced, unless it may be the measured data.
        A study has an imzML or a TIFF for each section, as in ``ions-WT1.ome.tif``.
    features
        Write the stored ion images' heights in place of the peaks. A table then has a row per pixel and a column
        per feature. `targets`, `means`, `normalize` and `drop_zeros` imply it, unless `compounds` is given.
    compounds
        Write the stored compounds' amounts, in the same way.
    targets
        Write only the ions of this list, titled with their names. It is as for `match_targets`.
    ppm
        How far a feature may lie from a target, or from the m/z in `normalize`. By default it follows from the data.
    regions
        Add the column ``region``, from a label image (PNG or TIFF) in which 0 is none, or from a CSV file or a
        DataFrame with ``x``, ``y`` and ``region``. A study has those that its sheet named.
    means
        Write a row for each section and region in place of each pixel, with the number of ``pixels``.
    normalize
        Divide each pixel's amounts by its ``"tic"``, by their ``"rms"``, or by the amount of the ion at this m/z.
    drop_zeros
        Leave the zeros out of an imzML of features, as METASPACE and mzmine expect.
    allow_unfinished
        Write what an unfinished run has solved so far, which is otherwise refused.
    storage_options
        For fsspec, where any of the files is a URL.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> coords = {"x": [1, 2], "mz": ("feature", [885.549, 887.565])}
    >>> images = xr.DataArray([[10.0, 0.5], [7.0, 3.0]], coords, ("x", "feature"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export(images, Path(folder, "ions.csv"))
    ...     print(Path(folder, "ions.csv").read_text(), end="")
    x,885.5490,887.5650
    1,10,0.5
    2,7,3
    """
    target = locate(file, storage_options)
    _check_format(target, by_region=means or regions is not None, drop_zeros=drop_zeros)
    _refuse_to_replace_inputs(target, [targets, regions], storage_options)
    if features and compounds:
        raise InputError("One file holds either the features or the compounds. Export each to a file of its own.")
    norm = None if normalize is None else checked_norm(normalize)
    needs_images = targets is not None or norm is not None or means or drop_zeros
    request = Request(
        of_images=features or compounds or needs_images or target.suffix in (*_IMAGES, _ANNDATA),
        of_compounds=compounds if features or compounds else None,
        targets=listed_targets(targets, None if isinstance(norm, float) else ppm, storage_options),
        ppm=ppm,
        regions=regions,
        norm=norm,
        allow_unfinished=allow_unfinished,
        storage_options=storage_options,
    )
    contents = choose_contents(gather_study(result, storage_options), request)
    if target.suffix in _IMAGES and contents.features is not None:
        _export_images(contents.parts, contents.features, target)
    elif target.suffix == _ANNDATA and contents.features is not None:
        with written_whole(target) as (draft,):
            write_anndata(draft, contents.parts, contents.features, means=means)
    elif target.suffix == _IMZML:
        _export_imzml(contents, target, drop_zeros=drop_zeros)
    else:
        _export_table(contents, target, means=means)


def file_of_section(target: Location, section: str) -> Location:
    """Where the export of a section is. Only a table or AnnData holds several."""
    if not section or target.suffix not in (_IMZML, *_IMAGES):
        return target
    stem = target.stem[:-4] if target.stem.lower().endswith(".ome") else target.stem
    return target.parent / f"{stem}-{section}{target.name.removeprefix(stem)}"


def _check_format(target: Location, *, by_region: bool, drop_zeros: bool) -> None:
    if target.suffix not in (*_TABLES, _IMZML, *_IMAGES, _ANNDATA):
        raise InputError(
            f"Cannot tell a format from {target.name!r}. End it with .csv, .parquet, .imzML, .ome.tif or .h5ad."
        )
    if by_region and target.suffix not in (*_TABLES, _ANNDATA):
        raise InputError(f"{target.name} has no place for regions or means. Export them as .csv, .parquet or .h5ad.")
    if drop_zeros and target.suffix != _IMZML:
        raise InputError(f"Only an imzML can leave out zeros, and {target.name} is none. Leave out --drop-zeros.")


def _refuse_to_replace_inputs(target: Location, inputs: list[Any], storage_options: Mapping[str, Any] | None) -> None:
    """The obvious name for the export of study.zarr is that of its sheet."""
    files = [locate(each, storage_options) for each in inputs if not isinstance(each, pd.DataFrame | None)]
    if any(file.url == target.url for file in files):
        raise InputError(f"{target} holds the targets or the regions. Give the export another name.")
    if target.suffix == ".csv":
        _refuse_to_replace(target, unless=lambda head: not starts_as_a_sheet(head), what="the sheet of a study")


def _refuse_to_replace(file: Location, *, unless: Callable[[bytes], bool], what: str = "the measured data") -> bool:
    """Whether the file exists. The obvious name for the export of tissue.zarr is that of its raw data."""
    with file.reading():
        exists = file.fs.isfile(file.path)
        if exists and not unless(file.fs.cat_file(file.path, start=0, end=_HEAD_BYTES)):
            raise InputError(f"{file} exists, and may be {what}. Give the export another name.")
    return exists


def _export_table(contents: Contents, target: Location, *, means: bool) -> None:
    parts, features = contents
    if features is None:
        frames = peak_rows(parts)
    else:
        rows = mean_rows(parts, features) if means else pixel_rows(parts, features)
        frames = (each.frame(features.titles) for each in rows)
    if target.suffix == ".csv" and any(_is_named_as_a_spectrum(part, target) for part in parts):
        _refuse_to_replace(target, unless=is_exported_csv)
    with written_whole(target) as (draft,):
        if target.suffix == ".csv":
            write_csv(draft, frames)
        else:
            write_parquet(draft, frames, shared_attrs(parts, _PROVENANCE))


def _is_named_as_a_spectrum(part: Part, target: Location) -> bool:
    if not part.dims:
        return target.stem == part.content.attrs.get("name")
    return "spectrum" in part.content.coords and target.name in np.ravel(part.content["spectrum"]).tolist()


def _export_imzml(contents: Contents, target: Location, *, drop_zeros: bool) -> None:
    parts, features = contents
    files = []
    for part in parts:
        file = file_of_section(target, part.section.name)
        binary = file.parent / f"{file.stem}.ibd"
        if not _refuse_to_replace(file, unless=is_exported_imzml):
            _refuse_to_replace(binary, unless=lambda _: False)
        files += [binary, file]
    with written_whole(*files) as drafts:
        for (section, content), ibd_draft, xml_draft in zip(parts, drafts[::2], drafts[1::2], strict=True):
            spectra = (
                peak_lists(content) if features is None else feature_lists(content, features, drop_zeros=drop_zeros)
            )
            with section.named_in_errors(), ibd_draft.open("wb") as ibd, xml_draft.open("wb") as xml:
                write_centroid_imzml(xml, ibd, spectra, content.attrs, content.coords)


def _export_images(parts: list[Part], features: Features, target: Location) -> None:
    are_targets = "target_mz" in features.table
    names = [title if are_targets else f"m/z {title}" for title in features.titles]
    stacks = []
    for section, images in parts:
        with section.named_in_errors():
            stacks.append(_as_stack(images.isel({FEATURE: features.chosen})))
    with written_whole(*(file_of_section(target, part.section.name) for part in parts)) as drafts:
        for draft, stack in zip(drafts, stacks, strict=True):
            write_ome_tiff(draft, stack, names)


def _as_stack(images: xr.DataArray) -> xr.DataArray:
    dims = image_dims(images)
    if len(dims) not in (2, 3):
        raise InputError(f"This result has the dimensions {dims}, and is no image. Export its features as a table.")
    return images.transpose(FEATURE, *dims)
