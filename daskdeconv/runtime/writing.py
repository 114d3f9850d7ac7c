"""Writing a function of pixels to a store, resumably, on a cluster."""

import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from distributed import Client

from daskdeconv.cube.mapping import PixelMap
from daskdeconv.cube.points import point_reader
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location, PathOrUrl, locate
from daskdeconv.io.fs.retries import retry
from daskdeconv.io.store.damage import name_faults
from daskdeconv.io.store.layout import plain
from daskdeconv.io.store.objects import Objects
from daskdeconv.io.store.reading import open_result
from daskdeconv.io.store.record import (
    FORMAT_VERSION,
    RECORD,
    Record,
    provenance_digest,
    read_record,
)
from daskdeconv.runtime import preflight
from daskdeconv.runtime.blocks.feeding import Feeder
from daskdeconv.runtime.blocks.planning import plan_blocks, plan_for
from daskdeconv.runtime.blocks.point_feeding import PointFeeder
from daskdeconv.runtime.blocks.writer import Failure
from daskdeconv.runtime.cluster import check_connection, check_versions, connect
from daskdeconv.runtime.endings import explained
from daskdeconv.runtime.errors import RunError
from daskdeconv.runtime.options import Job, RunOptions, TwoPasses
from daskdeconv.runtime.passes import Pass
from daskdeconv.runtime.progress import Reporter
from daskdeconv.runtime.target import resuming
from daskdeconv.runtime.target.claiming import check_room, claim, inspect_target, publish, tidy
from daskdeconv.runtime.target.contents import StoreContents, arrange
from daskdeconv.runtime.target.inspection import Damage, find_damage
from daskdeconv.runtime.target.lease import Lease
from daskdeconv.runtime.target.overlap import check_apart, locations_in
from daskdeconv.version import __version__

__all__ = ["Job", "RunOptions", "write_store"]

logger = logging.getLogger(__name__)


def write_store(
    cube: xr.DataArray,
    target: PathOrUrl | Location,
    job: Job,
    options: RunOptions,
    *,
    source: Location | None = None,
) -> xr.Dataset:
    """Write a map of a cube to a store, or finish the store that an earlier call began.

    Nothing is written or deleted until the target, the cluster and the source have been checked, and the job has
    learned and built a map. A complete store is read through, and returned as it is unless it has lost something.

    Parameters
    ----------
    cube
        A checked cube, lazy or not, in any chunks.
    target
        A path or URL that is new, empty, or a store that this package wrote.
    job, options
        What to compute, and the user's options. See `Job` and `RunOptions`.
    source
        Where `cube` was opened from (the first file, if many), if it is exactly what `open_cube` gave. It is then
        known again by its ``source_fingerprint``, even after a move. Any other cube is known by its dask name.

    Returns
    -------
    xarray.Dataset
        The complete store, opened lazily.

    Raises
    ------
    InputError
        The target, the source or the cluster cannot be used, or the store was begun with another recipe or source.
    runtime.errors.RunError, runtime.errors.Interrupted
        The store is unfinished. The message names the cause, and says how to resume.
    """
    run = _Run(cube, locate(target, options.storage_options), job, options, source)
    with explained(run.how_to_resume, run.redact):
        run.check_store()
        if job.uses_solver and not run.complete:
            _compile_kernels(run.reporter)
        with connect(options, run.reporter) as client:
            run.finish(client)
    return open_result(run.target)


def _compile_kernels(reporter: Reporter) -> None:
    from daskdeconv.model.fit.fitting import compile_kernels, kernels_are_cached

    if not kernels_are_cached():
        reporter.note("Compiling the solver. This happens once after installing, and takes about a minute.")
        compile_kernels()


class _Run:
    def __init__(
        self, cube: xr.DataArray, target: Location, job: Job, options: RunOptions, source: Location | None
    ) -> None:
        if cube.chunks is None:
            blocks = plan_blocks(cube, cube.shape[-1]).block_shape
            cube = cube.chunk(dict(zip(cube.dims, (*blocks, -1), strict=True)))
        self.cube = cube
        self.target = target
        self.job = job
        self.source = source
        self.overwrite = options.overwrite
        self.reporter = Reporter(shown=options.progress, redact=self.redact)
        self.objects = Objects(target)
        self.lease = Lease(target)
        self.feeder = Feeder(cube.data)
        self.point_feeder: PointFeeder | None = None  # once there is a cluster, if the source can be read as points
        self.recipe = resuming.through_json({"recipe": job.recipe, "omit": sorted(job.omit)})
        self.identity = resuming.identify(cube, from_file=source is not None)
        self.found: Record | None = None  # what the target held
        self.resumed: Record | None = None  # the same, if this run continues it
        self.complete = False
        self.begun = False

    def redact(self, text: str) -> str:
        return self.target.redact(self.source.redact(text) if self.source else text)

    def how_to_resume(self) -> str:
        if not self.begun:
            return "Nothing was changed. Run the same command again."
        without = ", without --overwrite," if self.overwrite else ""
        return f"The finished blocks are kept in {self.target}. Run the same command again{without} to resume."

    def check_store(self) -> None:
        """Make the refusals that need no cluster."""
        if self.source is not None:
            check_apart(self.source, self.target)
        self.found, complete = inspect_target(self.target, self.lease)
        if self.found is not None and self.overwrite:
            for source in locations_in(self.cube.data.dask):
                check_apart(source, self.target)
        if self.found is None or self.found.discarded or self.overwrite:
            return
        self.resumed = self.found
        self.complete = complete
        self.begun = True
        resuming.check_recipe(self.target, self.found.recipe, self.recipe["recipe"])
        resuming.check_omitted(self.target, self.found.omitted, self.recipe["omit"])
        resuming.check_identity(self.target, self.found.source, self.identity)
        if not complete and not _can_continue(self.found):
            raise InputError(
                f"{self.target} was begun by daskdeconv {self.found.version}, and this is {__version__}. "
                f"Finish it with that version. {resuming.AFRESH}"
            )

    def finish(self, client: Client) -> None:
        check_versions(client, self.reporter)
        if reader := point_reader(self.cube):
            self.point_feeder = PointFeeder(client, reader, self.cube.shape[:-1])
        feeder = self.point_feeder if self.point_feeder and reader and not reader.is_centroided else self.feeder
        sample = preflight.sample_source(client, self.cube, feeder, self.reporter)
        damage = None
        if self.resumed:
            resuming.check_sample(self.target, self.resumed.source["sample"], sample)
            if self.complete and not (damage := self._find_damage(client, self.resumed)):
                self.reporter.note(f"{self.target} is already complete.")
                tidy(self.objects, self.resumed)
                return
        self._write(
            client, self.resumed.learned if self.resumed else self._learn(client, self.job.learn), sample, damage
        )

    def _find_damage(self, client: Client, record: Record) -> Damage | None:
        with self.target.reading():
            damage = find_damage(client, self.objects, self.reporter)
        if not damage.faults:
            return None
        problem = f"{self.target} is not whole: {name_faults(damage.faults)}."
        if not _can_continue(record):
            raise InputError(
                f"{problem} It was written by daskdeconv {record.version}, so {__version__} cannot mend it. "
                f"{resuming.AFRESH}"
            )
        self.reporter.note(f"{problem} That is made again.")
        return damage

    def _learn(self, client: Client, learn: Callable[[], object]) -> object:
        def if_connected() -> object:
            check_connection(client)
            return learn()

        with client.as_current():
            return resuming.through_json(retry(if_connected))

    def _first_pass(self, client: Client, pixel_map: PixelMap, learned: object, sample: list[str | None]) -> Pass:
        reader = point_reader(self.cube) if pixel_map.takes_points else None
        logger.info("Reading the spectra as %s", "lists of points" if reader else "whole rows")
        grid = self.resumed.grid if self.resumed else plan_for(self.cube, pixel_map, reader)
        contents = arrange(self.cube, pixel_map, grid, self.job.omit)
        record = self.resumed or Record(
            version=__version__,
            recipe=self.recipe["recipe"],
            omitted=self.recipe["omit"],
            source=self.identity | {"sample": sample},
            learned=learned,
            sizes=dict(zip(map(str, self.cube.dims), grid.shape, strict=False)),
            block_shape=list(grid.block_shape),
            members=contents.members,
            provenance=provenance_digest(plain(contents.groups[""].attrs)),
        )
        record = replace(record, run_id=record.run_id or uuid.uuid4().hex[:16]).in_first_pass()
        feeder = self.point_feeder if self.point_feeder and reader else self.feeder
        return Pass(client, self.objects, record, pixel_map, contents, feeder, self.reporter)

    def _write(self, client: Client, learned: object, sample: list[str | None], damage: Damage | None) -> None:
        two_passes = None if damage else self.job.split(learned)
        pixel_map = two_passes.first if two_passes else self.job.build(learned)
        first = self._first_pass(client, pixel_map, learned, sample)
        is_replacing = self.found is not None and not self.resumed
        preflight.check_target(client, self.target, self.reporter, must_delete=is_replacing)

        with ExitStack() as stack:
            with self._writing():
                stack.enter_context(self.lease.held())
                self._take_over(first.record)
                if not damage:
                    publish(self.objects, first.layout)
                finished, summary = first.what_is_left(damage) if damage else (first.finished_blocks(), None)
            first.write_blocks(self.cube, finished)
            if first.contents.summarised and summary is None:
                with self._writing():
                    tally = first.dispatcher.tally()
                summary = tally.as_dataset(pixel_map.coords["mz"])
            last, contents = first, first.contents
            if two_passes:
                last, contents = self._write_second_pass(client, two_passes, first, tally.gathered.toarray()[0])
            with self._writing():
                last.writer.check_record()
                final = contents.layout(complete=True, summary=summary)
                published = {} if damage else first.layout
                publish(self.objects, {key: final[key] for key in final if final[key] != published.get(key)})
        tidy(self.objects, last.record)

    def _write_second_pass(
        self, client: Client, two_passes: TwoPasses, first: Pass, gathered: np.ndarray
    ) -> tuple[Pass, StoreContents]:
        """Returns that pass, and the contents of both."""
        learned = self._learn(client, partial(two_passes.learn_rest, gathered))
        grid = first.record.grid
        whole = arrange(self.cube, self.job.build(learned), grid, self.job.omit)
        record = replace(first.record, learned=learned, members=whole.members).in_second_pass()
        pixel_map = two_passes.build_second(learned)
        own = arrange(self.cube, pixel_map, grid, self.job.omit)
        second = Pass(client, self.objects, record, pixel_map, own, self.feeder, self.reporter)
        with self._writing():
            first.writer.check_record()
            check_room(self.objects, record, first.record)
            self.objects.write({RECORD: record.encoded})
            publish(self.objects, whole.layout(complete=False))
            finished = second.finished_blocks()
        second.write_blocks(self.cube, finished)
        return second, whole

    def _take_over(self, record: Record) -> None:
        now = read_record(self.objects)
        if (now and now.encoded) != (self.found and self.found.encoded):
            raise InputError(
                f"Another run was at work on {self.target} while this one prepared. Run the same command again."
            )
        if self.resumed:
            self.objects.write({RECORD: record.encoded})
        else:
            claim(self.objects, record, self.found)
        self.begun = True

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            raise RunError(f"Cannot write to {self.target} ({Failure.of(error).cause}).") from error


def _can_continue(record: Record) -> bool:
    return record.version == __version__ and record.format_version == FORMAT_VERSION
