"""Writing the stages of a job to a store. A fresh run, resuming, mending and adding a stage are all the same."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from daskdeconv.cube.mapping import Learned
from daskdeconv.cube.planning import plan_for
from daskdeconv.cube.reading import chunked
from daskdeconv.cube.stages import Outcome, Stage, Work
from daskdeconv.cube.summary import is_summarised, summary_of, with_examples
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import retry
from daskdeconv.io.store.blocks import StageBlocks
from daskdeconv.io.store.damage import DamagedStoreError, Fault, name_faults
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.packing import pack, unpack
from daskdeconv.io.store.reading import open_checked, read_state, verify_store
from daskdeconv.io.store.record import (
    COMPLETE,
    LEARNED,
    ROOT,
    SIGNATURES,
    STAGE_FOLDER,
    SUMS,
    Record,
    StageRecord,
    digest,
    read_record,
)
from daskdeconv.numerics.sums import Sums
from daskdeconv.runtime import preflight
from daskdeconv.runtime.blocks.dispatch import Dispatcher, find_faults
from daskdeconv.runtime.blocks.tasks import PATIENCE
from daskdeconv.runtime.blocks.writer import BlockWriter, Failure
from daskdeconv.runtime.cluster import Cluster, connect
from daskdeconv.runtime.endings import blocks_failed, explained
from daskdeconv.runtime.errors import RunError
from daskdeconv.runtime.options import Job, RunOptions
from daskdeconv.runtime.progress import Reporter
from daskdeconv.runtime.target import resuming
from daskdeconv.runtime.target.claiming import inspect_target
from daskdeconv.runtime.target.contents import StageContents, arrange, layout_of
from daskdeconv.runtime.target.editing import Editor, reopened, tidy
from daskdeconv.runtime.target.lease import Lease
from daskdeconv.runtime.target.overlap import check_apart, locations_in
from daskdeconv.version import __version__


def write_store(job: Job, target: Location, options: RunOptions) -> None:
    """Write the stages of a job to a store, or whatever of them it lacks.

    Nothing is written or deleted until the target, the cluster and the source have been checked, and a stage has
    learned and made its map.

    Raises
    ------
    InputError
        The target, the source or the cluster cannot be used, or the store was begun with another recipe or source.
    runtime.errors.RunError, runtime.errors.Interrupted
        The store is unfinished. The message names the cause, and says how to resume.
    """
    redact = partial(_redact, [target, *filter(None, [job.source])])
    run = Run(job, target, Reporter(shown=options.progress, redact=redact), overwrite=options.overwrite)
    with explained(run.how_to_resume, redact):
        run.check()
        with connect(options, run.reporter) as cluster:
            run.finish(cluster)
    run.say_findings()


def _redact(locations: list[Location], text: str) -> str:
    for location in locations:
        text = location.redact(text)
    return text


class Run:
    def __init__(self, job: Job, target: Location, reporter: Reporter, *, overwrite: bool) -> None:
        self.reporter = reporter
        self._job = job
        self._cube = chunked(job.cube)
        self._target = target
        self._overwrite = overwrite
        self._objects = Objects(target)
        self._lease = Lease(target, reporter.note)
        self._holding = ExitStack()
        self._is_held = False
        self._found: Record | None = None  # what the target held
        self._is_resumed = False
        self._is_laid_out = False  # whether the stored metadata is whole, and has every stage that has begun
        self._is_complete = False
        self._contents: list[StageContents] = []
        self._attrs = {name: value for name, value in job.cube.attrs.items() if name != "source_fingerprint"}
        request = Record(
            version=__version__,
            recipe=resuming.through_json(job.recipe),
            omitted=sorted(job.omit),
            source=resuming.identify(self._cube, from_file=job.source is not None),
            sizes=dict(zip(map(str, self._cube.dims[:-1]), self._cube.shape, strict=False)),
        )
        self._editor = Editor(self._lease.guarded, request)

    def how_to_resume(self) -> str:
        if not (self._is_resumed or self._is_held):
            return "Nothing was changed. Run the same command again."
        without = ", without --overwrite," if self._overwrite else ""
        return f"The finished blocks are kept in {self._target}. Run the same command again{without} to resume."

    def check(self) -> None:
        """Make the refusals that need no cluster."""
        if self._job.source is not None:
            check_apart(self._job.source, self._target)
        found = self._found = inspect_target(self._target, self._lease)
        if found is None:
            return
        request = self._editor.record
        if self._overwrite:
            for source in locations_in(self._cube.data.dask):
                check_apart(source, self._target)
        if self._overwrite or not found.stages:
            self._editor.record = replace(request, leftovers=[*found.leftovers, *found.members])
            return
        self._is_resumed = True
        resuming.check_resumable(self._objects, found, request, resuming.through_json(self._job.stages[0].recipe))
        self._editor.record = replace(found, recipe=request.recipe)

    def finish(self, cluster: Cluster) -> Outcome:
        """Returns that of the last stage."""
        sample = preflight.sample_source(cluster, self._cube)
        record = self._editor.record
        if self._is_resumed:
            resuming.check_sample(self._target, record.source["sample"], sample)
            if not resuming.is_ours(record):
                return self._leave_as_it_is(record)
            self._inspect_layout()
        else:
            self._editor.record = replace(record, source=record.source | {"sample": sample})
        with self._holding:
            outcome = Outcome()
            for number, stage in enumerate(self._job.stages):
                outcome = self._finish_stage(cluster, number, stage, outcome)
            if not (self._is_laid_out and self._is_complete):
                with self._editing(cluster) as editor:
                    editor.publish(layout_of(self._contents, complete=True))
            elif not self._is_held:
                self.reporter.note(f"{self._target} is already complete.")
            tidy(self._lease.guarded if self._is_held else self._objects, self._editor.record)
        return outcome

    def say_findings(self) -> None:
        for stage in self._editor.record.stages:
            for note in stage.notes:
                self.reporter.note(note)
            for warning in stage.warnings:
                warnings.warn(warning, stacklevel=5)

    def _leave_as_it_is(self, record: Record) -> Outcome:
        try:
            verify_store(self._target)
        except DamagedStoreError as error:
            raise InputError(
                f"{error.problem} It was written by daskdeconv {record.version}, so {__version__} cannot mend it. "
                f"{resuming.AFRESH}"
            ) from None
        self.reporter.note(f"{self._target} is already complete.")
        return Outcome()

    def _inspect_layout(self) -> None:
        if self._found is None or not self._found.seals or self._found.recipe != self._editor.record.recipe:
            return
        try:
            _, attrs, inventory = read_state(self._target)
            with self._target.reading():
                inventory.refuse(inventory.metadata_faults() + inventory.small_faults())
        except DamagedStoreError as error:
            self.reporter.note(f"{error.problem} That is made again.")
            return
        self._is_laid_out = len(inventory.stages) == len(self._found.stages)
        self._is_complete = attrs[COMPLETE]

    def _finish_stage(self, cluster: Cluster, number: int, stage: Stage, earlier: Outcome) -> Outcome:
        recipe = resuming.through_json(stage.recipe)
        kept = next((old for old in self._editor.record.stages[number : number + 1] if old.recipe == recipe), None)
        with self._target.reading():
            stored = kept.read(self._objects, LEARNED) if kept and kept.read(self._objects, ROOT) else None
        packed = stored or pack(_on_cluster(cluster, partial(stage.learn, earlier)))
        if kept and digest(packed) != kept.files[LEARNED]:
            kept = None
        learned = unpack(packed)
        cube, pixel_map = stage.work(learned, earlier)
        work = Work(chunked(cube), pixel_map.beside(self._cube).without(self._job.omit))
        grid = self._editor.record.grid(kept) if kept else plan_for(work.cube, pixel_map)
        self._attrs |= pixel_map.attrs
        contents = arrange(self._cube, work.pixel_map, grid, self._attrs | dict(self._job.attrs))
        self._contents.append(contents)

        if kept is None:
            cluster.share(pixel_map, "map")  # which refuses one that cannot travel, while nothing is changed
            arrays = [array.path for array in contents.filled]
            with self._editing(cluster) as editor:
                new = StageRecord(stage.name, recipe, list(grid.block_shape), contents.members, arrays)
                editor.begin_stage(number, reopened(new), {ROOT: STAGE_FOLDER, LEARNED: packed})
            self._is_laid_out = False
        elif stored is None:
            with self._editing(cluster) as editor:
                editor.update_stage(number, kept, {ROOT: STAGE_FOLDER, LEARNED: packed})
        sums = self._write_blocks(cluster, number, work)
        summary = summary_of(sums, pixel_map.coords["mz"]) if is_summarised(work.pixel_map) else None
        self._contents[-1] = contents.concluded(pixel_map.findings(sums).attrs, summary)
        return Outcome(learned, lambda: sums, partial(self._open, next(iter(contents.groups))))

    def _open(self, group: str) -> xr.Dataset:
        return open_checked(read_state(self._target).inventory, group)

    def _write_blocks(self, cluster: Cluster, number: int, work: Work) -> Sums:
        """Write those of a stage that are not whole, and return the sums over all."""
        stage = self._editor.record.stages[number]
        grid = self._editor.record.grid(stage)
        arrays = [array.objects for array in self._contents[number].filled]
        with self._target.reading():
            sums = stage.read(self._objects, SUMS)
            if SUMS in stage.files and (sums is None or stage.read(self._objects, SIGNATURES) is None):
                self._say_not_whole([Fault(f"{stage.key(SUMS)} or {stage.key(SIGNATURES)}", "damaged")])
                stage = reopened(replace(stage, files={file: stage.files[file] for file in (ROOT, LEARNED)}, run_id=""))
                sums = None
                self._is_laid_out = False
            blocks = StageBlocks.of(self._objects, stage, grid, arrays)
            faults = find_faults(cluster, blocks)
        self._say_not_whole([fault for of_block in faults.values() for fault in of_block])
        missing = [block for block in range(len(grid)) if block in faults or block not in blocks.written]
        if (missing and stage != reopened(stage)) or stage != self._editor.record.stages[number]:
            stage = reopened(stage)
            with self._editing(cluster) as editor:
                editor.update_stage(number, stage, {})
        if not self._is_laid_out:
            with self._editing(cluster) as editor:
                editor.publish(layout_of(self._contents, complete=False))
        if sums is not None and not stage.run_id:
            return unpack(sums)

        if 0 < len(missing) < len(grid):
            self.reporter.note(f"Resuming: {len(grid) - len(missing):,} of {len(grid):,} blocks are already written.")
        blocks = replace(blocks, objects=replace(self._lease.guarded, retry_seconds=PATIENCE), stage=stage)
        writer = BlockWriter(blocks, work.pixel_map, self._contents[number].arrays, self.reporter.redact)
        dispatcher = Dispatcher(cluster, work.cube, writer, self.reporter)
        with self._editing(cluster) as editor:
            if missing and (failures := dispatcher.write(missing)):
                raise blocks_failed(self._cube, grid, failures, self.reporter.redact)
            files = _closing_files(dispatcher, writer, {*blocks.marked, *missing}, sums)
            totals = unpack(files[SUMS])
            findings = work.pixel_map.findings(totals)
            finished = replace(stage, run_id="", notes=list(findings.notes), warnings=list(findings.warnings))
            editor.update_stage(number, finished, files)
        return totals

    def _say_not_whole(self, faults: list[Fault]) -> None:
        if faults:
            self.reporter.note(f"{self._target} is not whole: {name_faults(faults)}. That is made again.")

    @contextmanager
    def _editing(self, cluster: Cluster) -> Iterator[Editor]:
        """The first use takes the lease, so a store that needs no change may be read-only."""
        if not self._is_held:
            preflight.check_target(cluster, self._target, must_delete=bool(self._editor.record.leftovers))
        try:
            if not self._is_held:
                self._holding.enter_context(self._lease.held())
                if read_record(self._objects) != self._found:
                    raise InputError(
                        f"Another run was at work on {self._target} while this one prepared. "
                        "Run the same command again."
                    )
                self._is_held = True
            yield self._editor
        except (InputError, RunError):
            raise
        except Exception as error:
            cluster.explain(error)
            raise RunError(f"Cannot write to {self._target} ({Failure.of(error).cause}).") from error


def _on_cluster(cluster: Cluster, learn: Callable[[], Learned]) -> Learned:
    def if_connected() -> Learned:
        cluster.check()
        return learn()

    with cluster.client.as_current():
        return retry(if_connected)


def _closing_files(
    dispatcher: Dispatcher, writer: BlockWriter, marked: set[int], sums: bytes | None
) -> Mapping[str, bytes]:
    """The signatures and the sums of a stage whose blocks are all written. Mending one keeps its `sums`."""
    gathered: dict[str, Any] = dict(dispatcher.gather(marked)) if marked else {SIGNATURES: []}
    new = dict(gathered.pop(SIGNATURES))
    blocks = replace(writer.blocks, marked=())
    signatures = [new[block] if block in new else blocks.signatures_of(block) for block in range(len(blocks.grid))]
    if sums is None:
        sums = pack(with_examples(gathered, dispatcher.curves) if is_summarised(writer.pixel_map) else gathered)
    return {SIGNATURES: b"".join(each or b"" for each in signatures), SUMS: sums}
