"""Turning every early end of a run into an error that says what happened and how to go on."""

import signal
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import xarray as xr

from daskdeconv.errors import InputError
from daskdeconv.numerics.tiling import BlockGrid
from daskdeconv.runtime.blocks.writer import Failure
from daskdeconv.runtime.errors import BlocksFailedError, Interrupted, RedactedError, RunError

_MOST_NAMED = 10
_LONGEST_CAUSE = 300


@contextmanager
def _sigterm_as_ctrl_c() -> Iterator[None]:
    ours = threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def explained(how_to_resume: Callable[[], str], redact: Callable[[str], str]) -> Iterator[None]:
    """Add how to resume to the ways in which a run stops, and take credentials out of their messages."""
    try:
        with _sigterm_as_ctrl_c():
            yield
    except KeyboardInterrupt as error:
        raise Interrupted(f"Interrupted. {how_to_resume()}") from error
    except (RunError, InputError) as error:
        advice = f"\n{how_to_resume()}" if isinstance(error, RunError) else ""
        error.args = (redact(str(error)) + advice,)
        _redact_causes(error, redact)
        raise


def _redact_causes(error: BaseException, redact: Callable[[str], str]) -> None:
    """If an error's causes would print a credential, put their traceback without it in their place."""
    cause = error.__cause__ if error.__suppress_context__ else error.__context__
    if cause is None:
        return
    text = "".join(traceback.format_exception(cause))
    if redact(text) != text:
        error.__cause__ = RedactedError(redact(text))


def _pixels(cube: xr.DataArray, grid: BlockGrid, block: int) -> str:
    spans = []
    for dim, part in zip(cube.dims[:-1], grid.region(block), strict=True):
        first, last = cube[dim].values[[part.start, part.stop - 1]]
        spans.append(f"{dim} {first}" if part.stop - part.start == 1 else f"{dim} {first} to {last}")
    return ", ".join(spans) or "the spectrum"


def blocks_failed(
    cube: xr.DataArray, grid: BlockGrid, failures: Mapping[int, Failure], redact: Callable[[str], str]
) -> BlocksFailedError:
    """An error that names the pixels of the failed blocks, by their coordinates, and the causes."""
    pixels = sum(map(grid.size, failures))
    lines = [f"{len(failures):,} of {len(grid):,} blocks failed, with {pixels:,} pixels:"]
    for block, failure in sorted(failures.items())[:_MOST_NAMED]:
        cause = redact(failure.cause)[:_LONGEST_CAUSE]
        lines.append(f"  {_pixels(cube, grid, block)}: {'cannot write: ' if failure.of_target else ''}{cause}")
    if len(failures) > _MOST_NAMED:
        lines.append(f"  and {len(failures) - _MOST_NAMED:,} more")
    if any(failure.of_target for failure in failures.values()):
        lines.append("The target is not taking writes. Check its space and permissions.")
    return BlocksFailedError("\n".join(lines))
