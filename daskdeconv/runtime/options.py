"""What to write, and where to do the work."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import xarray as xr

from daskdeconv.cube.stages import Stage
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location


@dataclass(frozen=True)
class Job:
    """What a run computes.

    Attributes
    ----------
    cube
        The source as a checked cube, lazy or not, in any chunks.
    stages
        A store must have been begun with the same first one. A later one that differs is replaced.
    recipe
        All that the user asked for, as JSON can hold it.
    source
        Where `cube` was opened from (the first file, if many), if it is exactly what `open_cube` gave. It is then
        known again by its ``source_fingerprint``, even after a move. Any other cube is known by its dask name.
    omit
        Outputs that are not stored.
    attrs
        Of every group, beside those of the cube and of the stages.
    """

    cube: xr.DataArray
    stages: Sequence[Stage]
    recipe: list[Any]
    source: Location | None = None
    omit: Collection[str] = ()
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options that users pass to every function that writes a store.

    Attributes
    ----------
    workers
        Start a local cluster that solves this many blocks at once.
    scheduler, scheduler_file
        Join a running cluster. With none of these three, the active client is used, or else a local cluster.
    overwrite
        Start afresh, deleting what this package wrote at the target.
    storage_options
        For the target's filesystem.
    progress
        Whether to show progress on standard error.
    """

    workers: int | None = None
    scheduler: str | None = None
    scheduler_file: str | os.PathLike[str] | None = None
    overwrite: bool = False
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    progress: bool = False

    def __post_init__(self) -> None:
        given = [name for name in ("workers", "scheduler", "scheduler_file") if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} each choose the cluster. Give only one of them.")
        if self.workers is not None and not (isinstance(self.workers, Integral) and self.workers >= 1):
            raise InputError(f"workers cannot be {self.workers!r}. Give a whole number, 1 or more.")
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler):
            raise InputError(
                f"scheduler cannot be {self.scheduler!r}. Give an address such as tcp://host:8786. "
                "An active client is used without being passed."
            )
