"""Any readable source as a lazy cube."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskdeconv.errors import InputError, suggest
from daskdeconv.io.assembly import lazy_array
from daskdeconv.io.axis.centroids import spectrum_type as judged_type
from daskdeconv.io.axis.common import CommonAxis, common_axis, given_axis
from daskdeconv.io.discovery import discover
from daskdeconv.io.files import open_files
from daskdeconv.io.fingerprint import digest
from daskdeconv.io.formats.imzml.reader import open_imzml
from daskdeconv.io.formats.text import read_axis
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.limits import check_channels, check_cube
from daskdeconv.io.spectra import Source

Sources = PathOrUrl | Location | Sequence[PathOrUrl]

MAX_NOTES = 20


class Opened(NamedTuple):
    """A cube, with what is worth knowing about how it was read."""

    cube: xr.DataArray
    format: str
    measured: int | None  # the pixels that have a spectrum, if an index tells
    axis_method: str


def open_cube(
    source: Sources,
    *,
    storage_options: Mapping[str, Any] | None = None,
    mz: ArrayLike | PathOrUrl | None = None,
    duplicates: Literal["first", "last", "mean"] | None = None,
    variable: str | None = None,
    mz_dim: str | None = None,
    spectrum_type: Literal["profile", "centroid"] | None = None,
) -> xr.DataArray:
    """Open spectra lazily, on one rising m/z axis.

    Parameters
    ----------
    source
        A path or fsspec URL of imzML, zarr, mzML, two-column text or a Bruker flex ``fid``. A folder, glob or list
        of the last three is a cube with the dimension ``spectrum``, labelled by file.
    storage_options
        Passed to fsspec.
    mz
        The axis to resample onto: its values, or a text file with them in its first column. By default the spectra's
        own axis is kept, or a common one is chosen.
    duplicates
        What to keep of an imzML pixel that is written more than once. By default such a file is refused.
    variable, mz_dim
        The names of the intensities and of the m/z dimension in a zarr store, where they are not obvious.
    spectrum_type
        Overrides the judgement of whether the spectra are profile or centroided.

    Returns
    -------
    xarray.DataArray
        In dask blocks of whole spectra, with ``mz`` last. A pixel that was not measured is NaN. What had to be
        assumed is issued as warnings, and listed in the attribute ``assumptions``.

    Raises
    ------
    InputError
        If the source is missing, damaged, ambiguous or past the limits.
    """
    options: dict[str, Any] = {
        "duplicates": duplicates,
        "variable": variable,
        "mz_dim": mz_dim,
        "spectrum_type": spectrum_type,
    }
    opened, notes = open_source(source, storage_options=storage_options, mz=mz, **options)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return opened.cube


def open_source(
    source: Sources,
    *,
    outline: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    mz: ArrayLike | PathOrUrl | None = None,
    duplicates: str | None = None,
    variable: str | None = None,
    mz_dim: str | None = None,
    spectrum_type: str | None = None,
) -> tuple[Opened, list[str]]:
    """The cube and the assumptions made just now. An `outline` costs less, and can be described but not read."""
    _check_choice("duplicates", duplicates, ("first", "last", "mean"))
    _check_choice("spectrum_type", spectrum_type, ("profile", "centroid"))
    given = None if mz is None else _checked_axis(mz, storage_options)
    found = discover(source, storage_options)
    if found.format == "zarr":
        from daskdeconv.io.formats.zarr_spectra import on_one_axis  # zarr takes a while to import

        notes: list[str] = []
        cube = on_one_axis(found.files[0], variable, mz_dim, given, spectrum_type, notes, outline=outline)
        return Opened(cube, "zarr", None, "shared" if given is None else "resampled"), notes
    if variable is not None or mz_dim is not None:
        raise InputError("The options variable and mz_dim are for zarr stores, and this is not one. Leave them out.")

    spectra = open_imzml(found.files[0], duplicates) if found.format == "imzML" else open_files(found)
    notes = spectra.assumptions
    notes += found.notes
    sample = spectra.sample(sort=given is not None)
    kind = spectrum_type or judged_type(sample, spectra.labels, notes)
    if given is None:
        axis = common_axis(spectra, sample, notes, centroid=kind == "centroid", survey=not outline)
    else:
        axis = given_axis(given, sample, notes, centroid=kind == "centroid")
    check_cube((*spectra.shape, len(axis.mz)), spectra.dtype.itemsize, found.name)
    notes[:] = _brief(notes)
    # The options count too: a run must not resume on the same file, read in another way.
    fingerprint = "" if outline else digest(spectra.fingerprint(), duplicates, _bytes(given), kind)
    cube = _cube(spectra, axis, kind, fingerprint, [file.url for file in found.files])
    return Opened(cube, spectra.format, len(np.unique(spectra.places)), axis.method), notes


def _cube(source: Source, axis: CommonAxis, kind: str, fingerprint: str, urls: list[str]) -> xr.DataArray:
    data = lazy_array(source, axis, digest(urls, fingerprint))
    attrs = source.attrs | {"spectrum_type": kind, "source_fingerprint": fingerprint}
    attrs["assumptions"] = list(source.assumptions)
    return xr.DataArray(data, source.coords | {"mz": axis.mz}, (*source.coords, "mz"), "intensity", attrs)


def _bytes(axis: np.ndarray | None) -> bytes:
    return b"" if axis is None else axis.tobytes()


def _brief(notes: list[str]) -> list[str]:
    distinct = list(dict.fromkeys(notes))
    if len(distinct) <= MAX_NOTES:
        return distinct
    # The last are about the whole cube, and the first about single files.
    half = MAX_NOTES // 2
    return [*distinct[:half], f"{len(distinct) - MAX_NOTES:,} more remarks are left out.", *distinct[-half:]]


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), choices)}")


def _checked_axis(mz: ArrayLike | PathOrUrl, storage_options: Mapping[str, Any] | None) -> np.ndarray:
    values = read_axis(locate(mz, storage_options)) if isinstance(mz, str | os.PathLike) else mz
    try:
        axis = np.array(values, np.float64)
    except (TypeError, ValueError):
        axis = np.empty(0)
    axis = axis[::-1] if axis.ndim == 1 and len(axis) and axis[0] > axis[-1] else axis
    if axis.ndim != 1 or len(axis) < 2 or not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
        raise InputError("The given m/z axis must be two or more finite numbers, strictly monotonic. Check its values.")
    check_channels(len(axis), "The given m/z axis")
    return axis
