"""Writing a study: the peaks of each section, one list of features from them all, and its images in each."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, overload

import numpy as np
import xarray as xr

from daskdeconv.cube.compounds import sample_size
from daskdeconv.cube.ions import HEIGHT, images_in
from daskdeconv.cube.mapping import Learned
from daskdeconv.cube.sampling import sample_pixels
from daskdeconv.cube.stages import Stage
from daskdeconv.errors import InputError, RunError
from daskdeconv.io.fs.listing import check_reachable
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.progress import progress
from daskdeconv.io.sheets.regions import read_regions
from daskdeconv.io.store.objects import PARTIAL, Objects
from daskdeconv.io.store.packing import unpack
from daskdeconv.io.store.reading import open_checked, read_state
from daskdeconv.io.store.record import LEARNED, RUN_GROUP, digest, read_record
from daskdeconv.io.store.study import REGIONS, SectionRecord, StudyRecord, keep_regions, read_study, write_study
from daskdeconv.model.study.merging import StudyFeatures, merge_sections
from daskdeconv.model.study.sections import SectionIons
from daskdeconv.pipeline.fitting_steps import Deisotope, IonImages
from daskdeconv.pipeline.opening import source_cube
from daskdeconv.pipeline.running import job_of, notices_of
from daskdeconv.pipeline.stages import CompoundStage, IonStage
from daskdeconv.pipeline.step import Step
from daskdeconv.runtime.cluster import Cluster, connect
from daskdeconv.runtime.endings import explained
from daskdeconv.runtime.options import Job, RunOptions
from daskdeconv.runtime.progress import Reporter
from daskdeconv.runtime.target.claiming import check_name
from daskdeconv.runtime.target.lease import Lease
from daskdeconv.runtime.target.overlap import check_apart
from daskdeconv.runtime.writing import Run, redact_all
from daskdeconv.studies.sections import Section, check_alike, kinds_of, warn_of
from daskdeconv.studies.side_by_side import side_by_side
from daskdeconv.studies.stages import OwnIonStage, StudyCompoundStage, StudyIonStage, own_ions

_UNALIGNED = "Too few ions are shared with the other sections to align the masses. They are taken as they are."

LaterStages = Callable[[Section, IonStage], list[Stage]]


@dataclass(frozen=True)
class _StoredIons(Sequence[SectionIons]):
    """Those that each section has by itself, read when they are asked for."""

    stores: Sequence[Location]

    def __len__(self) -> int:
        return len(self.stores)

    @overload
    def __getitem__(self, index: int) -> SectionIons: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[SectionIons]: ...
    def __getitem__(self, index: Any) -> Any:
        if (learned := _stored_own_ions(self.stores[index])) is None:
            raise RunError(f"{self.stores[index]} has changed during the study.")
        return own_ions(learned)


def _stored_own_ions(store: Location, recipe: Any = None) -> Learned | None:
    with store.reading():
        record = read_record(Objects(store))
        for stage in record.stages if record else ():
            if stage.name == OwnIonStage.name and recipe in (None, stage.recipe):
                content = stage.read(Objects(store), LEARNED)
                return None if content is None else unpack(content)
    return None


class StudyRun:
    """No more than a few sections are open at a time. Each is opened again for each round."""

    def __init__(
        self,
        sections: Sequence[Section],
        target: Location,
        steps: Sequence[Step],
        options: RunOptions,
        reader_options: Mapping[str, Any],
        *,
        baseline: bool,
    ) -> None:
        self._sections = sections
        self._target = target
        self._steps = steps
        self._options = options
        self._reader_options = reader_options
        self._baseline = baseline
        self._reporter = Reporter(shown=options.progress, redact=partial(redact_all, [target]))
        self._pixels: dict[str, int] = {}
        self._unfitted: list[Section] = []
        self._remarks: dict[str, list[str]] = {}
        self._has_begun = False

    def write(self) -> None:
        lease = Lease(self._target, self._reporter.note)
        with explained(self._how_to_resume, self._reporter.redact):
            found = self._inspect_target(lease)
            self._check_sections()
            with connect(self._options, self._reporter) as cluster, self._holding(lease):
                known = found.learned if found and not self._options.overwrite else None
                self._write_record(known)
                if self._unfitted:
                    self._reporter.note(f"Fitting {len(self._unfitted):,} of {len(self._sections):,} sections.")
                    self._round(cluster, self._unfitted, lambda *_: [], overwrite=self._options.overwrite)
                features, learned = self._write_images(cluster, known)
                self._write_record(learned, features)
        warn_of(self._remarks)

    def _how_to_resume(self) -> str:
        if not self._has_begun:
            return "Nothing was changed. Run the same command again."
        without = ", without --overwrite," if self._options.overwrite else ""
        return f"What is finished is kept in {self._target}. Run the same command again{without} to resume."

    def _inspect_target(self, lease: Lease) -> StudyRecord | None:
        found = read_study(self._target)
        with self._target.reading():
            lease.check_free()
            if found is None:
                check_name(self._target)
                check_reachable(self._target)
                objects = Objects(self._target)
                names = {name for name in objects.names() if not name.endswith(PARTIAL)}
                ours = {RUN_GROUP} if read_record(objects) is None else set()
                if not all(name in ours or self._is_section(name) for name in names):
                    raise InputError(f"{self._target} holds something that is no study. Choose a new or empty folder.")
        return found

    def _is_section(self, name: str) -> bool:
        """Of a study that has lost its own record."""
        return name == REGIONS or _stored_own_ions(self._target / name) is not None

    @contextmanager
    def _holding(self, lease: Lease) -> Iterator[None]:
        try:
            with lease.held():
                self._has_begun = True
                yield
        finally:
            if self._target.is_local:
                with suppress(OSError):  # zarr would warn of the empty folder
                    Path(self._target.path, RUN_GROUP).rmdir()

    def _job(self, section: Section, later: LaterStages) -> tuple[Job, list[str]]:
        """Also what opening the source has assumed."""
        storage_options = self._options.storage_options
        cube, origin, notes = source_cube(section.source, storage_options, self._reader_options, as_peak_lists=True)
        job = job_of(self._steps, cube, origin, baseline=self._baseline)
        ions = next(stage for stage in job.stages if isinstance(stage, IonStage))
        stages = [ions.peaks, OwnIonStage(ions), *later(section, ions)]
        return replace(job, stages=stages), [*notes, *notices_of(job)]

    def _check_sections(self) -> None:
        """Make every refusal that needs no cluster, for all sections."""
        kinds = {}
        assumed = {}
        with progress("Checking the sections", len(self._sections)) as advance:
            for section in self._sections:
                with section.named_in_errors():
                    job, assumed[section.name] = self._job(section, lambda *_: [])
                    self._check_section(section, job)
                kinds[section.name] = kinds_of(job.cube)
                advance(1)
        check_alike(kinds)
        warn_of(assumed)

    def _check_section(self, section: Section, job: Job) -> None:
        store = self._target / section.name
        if job.source is not None:
            check_apart(job.source, self._target)
        if section.regions is not None:
            read_regions(section.regions, job.cube)
        Run(job, store, self._reporter, overwrite=self._options.overwrite).check()
        self._pixels[section.name] = math.prod(job.cube.shape[:-1])
        if self._options.overwrite or _stored_own_ions(store, job.stages[1].recipe) is None:
            self._unfitted.append(section)

    def _round(self, cluster: Cluster, sections: Sequence[Section], later: LaterStages, *, overwrite: bool) -> None:
        def finish(section: Section, reporter: Reporter) -> None:
            job, _ = self._job(section, later)
            run = Run(job, self._target / section.name, reporter, overwrite=overwrite)
            run.check()
            self._remarks[section.name] = [text for stage in run.finish(cluster).stages for text in stage.warnings]
            if section.regions is not None:
                keep_regions(self._target, section.name, read_regions(section.regions, job.cube))

        side_by_side(cluster, sections, self._pixels, finish)

    def _write_images(self, cluster: Cluster, known: Any) -> tuple[StudyFeatures, Any]:
        """Also returns the compounds, with a digest of what they were learned from."""
        stored = _StoredIons([self._target / section.name for section in self._sections])
        features = merge_sections(stored)
        listed = next(step.mz for step in self._steps if isinstance(step, IonImages))
        common = features.mz if listed is None else np.array(listed)
        numbers = {section.name: number for number, section in enumerate(self._sections)}

        def ion_stages(section: Section, ions: IonStage) -> list[Stage]:
            number = numbers[section.name]
            if listed is None:
                return [StudyIonStage(ions, common, features.listed_in(number, stored[number]))]
            return [StudyIonStage(ions, common, features.calibrations[number].to_own(common))]

        self._reporter.note(f"Making the images of {len(common):,} features in each section.")
        step = self._steps[-1]
        if not isinstance(step, Deisotope):
            self._round(cluster, self._sections, ion_stages, overwrite=False)
            return features, None
        basis = digest([digest(common.tobytes()), list(numbers), step.kind, step.max_charge])
        if not known or known["basis"] != basis:
            self._round(cluster, self._sections, ion_stages, overwrite=False)
            known = {"basis": basis, "compounds": self._learn_compounds(CompoundStage(step))}
            self._write_record(known)
            self._reporter.note("Making the images of their compounds.")
        compounds = StudyCompoundStage(step, known["compounds"])
        self._round(cluster, self._sections, lambda *both: [*ion_stages(*both), compounds], overwrite=False)
        return features, known

    def _learn_compounds(self, stage: CompoundStage) -> Learned:
        """From a sample that has a like share of each section."""
        pixels = math.ceil(sample_size(sum(self._pixels.values())) / len(self._sections))

        def sample() -> np.ndarray:
            return np.concatenate([sample_pixels(self._images_of(section), pixels).rows for section in self._sections])

        return stage.learn_from(sample, self._images_of(self._sections[0]))

    def _images_of(self, section: Section) -> xr.DataArray:
        return images_in(open_checked(read_state(self._target / section.name).inventory, "ions"), HEIGHT)

    def _write_record(self, learned: Any, features: StudyFeatures | None = None) -> None:
        """The study is complete once it is given its `features`."""
        records = [
            SectionRecord(section.name, self._reporter.redact(section.origin), section.columns)
            for section in self._sections
        ]
        for number, calibration in enumerate(features.calibrations if features else ()):
            offset = calibration.offset_ppm if calibration.is_aligned else None
            has_regions = self._sections[number].regions is not None
            records[number] = replace(records[number], offset_ppm=offset, has_regions=has_regions)
            if offset is None and len(records) > 1:
                self._remarks[records[number].name].append(_UNALIGNED)
        write_study(self._target, StudyRecord(records, complete=features is not None, learned=learned))
