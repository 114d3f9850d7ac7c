"""The two pipelines that have a command of their own."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from daskdeconv.io.fs.locations import PathOrUrl
from daskdeconv.pipeline.fitting_steps import Deconvolve, IonImages
from daskdeconv.pipeline.opening import Source
from daskdeconv.pipeline.pipeline import Pipeline
from daskdeconv.settings import Settings


def run(
    source: Source,
    target: PathOrUrl,
    *,
    settings: Settings | None = None,
    ion_images: bool = False,
    baseline: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    reader_options: Mapping[str, Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Deconvolve every spectrum into a zarr store. Called again, it solves only what is missing.

    Parameters
    ----------
    source
        Anything that `open_cube` reads, or a cube.
    target
        A path or URL that is new, empty, or the store of an earlier call.
    settings, **options
        See `Settings`. What is not given is estimated once, and stored.
    ion_images
        Also find features, and store their heights in the group ``ions``.
    baseline
        Whether to store the baseline, which takes most of the space.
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

    Returns
    -------
    xarray.Dataset
        The stored result, opened lazily. It has the variables that `deconvolve` gives.
    """
    steps = [Deconvolve(settings=settings, **options), *([IonImages()] if ion_images else [])]
    return Pipeline(*steps).run(
        source,
        target,
        baseline=baseline,
        overwrite=overwrite,
        workers=workers,
        scheduler=scheduler,
        scheduler_file=scheduler_file,
        storage_options=storage_options,
        reader_options=reader_options,
        progress=progress,
    )


def convert(source: Source, target: PathOrUrl, **options: Any) -> xr.Dataset:
    """Write any readable input to a zarr cube. Called again, it writes only what is missing.

    Parameters
    ----------
    source, target, **options
        As for `run`, which explains the options ``overwrite``, ``workers``, ``scheduler``, ``scheduler_file``,
        ``storage_options``, ``reader_options`` and ``progress``.

    Returns
    -------
    xarray.Dataset
        The stored cube, opened lazily, as the variable ``intensity``.
    """
    return Pipeline().run(source, target, **options)
