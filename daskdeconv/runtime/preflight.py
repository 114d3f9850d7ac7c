"""What is checked on a worker before the work starts."""

import math
from itertools import chain

import numpy as np
import xarray as xr

from daskdeconv.cube.points import is_centroided
from daskdeconv.cube.reading import Read, parts_of
from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS, retry
from daskdeconv.io.store.objects import Objects
from daskdeconv.numerics.point_lists import as_dense
from daskdeconv.numerics.tiling import pixel_region
from daskdeconv.runtime.blocks.tasks import submit_reads
from daskdeconv.runtime.blocks.writer import Failure
from daskdeconv.runtime.cluster import Cluster
from daskdeconv.runtime.errors import RunError
from daskdeconv.runtime.target.claiming import answer_probe, probe
from daskdeconv.runtime.target.resuming import digest

SAMPLED_PIXELS = 3
_SHARING = "Workers read and write the data themselves, so they need the same files or credentials as this process."


def check_target(cluster: Cluster, target: Location, *, must_delete: bool) -> None:
    """Refuse a target that this process or a worker cannot write to."""
    with probe(target, must_delete=must_delete) as key:
        if problem := cluster.result(cluster.client.submit(answer_probe, Objects(target, FIRST_CONTACT_SECONDS), key)):
            raise InputError(f"A worker cannot write to {target} ({problem}). {_SHARING}")


def sample_source(cluster: Cluster, cube: xr.DataArray) -> list[str | None]:
    """Digests of a few spectra, read by a worker. None stands for one that cannot be read, as in a bad block."""
    parts = parts_of(cube, as_points=not is_centroided(cube))
    pixels = np.linspace(0, math.prod(cube.shape[:-1]) - 1, SAMPLED_PIXELS).astype(int)
    calls = [([(*pixel_region(pixel, cube.shape[:-1]), parts.sampled_channels)], ()) for pixel in pixels]
    outcomes = []
    for future in chain(*submit_reads(cluster, parts, sample, calls, patience=FIRST_CONTACT_SECONDS)):
        try:
            outcomes.append(cluster.result(future))
        except RunError:
            raise
        except Exception as error:
            outcomes.append(Failure.of(error))
        future.release()  # or the scheduler would remember the chunk's error for as long as its traceback lives
    if all(isinstance(outcome, Failure) for outcome in outcomes):
        raise InputError(f"A worker cannot read the source ({outcomes[0].cause}). {_SHARING}")
    return [None if isinstance(outcome, Failure) else outcome for outcome in outcomes]


def sample(read: Read) -> str | Failure:
    try:
        return digest(as_dense(retry(read, FIRST_CONTACT_SECONDS)[0]))
    except Exception as error:
        return Failure.of(error)
