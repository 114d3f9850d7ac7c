"""Writing the stages of a job to a store. A fresh run, resuming, mending and adding a stage are all the same."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import xarray as xr

from daskdeconv.cube.mapping import Learned
from daskdeconv.cube.planning import plan_for
from daskdeconv.cube.reading import chunked
from daskdeconv.cube.stages import Outcome, Stage, Work
from daskdeconv.cube.summary import is_summarised, summary_of
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import retry
from daskdeconv.io.store.damage import DamagedStoreError
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.packing import pack, unpack
from daskdeconv.io.store.reading import open_checked, read_state, verify_store
from daskdeconv.io.store.record import LEARNED, ROOT, STAGE_FOLDER, Record, StageRecord, digest
from daskdeconv.runtime import preflight
from daskdeconv.runtime.blocks.completing import complete_blocks, new_run_id
from daskdeconv.runtime.cluster import Cluster, connect
from daskdeconv.runtime.endings import explained
from daskdeconv.runtime.options import Job, RunOptions
from daskdeconv.runtime.progress import Reporter
from daskdeconv.runtime.target import resuming
from daskdeconv.runtime.target.claiming import inspect_target
from daskdeconv.runtime.target.contents import StageContents, arrange
from daskdeconv.runtime.target.editing import Editor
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
    reporter = Reporter(shown=options.progress, redact=partial(redact_all, [target, job.source or target]))
    run = Run(job, target, reporter, overwrite=options.overwrite)
    with explained(run.how_to_resume, reporter.redact):
        run.check()
        with connect(options, reporter) as cluster:
            record = run.finish(cluster)
    if not run.has_changed:
        reporter.note(f"{target} is already complete.")
    for stage in record.stages:
        for note in stage.notes:
            reporter.note(note)
        for warning in stage.warnings:
            warnings.warn(warning, stacklevel=4)


def redact_all(locations: Sequence[Location], text: str) -> str:
    for location in locations:
        text = location.redact(text)
    return text


class Run:
    def __init__(self, job: Job, target: Location, reporter: Reporter, *, overwrite: bool) -> None:
        self._job = job
        self._cube = chunked(job.cube)
        self._target = target
        self._reporter = reporter
        self._overwrite = overwrite
        self._lease = Lease(target, reporter.note)
        self._found: Record | None = None  # what the target held
        self._resumed: Record | None = None  # the same, if this run continues it
        self._editor: Editor | None = None
        self._attrs = {name: value for name, value in job.cube.attrs.items() if name != "source_fingerprint"}
        self._request = Record(
            version=__version__,
            recipe=resuming.through_json(job.recipe),
            omitted=sorted(job.omit),
            source=resuming.identify(self._cube, from_file=job.source is not None),
            sizes=dict(zip(map(str, self._cube.dims[:-1]), self._cube.shape, strict=False)),
        )

    @property
    def has_changed(self) -> bool:
        return self._editor is not None and self._editor.has_changed

    def how_to_resume(self) -> str:
        if not (self._resumed or self.has_changed):
            return "Nothing was changed. Run the same command again."
        without = ", without --overwrite," if self._overwrite else ""
        return f"The finished blocks are kept in {self._target}. Run the same command again{without} to resume."

    def check(self) -> None:
        """Make the refusals that need no cluster."""
        if self._job.source is not None:
            check_apart(self._job.source, self._target)
        self._found = inspect_target(self._target, self._lease)
        if self._found and self._overwrite:
            for source in locations_in(self._cube.data.dask):
                check_apart(source, self._target)
        elif self._found and self._found.stages:
            self._resumed = self._found
            first_recipe = resuming.through_json(self._job.stages[0].recipe)
            resuming.check_resumable(Objects(self._target), self._found, self._request, first_recipe)

    def finish(self, cluster: Cluster) -> Record:
        sample = preflight.sample_source(cluster, self._cube)
        if self._resumed:
            resuming.check_sample(self._target, self._resumed.source["sample"], sample)
            if not resuming.is_ours(self._resumed):
                return self._left_as_it_is(self._resumed)
            record = replace(self._resumed, recipe=self._request.recipe)
        else:
            leftovers = [*self._found.leftovers, *self._found.members] if self._found else []
            record = replace(self._request, source=self._request.source | {"sample": sample}, leftovers=leftovers)
        self._editor = Editor(cluster, self._lease, self._found, record)
        with self._editor as editor:
            editor.inspect_layout(self._reporter.note)
            outcome = Outcome()
            for stage in self._job.stages:
                outcome = self._finish_stage(cluster, editor, stage, outcome)
            editor.complete()
        return editor.record

    def _left_as_it_is(self, record: Record) -> Record:
        try:
            verify_store(self._target)
        except DamagedStoreError as error:
            raise InputError(
                f"{error.problem} It was written by daskdeconv {record.version}, so {__version__} cannot mend it. "
                f"{resuming.AFRESH}"
            ) from None
        return record

    def _finish_stage(self, cluster: Cluster, editor: Editor, stage: Stage, earlier: Outcome) -> Outcome:
        number = len(editor.contents)
        recipe = resuming.through_json(stage.recipe)
        kept = next((old for old in editor.record.stages[number : number + 1] if old.recipe == recipe), None)
        with self._target.reading():
            stored = kept.read(editor.objects, LEARNED) if kept and kept.read(editor.objects, ROOT) else None
        packed = stored or pack(_learn(cluster, stage, earlier))
        if kept and digest(packed) != kept.files[LEARNED]:
            kept = None
        learned = unpack(packed)
        work = stage.work(learned, earlier)
        record = self._plan(editor, kept or StageRecord(stage.name, recipe, list(editor.record.sizes.values())), work)
        files = {ROOT: STAGE_FOLDER, LEARNED: packed}
        if kept is None:
            cluster.share(work and work.pixel_map, "map")  # which refuses one that cannot travel, before any change
            editor.begin_stage(number, record, files)
        elif stored is None:
            editor.update_stage(number, record, files)
        earlier = earlier._replace(learned=earlier.learned | {stage.name: learned})
        if work is None:
            return earlier

        fit = self._as_stored(work).pixel_map
        sums = complete_blocks(cluster, editor, self._cube, self._as_stored(work), self._reporter)
        contents = editor.contents[number]
        summary = summary_of(sums, fit.coords["mz"]) if is_summarised(fit) else None
        editor.contents[number] = contents.concluded(fit.findings(sums).attrs, summary)
        return Outcome(earlier.learned, lambda: sums, partial(self._open, next(iter(contents.groups))))

    def _as_stored(self, work: Work) -> Work:
        cube = self._cube if work.cube is self._job.cube else chunked(work.cube)
        return Work(cube, work.pixel_map.beside(self._cube).without(self._job.omit))

    def _plan(self, editor: Editor, stage: StageRecord, work: Work | None) -> StageRecord:
        """Give the editor the contents of a stage, and a new stage its blocks."""
        if work is None:
            editor.contents.append(StageContents({}, {}, []))
            return stage
        cube, pixel_map = self._as_stored(work)
        grid = editor.record.grid(stage) if stage.files else plan_for(cube, pixel_map)
        self._attrs |= pixel_map.attrs
        contents = arrange(self._cube, pixel_map, grid, self._attrs | dict(self._job.attrs))
        editor.contents.append(contents)
        if stage.files:
            return stage
        arrays = [array.path for array in contents.filled]
        shape = list(grid.block_shape)
        return replace(stage, block_shape=shape, members=contents.members, arrays=arrays, run_id=new_run_id())

    def _open(self, group: str) -> xr.Dataset:
        return open_checked(read_state(self._target).inventory, group)


def _learn(cluster: Cluster, stage: Stage, earlier: Outcome) -> Learned:
    def if_connected() -> Learned:
        cluster.check()
        return stage.learn(earlier)

    with cluster.client.as_current():
        return retry(if_connected)
