"""What to write, and where to do the work."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from daskdeconv.cube.mapping import PixelMap
from daskdeconv.errors import InputError


class TwoPasses(NamedTuple):
    """A job of which some outputs depend on a sum over all pixels. Its two maps take dense spectra."""

    first: PixelMap  # which returns that sum as `mapping.GATHERED`, unless all is learned already
    learn_rest: Callable[[np.ndarray], Any]  # from the sum to all that the job learns
    build_second: Callable[[Any], PixelMap]


@dataclass(frozen=True, kw_only=True)
class Job:
    """What a run computes.

    Attributes
    ----------
    recipe
        What the user asked for, as JSON can hold it. Resuming refuses another one, and names the keys that differ.
        Items of lists are named by their ``"step"`` or ``"name"``, if they have one.
    learn
        Called once, on a fresh start only, with the cluster active. What it returns must suit JSON, and is stored.
    build
        Makes the map from what was learned, which has always been through JSON. Outputs along the dimension
        ``feature`` go to the group ``ions``, with ``axes["feature"]`` as their coordinate ``mz``. A map with the
        outputs of a fit also gets the group ``summary``. If it changes the spectra before fitting them, its function
        returns them under the key `mapping.SPECTRA`, which is not among its ``outputs``.
    split
        From what was learned, makes the two passes if the job needs them. `learn` then gives only what the first needs.
    omit
        Outputs that are not stored. This need not be repeated in the recipe.
    uses_solver
        Whether the solver's kernels should be compiled first, once, with a word to the user.
    """

    recipe: Any
    learn: Callable[[], Any]
    build: Callable[[Any], PixelMap]
    split: Callable[[Any], TwoPasses | None] = lambda learned: None
    omit: Collection[str] = ()
    uses_solver: bool = False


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
