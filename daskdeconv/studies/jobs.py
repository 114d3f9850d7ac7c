"""The function that makes a study."""

import os
from collections.abc import Mapping
from typing import Any, Unpack

import xarray as xr

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import PathOrUrl, locate
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.pipeline.fitting_steps import Deconvolve, has_fit
from daskdeconv.pipeline.jobs import with_images
from daskdeconv.pipeline.pipeline import Pipeline
from daskdeconv.pipeline.running import without_cubes
from daskdeconv.results.studies import open_study
from daskdeconv.runtime.options import RunOptions
from daskdeconv.settings import Settings
from daskdeconv.studies.sections import Sections, sections_in
from daskdeconv.studies.writing import StudyRun


@takes_settings
def run_study(
    sections: Sections,
    target: PathOrUrl,
    *,
    pipeline: Pipeline | None = None,
    settings: Settings | None = None,
    ion_images: bool = True,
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
) -> xr.DataTree:
    """Fit several images, align their masses, and make their ion images on one list of features.

    Called again, it does only what is missing. A section that is added costs its own fit, and the ion images of all.

    Parameters
    ----------
    sections
        A sheet with the column ``source``, a list of sources, or a mapping of names to sources or cubes.
    target
        A path or URL that is new, empty, or the study of an earlier call. Each section is an ordinary result in it.
    pipeline
        The steps for each section. If they have no fit, `Deconvolve` follows them, with the settings given here.
    settings
        What is already known. The keywords below take precedence, and the rest is estimated for each section.
    ion_images
        A study always has them.
    deisotope, max_charge, baseline, cubes, overwrite, workers, scheduler, scheduler_file
        As for `run`. All sections get the same compounds.
    storage_options, reader_options, progress
        As for `run`.
    **options

    Returns
    -------
    xarray.DataTree
        A child for each section, opened lazily: its result, with the ion images as ``height``. These have the same
        coordinate ``feature_mz`` in all, and are NaN outside a section's range.

    Raises
    ------
    InputError
        A source or the target cannot be used, or the sections differ in polarity or in being centroided.
    RunError
        The study stopped early. The same call resumes it.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> mz = np.arange(1000, 1040, 0.1)
    >>> def section(height):
    ...     spectra = np.random.default_rng(0).normal(50 + height * np.exp2(-4 * (mz - 1020) ** 2), 1, (3, len(mz)))
    ...     return xr.DataArray(spectra, {"mz": mz}, ("spectrum", "mz"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sections = {"control": section(200), "treated": section(500)}
    ...     study = run_study(sections, f"{folder}/study.zarr", fwhm=1.0, snr=6, workers=1, progress=False)
    ...     [round(float(study[name]["height"].mean()), -1) for name in sections]
    [200.0, 500.0]
    """
    run_options = RunOptions(
        workers=workers,
        scheduler=scheduler,
        scheduler_file=scheduler_file,
        overwrite=overwrite,
        storage_options=storage_options,
        progress=progress,
    )
    if not ion_images:
        raise InputError("A study is made of ion images. Leave out ion_images, or use run for each image.")
    recipe = with_images(_with_a_fit(pipeline, settings, options), True, deisotope, max_charge)
    steps = recipe.steps if cubes else without_cubes(recipe.steps)
    location = locate(target, storage_options)
    given = sections_in(sections, storage_options)
    StudyRun(given, location, steps, run_options, reader_options or {}, baseline=baseline).write()
    return open_study(location)


def _with_a_fit(pipeline: Pipeline | None, settings: Settings | None, options: SettingsKeywords) -> Pipeline:
    if not isinstance(pipeline, Pipeline | None):
        raise InputError(f"pipeline must be a Pipeline, not {type(pipeline).__name__}. Read a file with Pipeline.load.")
    if pipeline is None or not has_fit(pipeline):
        return Pipeline(*(pipeline or ()), Deconvolve(settings=settings, **options))
    if settings is not None or options:
        raise InputError("The pipeline has a fit with settings of its own. Put these there too.")
    return pipeline
