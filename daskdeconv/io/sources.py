"""Any readable source as a lazy cube."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskdeconv.errors import InputError, suggest
from daskdeconv.io.assembly import lazy_array
from daskdeconv.io.axis.centroids import spectrum_type as judged_type
from daskdeconv.io.axis.common import common_axis, given_axis
from daskdeconv.io.axis.order import is_jumbled, rising, rising_centroids
from daskdeconv.io.axis.placing import CommonAxis
from daskdeconv.io.discovery import ZARR, Discovered, discover
from daskdeconv.io.files import open_files
from daskdeconv.io.fingerprint import digest
from daskdeconv.io.formats.analyze import open_analyze
from daskdeconv.io.formats.imzml.reader import open_imzml
from daskdeconv.io.formats.names import ANALYZE, IMZML
from daskdeconv.io.formats.psi.scans import MOBILITY_NOTE
from daskdeconv.io.formats.text.reader import read_axis
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate, printable
from daskdeconv.io.limits import check_channels, check_cube
from daskdeconv.io.peak_lists import rough_axis
from daskdeconv.io.points import IndexedPoints
from daskdeconv.io.spectra import IndexedSource, Notes
from daskdeconv.numerics.axis import checked_axis
from daskdeconv.numerics.point_lists import POINT_READER

Sources = PathOrUrl | Location | Sequence[PathOrUrl]

MAX_NOTES = 20


class Opened(NamedTuple):
    """A cube, with what is worth knowing about how it was read."""

    cube: xr.DataArray
    format: str
    measured: int | None  # the pixels that have a spectrum, if an index tells
    axis_method: str
    notes: Notes  # what was assumed just now; a converted cube lists earlier ones too


def open_cube(
    source: Sources,
    *,
    storage_options: Mapping[str, Any] | None = None,
    mz: ArrayLike | PathOrUrl | None = None,
    duplicates: Literal["first", "last", "mean"] | None = None,
    variable: str | None = None,
    mz_dim: str | None = None,
    spectrum_type: Literal["profile", "centroid"] | None = None,
    scans: str | None = None,
) -> xr.DataArray:
    """Open spectra lazily, on one rising m/z axis.

    Parameters
    ----------
    source
        A path or fsspec URL of imzML, Analyze 7.5, zarr, mzML, mzXML, two-column text or a Bruker flex ``fid``. A
        folder, glob or list of the last four is a cube with the dimension ``spectrum``, labelled by file. A file
        may be gzipped.
    storage_options
        Passed to fsspec.
    mz
        The axis to resample onto: its values, or a text file with a column of them. By default the spectra's
        own axis is kept, or a common one is chosen.
    duplicates
        What to keep of an imzML pixel that is written more than once. By default such a file is refused.
    variable, mz_dim
        The names of the intensities and of the m/z dimension in a zarr store, where they are not obvious.
    spectrum_type
        Overrides the judgement of whether the spectra are profile or centroided.
    scans
        Which scans to read where they are of several kinds, in words such as ``"negative"``, ``"ITMS"`` or
        ``"MS2 positive"``, or ``"all"``. By default it is the most numerous kind at the lowest MS level.

    Returns
    -------
    xarray.DataArray
        In dask blocks of whole spectra, with ``mz`` last. A pixel that was not measured is NaN. What had to be
        assumed is issued as warnings, and listed in the attribute ``assumptions``.

    Raises
    ------
    InputError
        If the source is missing, damaged, ambiguous or past the limits.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import daskdeconv
    >>> mz = np.linspace(1000, 1010, 101)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for spot in ("A1", "A2"):
    ...         np.savetxt(f"{folder}/{spot}.txt", np.c_[mz, 5 + 90 * np.exp(-((mz - 1005) ** 2))])
    ...     cube = daskdeconv.open_cube(folder).compute()
    >>> cube["spectrum"].values.tolist(), cube.sizes["mz"], float(cube.max())
    (['A1.txt', 'A2.txt'], 101, 95.0)
    """
    opened = read_source(
        source,
        storage_options=storage_options,
        mz=mz,
        duplicates=duplicates,
        variable=variable,
        mz_dim=mz_dim,
        spectrum_type=spectrum_type,
        scans=scans,
    )
    for note in opened.notes:
        warnings.warn(note, stacklevel=2)
    return opened.cube


def read_source(
    source: Sources,
    *,
    outline: bool = False,
    as_peak_lists: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    mz: ArrayLike | PathOrUrl | None = None,
    duplicates: str | None = None,
    variable: str | None = None,
    mz_dim: str | None = None,
    spectrum_type: str | None = None,
    scans: str | None = None,
) -> Opened:
    """`open_cube`, without its warnings. An `outline` costs less, and can be described but not read.

    With `as_peak_lists`, centroids are to be read as points, so their cube has only a rough axis.
    """
    _check_choice("duplicates", duplicates, ("first", "last", "mean"))
    _check_choice("spectrum_type", spectrum_type, ("profile", "centroid"))
    if not isinstance(scans, str | None):
        raise InputError(f"scans must be words, such as 'negative' or 'MS2', not {scans!r}.")
    given, axis_notes = _given_mz(mz, storage_options)
    found = discover(source, storage_options)
    if scans is not None and found.format in (ZARR, ANALYZE):
        raise InputError(f"The option scans does not apply to {found.format}, which has one kind. Leave it out.")
    if found.format == ZARR:
        from daskdeconv.io.formats.zarr.reader import open_zarr  # zarr takes a while to import

        cube, axis = open_zarr(found.files[0], variable, mz_dim, given, spectrum_type, outline=outline)
        cube.attrs["assumptions"] += axis_notes
        return Opened(cube, ZARR, None, axis.method, axis.notes + axis_notes)
    if variable is not None or mz_dim is not None:
        raise InputError("The options variable and mz_dim are for zarr stores, and this is not one. Leave them out.")

    indexed = _index(found, duplicates, scans)
    axis, kind, points = _axis_and_type(indexed, given, spectrum_type, outline=outline, as_peak_lists=as_peak_lists)
    check_cube((*indexed.shape, len(axis.mz)), indexed.dtype.itemsize, found.name)
    notes = _brief(indexed.notes + found.notes + axis_notes + axis.notes)
    # The options count too: a run must not resume on the same file, read in another way.
    options = [duplicates, b"" if given is None else given.tobytes(), kind, *filter(None, [scans])]
    fingerprint = "" if outline else digest(indexed.fingerprint(), *options)

    is_rough = as_peak_lists and kind == "centroid" and given is None
    data = lazy_array(indexed, axis, digest([file.url for file in found.files], fingerprint, *["rough"] * is_rough))
    attrs = indexed.attrs | {
        "name": printable(indexed.attrs["name"]),
        "spectrum_type": kind,
        "source_fingerprint": fingerprint,
        "assumptions": list(notes),
    }
    if MOBILITY_NOTE in indexed.notes:
        attrs["ion_mobility"] = "summed"
    cube = xr.DataArray(data, indexed.coords | {"mz": axis.mz}, (*indexed.coords, "mz"), "intensity", attrs)
    # Centroids are as given unless the user has them binned, and profiles on one axis have all their zeros.
    has_points = given is None if kind == "centroid" else axis.method != "shared"
    reader = IndexedPoints.of(indexed, axis, data.name, points, centroided=kind == "centroid")
    cube.encoding[POINT_READER] = reader if has_points else reader.expanding()
    return Opened(cube, indexed.format, len(np.unique(indexed.places)), axis.method, notes)


def _index(found: Discovered, duplicates: str | None, scans: str | None) -> IndexedSource:
    if found.format == IMZML:
        return open_imzml(found.files[0], duplicates, scans)
    if found.format == ANALYZE:
        return open_analyze(found.files[0])
    return open_files(found, scans)


def _axis_and_type(
    source: IndexedSource, given: np.ndarray | None, kind: str | None, *, outline: bool, as_peak_lists: bool
) -> tuple[CommonAxis, str, int]:
    """The axis, with the notes of all that reading showed; profile or centroid; and the typical number of points."""
    chosen = source.sample()
    stored = list(chosen)
    sample = [rising_centroids(spectrum, chosen, row) for row, spectrum in enumerate(stored)]
    doubts: Notes = ()
    if kind is None:
        kind, doubts = judged_type(sample, source.labels)
        # Once it is sorted, anything looks like a list of peaks, such as a table with its columns swapped.
        if source.labels != {"centroid"} and given is None and any(is_jumbled(each.mz) for each in stored):
            kind = "profile"
    if kind == "profile":
        sample = [rising(spectrum, chosen, row, sort=given is not None) for row, spectrum in enumerate(stored)]
    notes = tuple(note for spectrum in sample for note in spectrum.notes) + doubts
    if given is None and as_peak_lists and kind == "centroid":
        axis = rough_axis(source)
    elif given is None:
        axis = common_axis(source, sample, centroid=kind == "centroid", survey=not outline)
    else:
        axis = given_axis(given, sample, centroid=kind == "centroid")
    axis = replace(axis, notes=notes + axis.notes, of_centroids=kind == "centroid")
    return axis, kind, int(np.mean([len(each.mz) for each in sample]))


def _brief(notes: Notes) -> Notes:
    distinct = tuple(dict.fromkeys(map(printable, notes)))
    if len(distinct) <= MAX_NOTES:
        return distinct
    # The last are about the whole cube, and the first about single files.
    half = MAX_NOTES // 2
    return (*distinct[:half], f"{len(distinct) - MAX_NOTES:,} more remarks are left out.", *distinct[-half:])


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), choices)}")


def _given_mz(
    mz: ArrayLike | PathOrUrl | None, storage_options: Mapping[str, Any] | None
) -> tuple[np.ndarray | None, Notes]:
    """The user's axis, rising."""
    if mz is None:
        return None, ()
    values, notes = read_axis(locate(mz, storage_options)) if isinstance(mz, str | os.PathLike) else (mz, ())
    try:
        numbers = np.array(values, np.float64)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    axis = checked_axis(numbers, "The given m/z axis")
    if len(axis) < 2:
        raise InputError("The given m/z axis has one value. Give two or more.")
    check_channels(len(axis), "The given m/z axis")
    return np.sort(axis), tuple(map(printable, notes))
