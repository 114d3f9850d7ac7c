"""The choice of what to export, and of its format."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskdeconv.cube.deconvolution import has_peaks
from daskdeconv.cube.ions import FEATURE, checked_images
from daskdeconv.errors import InputError
from daskdeconv.exports.anndata import write_anndata
from daskdeconv.exports.rows import feature_lists, feature_names, feature_rows, peak_lists, peak_rows
from daskdeconv.io.export.imzml import is_exported_imzml, write_centroid_imzml
from daskdeconv.io.export.tables import is_exported_csv, write_csv, write_parquet
from daskdeconv.io.export.tiff import write_ome_tiff
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.fs.write_whole import written_whole
from daskdeconv.io.store.reading import count_statuses
from daskdeconv.io.store.record import COMPLETE
from daskdeconv.model.result import Status
from daskdeconv.results.gathering import Result, as_stored, gather_result
from daskdeconv.results.pixels import image_dims
from daskdeconv.results.wording import counted

_TABLES = (".csv", ".parquet")
_IMZML = ".imzml"
_IMAGES = (".tif", ".tiff")
_ANNDATA = ".h5ad"
_PROVENANCE = ("daskdeconv_version", "settings")
_HEAD_BYTES = 2**16


def export(
    result: PathOrUrl | xr.Dataset | xr.DataArray,
    file: PathOrUrl,
    *,
    features: bool = False,
    compounds: bool = False,
    allow_unfinished: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write the peaks, features or compounds of a result to a file, in bounded memory, whole or not at all.

    Parameters
    ----------
    result
        A stored result, the Dataset from `run` or `deconvolve`, or what `ion_images` or `deisotope` returns.
    file
        Its extension chooses the format: ``.csv``, ``.parquet``, ``.imzML`` (centroided), or for images
        ``.ome.tif`` or ``.h5ad`` (AnnData). An existing file is replaced, unless it may be the measured data.
    features
        Write the stored ion images' heights in place of the peaks. A table then has a row per pixel and a column
        per feature.
    compounds
        Write the stored compounds' amounts, in the same way.
    allow_unfinished
        Write what an unfinished run has solved so far, which is otherwise refused.
    storage_options
        For fsspec, where `result` or `file` is a URL.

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
    if target.suffix not in (*_TABLES, _IMZML, *_IMAGES, _ANNDATA):
        raise InputError(
            f"Cannot tell a format from {target.name!r}. End it with .csv, .parquet, .imzML, .ome.tif or .h5ad."
        )
    if features and compounds:
        raise InputError("One file holds either the features or the compounds. Export each to a file of its own.")
    content: xr.Dataset | xr.DataArray
    if isinstance(result, xr.DataArray):
        content = _checked_ions(as_stored(result))
        if compounds and "charge" not in content.coords:
            raise InputError("These images are of features. Turn them into compounds with deisotope first.")
    else:
        of_images = features or compounds or target.suffix in (*_IMAGES, _ANNDATA)
        gathered = gather_result(result, storage_options, needs_groups=of_images)
        if of_images or not has_peaks(gathered.fits):
            only_compounds = gathered.ions is None and gathered.compounds is not None and not features
            content = _stored_images(gathered, of_compounds=compounds or only_compounds)
        else:
            content = gathered.fits
        _check_pixels(gathered.fits, allow_unfinished)

    if target.suffix in _IMAGES and isinstance(content, xr.DataArray):
        _export_images(content, target)
    elif target.suffix == _ANNDATA and isinstance(content, xr.DataArray):
        with written_whole(target) as (draft,):
            write_anndata(draft, content)
    elif target.suffix == _IMZML:
        _export_imzml(content, target)
    else:
        _export_table(content, target)


def _checked_ions(ions: xr.DataArray) -> xr.DataArray:
    ions = checked_images(ions)
    if not ions.sizes[FEATURE]:
        raise InputError("No feature was found, so there is nothing to export. Lower snr, or give an m/z list.")
    return ions


def _stored_images(result: Result, *, of_compounds: bool) -> xr.DataArray:
    ions = result.compounds if of_compounds else result.ions
    if ions is None and not result.fits.attrs.get(COMPLETE, True):
        raise InputError("The result is unfinished, and has no images so far. Resume its run.")
    if ions is None and of_compounds:
        raise InputError("The result has no compounds. Make them with run --deisotope KIND, or with deisotope.")
    if ions is None:
        raise InputError("The result has no ion images. Make them with run --ion-images, or with ion_images.")
    if not result.fits.attrs.get(COMPLETE, True) and "status" in result.fits:
        ions = ions.where(result.fits["status"] != Status.PENDING)
    return _checked_ions(ions.assign_attrs(result.fits.attrs | ions.attrs))


def _check_pixels(fits: xr.Dataset, allow_unfinished: bool) -> None:
    """Refuse an unfinished result, and warn of the pixels that an export cannot mark."""
    # The status of a fit that is yet to be computed would cost a second solve.
    is_known = "status" in fits and (COMPLETE in fits.attrs or fits["status"].chunks is None)
    counts = count_statuses(fits["status"]) if is_known else {}
    if counts.get("pending") or not fits.attrs.get(COMPLETE, True):
        state = "The result is unfinished" + (f", with {counted(counts['pending'], 'pixel')} pending" if counts else "")
        if not allow_unfinished:
            raise InputError(f"{state}. Resume its run, or export what it has with --allow-unfinished.")
        warnings.warn(f"{state}. Only what is solved is exported.", stacklevel=3)
    if invalid := counts.get("invalid"):
        warnings.warn(f"The export leaves out {counted(invalid, 'invalid pixel')}.", stacklevel=3)
    if stuck := counts.get("not_converged"):
        warnings.warn(f"The export includes {counted(stuck, 'pixel')} whose fit did not converge.", stacklevel=3)


def _export_table(content: xr.Dataset | xr.DataArray, target: Location) -> None:
    parts = peak_rows(content) if isinstance(content, xr.Dataset) else feature_rows(content)
    if target.suffix == ".csv" and _is_named_as_a_spectrum(content, target):
        _refuse_to_replace(target, unless=is_exported_csv)
    with written_whole(target) as (draft,):
        if target.suffix == ".csv":
            write_csv(draft, parts)
        else:
            write_parquet(draft, parts, {name: content.attrs[name] for name in _PROVENANCE if name in content.attrs})


def _is_named_as_a_spectrum(content: xr.Dataset | xr.DataArray, target: Location) -> bool:
    pixel_dims = content["status"].dims if isinstance(content, xr.Dataset) else content.dims[:-1]
    if not pixel_dims:
        return target.stem == content.attrs.get("name")
    return "spectrum" in content.coords and target.name in np.ravel(content["spectrum"]).tolist()


def _export_imzml(content: xr.Dataset | xr.DataArray, target: Location) -> None:
    binary = target.parent / f"{target.stem}.ibd"
    replaces_an_export = _refuse_to_replace(target, unless=is_exported_imzml)
    _refuse_to_replace(binary, unless=lambda _: replaces_an_export)
    spectra = peak_lists(content) if isinstance(content, xr.Dataset) else feature_lists(content)
    with written_whole(binary, target) as drafts, drafts[0].open("wb") as ibd, drafts[1].open("wb") as xml:
        write_centroid_imzml(xml, ibd, spectra, content.attrs, content.coords)


def _refuse_to_replace(file: Location, *, unless: Callable[[bytes], bool]) -> bool:
    """Whether the file exists. The obvious name for the export of tissue.zarr is that of its raw data."""
    with file.reading():
        exists = file.fs.isfile(file.path)
        if exists and not unless(file.fs.cat_file(file.path, start=0, end=_HEAD_BYTES)):
            raise InputError(f"{file} exists, and may be the measured data. Give the export another name.")
    return exists


def _export_images(ions: xr.DataArray, target: Location) -> None:
    dims = image_dims(ions)
    if len(dims) not in (2, 3):
        raise InputError(f"This result has the dimensions {dims}, and is no image. Export its features as a table.")
    with written_whole(target) as (draft,):
        names = [f"m/z {name}" for name in feature_names(ions)]
        write_ome_tiff(draft, ions.transpose(FEATURE, *dims), names)
