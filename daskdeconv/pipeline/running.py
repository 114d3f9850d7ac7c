"""From steps and a source to the job of a run, and from its store to what the user gets."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any

import xarray as xr

from daskdeconv.cube.points import is_centroided
from daskdeconv.cube.preparing import PreparedSpectra
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS
from daskdeconv.io.progress import showing_progress
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.reading import open_group, open_result
from daskdeconv.io.store.record import SUMS, read_record
from daskdeconv.model.misfit import misfit_warning
from daskdeconv.pipeline.composition import centroid_notice, select_pixels
from daskdeconv.pipeline.file import as_tables, from_tables, provenance
from daskdeconv.pipeline.fitting_steps import Deconvolve, Deisotope, has_fit
from daskdeconv.pipeline.opening import Source, source_cube
from daskdeconv.pipeline.stages import stages_of
from daskdeconv.pipeline.step import Step
from daskdeconv.results.gathering import with_its_groups
from daskdeconv.runtime.options import Job, RunOptions
from daskdeconv.runtime.target.resuming import differences, through_json
from daskdeconv.runtime.writing import write_store


def run_steps(
    steps: Sequence[Step],
    source: Source,
    target: PathOrUrl,
    options: RunOptions,
    reader_options: Mapping[str, Any],
    *,
    baseline: bool,
    cubes: bool,
) -> xr.Dataset:
    steps = steps if cubes else without_cubes(steps)
    with showing_progress(options.progress):
        cube, origin, notes = source_cube(source, options.storage_options, reader_options, as_peak_lists=has_fit(steps))
    store = locate(target, options.storage_options)
    later = _stored_later_steps(steps, store) if has_fit(steps) and not options.overwrite else []
    job = job_of([*steps, *later], cube, origin, baseline=baseline)
    for note in [*notes, *notices_of(job)]:
        warnings.warn(note, stacklevel=3)
    write_store(job, store, options)
    stored = open_result(store)
    if "misfit" in stored and (warning := misfit_warning(stored["misfit"].compute(scheduler="threads").values)):
        warnings.warn(warning, stacklevel=3)
    if "status" in stored or not has_fit(steps):
        return with_its_groups(stored, store)
    images = open_group(store, "compounds" if isinstance(steps[-1], Deisotope) else "ions")
    return stored if images is None else images


def job_of(steps: Sequence[Step], source: xr.DataArray, origin: Location | None, *, baseline: bool) -> Job:
    selected = select_pixels(steps, source)
    as_peak_lists = is_centroided(selected) and has_fit(steps)
    spectra = PreparedSpectra.of(selected, as_peak_lists=as_peak_lists)
    attrs: dict[str, Any] = provenance(steps)
    if as_peak_lists:
        attrs["assumptions"] = [*selected.attrs.get("assumptions", ()), centroid_notice(steps)]
    has_baseline = all(step.cubes for step in steps if isinstance(step, Deconvolve))
    omit = ("baseline",) if has_baseline and not baseline else ()
    return Job(spectra.cube, stages_of(steps, spectra, is_stored=True), as_tables(steps), origin, omit, attrs)


def notices_of(job: Job) -> list[str]:
    """What a job assumes, beside what was assumed when its source was opened."""
    return job.attrs.get("assumptions", [])[len(job.cube.attrs.get("assumptions", ())) :]


def without_cubes(steps: Sequence[Step]) -> list[Step]:
    if not has_fit(steps):
        raise InputError(
            "Without a fit, the cube of spectra is all that there is to store. "
            "Add the step deconvolve, or leave out --no-cubes (cubes=False)."
        )
    return [step.model_copy(update={"cubes": False}) if isinstance(step, Deconvolve) else step for step in steps]


def _stored_later_steps(steps: Sequence[Step], store: Location) -> list[Step]:
    """Those that a store has finished after the same steps. Asking for less does not take them away."""
    with store.reading():
        record = read_record(Objects(store, FIRST_CONTACT_SECONDS))
    if record is None:
        return []
    if any(step["step"] == "study" for stage in record.stages for step in stage.recipe):
        raise InputError(f"{store} is a section of a study. Repeat that study, or choose another target.")
    if any(differences(record.recipe[: len(steps)], through_json(as_tables(steps)))):
        return []
    finished = [step for stage in record.stages if SUMS in stage.files for step in stage.recipe]
    return from_tables(takewhile(finished.__contains__, record.recipe[len(steps) :]))
