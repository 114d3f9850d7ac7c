"""The two pipelines that have a command of their own."""

import os
from collections.abc import Mapping
from typing import Any, Unpack

import xarray as xr

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import PathOrUrl
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, IonImages
from daskdeconv.pipeline.opening import Source
from daskdeconv.pipeline.pipeline import Pipeline
from daskdeconv.settings import Settings


def with_images(recipe: Pipeline, ion_images: bool, deisotope: str | None, max_charge: int | None) -> Pipeline:
    """The recipe with the steps that these options of `run` add to it."""
    if max_charge is not None and deisotope is None:
        raise InputError("--max-charge belongs to --deisotope. Give that too, or leave it out.")
    if (ion_images or deisotope is not None) and not any(isinstance(step, IonImages) for step in recipe):
        recipe = Pipeline(*recipe, IonImages())
    if deisotope is None:
        return recipe
    if isinstance(recipe[-1], Deisotope):
        raise InputError("The pipeline has the step deisotope already. Leave out --deisotope.")
    return Pipeline(*recipe, Deisotope(deisotope, max_charge=1 if max_charge is None else max_charge))


@takes_settings
def run(
    source: Source,
    target: PathOrUrl,
    *,
    settings: Settings | None = None,
    ion_images: bool = False,
    deisotope: str | None = None,
    max_charge: int | None = None,
    baseline: bool = True,
    cubes: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    reader_options: Mapping[str, Any] | None = None,
    progress: bool = True,
    **options: Unpack[SettingsKeywords],
) -> xr.Dataset:
    """Deconvolve every spectrum into a zarr store. Called again, it solves only what is missing.

    Parameters
    ----------
    source
        Anything that `open_cube` reads, or a cube.
    target
        A path or URL that is new, empty, or the store of an earlier call.
    settings
        What is already known. The keywords below take precedence, and the rest is estimated once, and stored.
    ion_images
        Also find features, and store their heights in the group ``ions``.
    deisotope
        Also turn those into compounds of this kind, as `daskdeconv.deisotope` does, in the group ``compounds``.
    max_charge
        The highest charge that `deisotope` tries. By default, 1.
    baseline
        Whether to store the baseline, which takes most of the space.
    cubes
        Whether to store the variables along m/z. Without them there are still the table of peaks, the diagnostics,
        the summary and any ion images, which is all that `peak_table`, `export` and `write_report` need.
    overwrite
        Start afresh, deleting what this package wrote at the target.
    workers
        Start a local cluster that solves this many blocks at once.
    scheduler, scheduler_file
        Join a running cluster. With none of these three, the active client is used, or else a local cluster.
    storage_options
        For the filesystem of a source or target that is a URL.
    reader_options
        Keywords for `open_cube`.
    progress
        Whether to show progress on standard error.
    **options

    Returns
    -------
    xarray.Dataset
        The stored result, opened lazily. It has the variables that `deconvolve` gives.

    Raises
    ------
    InputError
        The source, the target or a setting cannot be used. Nothing was changed.
    RunError
        The run stopped early. The same call resumes it.

    Warns
    -----
    UserWarning
        The peak model does not fit the strong peaks.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import xarray as xr
    >>> import daskdeconv
    >>> mz = np.arange(1000, 1040, 0.1)
    >>> spectra = np.random.default_rng(0).normal(50 + 500 * np.exp2(-4 * (mz - 1020) ** 2), 1, (3, len(mz)))
    >>> cube = xr.DataArray(spectra, {"mz": mz}, ("spectrum", "mz"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = daskdeconv.run(cube, f"{folder}/out.zarr", fwhm=1.0, snr=6, workers=1, progress=False)
    ...     result["n_peaks"].values
    array([1, 1, 1], dtype=int32)
    """
    recipe = with_images(Pipeline(Deconvolve(settings=settings, **options)), ion_images, deisotope, max_charge)
    return recipe.run(
        source,
        target,
        baseline=baseline,
        cubes=cubes,
        overwrite=overwrite,
        workers=workers,
        scheduler=scheduler,
        scheduler_file=scheduler_file,
        storage_options=storage_options,
        reader_options=reader_options,
        progress=progress,
    )


def convert(source: Source, target: PathOrUrl, **options: Any) -> xr.Dataset:
    r"""Write any readable input to a zarr cube. Called again, it writes only what is missing.

    Parameters
    ----------
    source, target, **options
        As for `run`, which explains the options ``overwrite``, ``workers``, ``scheduler``, ``scheduler_file``,
        ``storage_options``, ``reader_options`` and ``progress``.

    Returns
    -------
    xarray.Dataset
        The stored cube, opened lazily, as the variable ``intensity``.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import daskdeconv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "a.txt").write_text("".join(f"{1000 + i} {i % 7}\n" for i in range(50)))
    ...     cube = daskdeconv.convert(f"{folder}/a.txt", f"{folder}/cube.zarr", workers=1, progress=False)
    >>> cube["intensity"].sizes["mz"]
    50
    """
    return Pipeline().run(source, target, **options)
