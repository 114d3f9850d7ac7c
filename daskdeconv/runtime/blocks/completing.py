"""Bringing a stage of a store to its end, from whatever it has: no block, some, or all but a damaged one."""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from daskdeconv.cube.stages import Work
from daskdeconv.cube.summary import is_summarised, with_examples
from daskdeconv.io.store.blocks import StageBlocks
from daskdeconv.io.store.damage import name_faults
from daskdeconv.io.store.packing import pack, unpack
from daskdeconv.io.store.record import SIGNATURES, SUMS, StageRecord
from daskdeconv.numerics.sums import Sums
from daskdeconv.runtime.blocks.dispatch import Dispatcher, find_faults
from daskdeconv.runtime.blocks.tasks import PATIENCE
from daskdeconv.runtime.blocks.writer import BlockWriter
from daskdeconv.runtime.cluster import Cluster
from daskdeconv.runtime.endings import blocks_failed
from daskdeconv.runtime.progress import Reporter
from daskdeconv.runtime.target.editing import Editor


def new_run_id() -> str:
    return uuid.uuid4().hex[:16]


def complete_blocks(cluster: Cluster, editor: Editor, source: xr.DataArray, work: Work, reporter: Reporter) -> Sums:
    """Write those of the stage at hand that are not whole, and return the sums over all."""
    number = len(editor.contents) - 1
    with editor.target.reading():
        stage, sums = _with_its_sums(editor, number, reporter)
        arrays = [array.objects for array in editor.contents[number].filled]
        blocks = StageBlocks.of(editor.objects, stage, editor.record.grid(stage), arrays)
        missing = _missing(cluster, blocks, reporter)
    if missing and not stage.run_id:
        stage = replace(stage, run_id=new_run_id())
    if stage != editor.record.stages[number]:
        editor.update_stage(number, stage, {})
    if not editor.is_laid_out:
        editor.publish(complete=False)
    if sums is not None and not stage.run_id:
        return unpack(sums)

    blocks = replace(blocks, objects=replace(editor.objects, retry_seconds=PATIENCE), stage=stage)
    writer = BlockWriter(blocks, work.pixel_map, editor.contents[number].arrays, reporter.redact)
    dispatcher = Dispatcher(cluster, work.cube, writer, reporter)
    with editor.changing():
        if missing and (failures := dispatcher.write(missing)):
            raise blocks_failed(source, blocks.grid, failures, reporter.redact)
        files = _closing_files(dispatcher, writer, {*blocks.marked, *missing}, sums)
    totals = unpack(files[SUMS])
    findings = work.pixel_map.findings(totals)
    warnings = [*findings.about_list, *findings.warnings]
    editor.update_stage(number, replace(stage, run_id="", notes=list(findings.notes), warnings=warnings), files)
    return totals


def _with_its_sums(editor: Editor, number: int, reporter: Reporter) -> tuple[StageRecord, bytes | None]:
    """Only all blocks can make the sums or the signatures again, so a stage that has lost either begins anew."""
    stage = editor.record.stages[number]
    closing = {file: stage.read(editor.objects, file) for file in (SUMS, SIGNATURES) if file in stage.files}
    lost = [stage.key(file) for file, content in closing.items() if content is None]
    if not lost:
        return stage, closing.get(SUMS)
    reporter.note(f"{editor.target} is not whole: {lost[0]} is lost or damaged. All its blocks are made again.")
    editor.is_laid_out = False
    files = {file: digest for file, digest in stage.files.items() if file not in closing}
    return replace(stage, files=files, run_id=new_run_id()), None


def _missing(cluster: Cluster, blocks: StageBlocks, reporter: Reporter) -> list[int]:
    faults = find_faults(cluster, blocks)
    if faults:
        named = name_faults([fault for of_block in faults.values() for fault in of_block])
        reporter.note(f"{blocks.objects.location} is not whole: {named}. That is made again.")
    count = len(blocks.grid)
    missing = [block for block in range(count) if block in faults or block not in blocks.written]
    if 0 < len(missing) < count:
        reporter.note(f"Resuming: {count - len(missing):,} of {count:,} blocks are already written.")
    return missing


def _closing_files(
    dispatcher: Dispatcher, writer: BlockWriter, marked: set[int], sums: bytes | None
) -> Mapping[str, bytes]:
    """The signatures and the sums of a stage whose blocks are all written. One that was mended keeps its `sums`."""
    gathered: dict[str, Any] = dict(dispatcher.gather(marked)) if marked else {SIGNATURES: []}
    new = dict(gathered.pop(SIGNATURES))
    old = replace(writer.blocks, marked=())
    signatures = [new.get(block) or old.signatures_of(block) or b"" for block in range(len(old.grid))]
    if sums is None:
        sums = pack(with_examples(gathered, dispatcher.curves) if is_summarised(writer.pixel_map) else gathered)
    return {SIGNATURES: b"".join(signatures), SUMS: sums}
