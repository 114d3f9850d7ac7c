"""What is checked on a worker before the work starts."""

import math

import numpy as np
import xarray as xr
from distributed import Client

from daskdeconv.errors import InputError
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.fs.retries import FIRST_CONTACT_SECONDS, retry
from daskdeconv.io.store.objects import Objects
from daskdeconv.runtime.blocks.feeding import Feeder
from daskdeconv.runtime.blocks.point_feeding import PointFeeder
from daskdeconv.runtime.blocks.writer import Failure
from daskdeconv.runtime.cluster import result_of
from daskdeconv.runtime.errors import RunError
from daskdeconv.runtime.progress import Reporter
from daskdeconv.runtime.target.claiming import answer_probe, probe
from daskdeconv.runtime.target.resuming import spectra_digest

SAMPLED_PIXELS = 3
_SHARING = "Workers read and write the data themselves, so they need the same files or credentials as this process."


def check_target(client: Client, target: Location, reporter: Reporter, *, must_delete: bool) -> None:
    """Refuse a target that this process or a worker cannot write to."""
    with probe(target, must_delete=must_delete) as key:
        answer = client.submit(answer_probe, Objects(target, FIRST_CONTACT_SECONDS), key)
        if problem := result_of(answer, client, reporter):
            raise InputError(f"A worker cannot write to {target} ({problem}). {_SHARING}")


def sample_source(
    client: Client, cube: xr.DataArray, feeder: Feeder | PointFeeder, reporter: Reporter
) -> list[str | None]:
    """Digests of a few spectra, read by a worker. None stands for one that cannot be read, as in a bad block."""
    channels = feeder.middle_channels()  # of one chunk, or a cube of m/z planes would be read whole
    pixels = np.linspace(0, math.prod(cube.shape[:-1]) - 1, SAMPLED_PIXELS).astype(int)
    regions = [(*(slice(at, at + 1) for at in np.unravel_index(pixel, cube.shape[:-1])), channels) for pixel in pixels]

    def read() -> list[str | None]:
        digests: list[str | None] = []
        errors = []
        for future in feeder.submit(client, spectra_digest, [(region, ()) for region in regions]):
            try:
                digests.append(result_of(future, client, reporter))
            except RunError:
                raise
            except Exception as error:
                digests.append(None)
                errors.append(error)
            future.release()  # or the scheduler would remember the chunk's error for as long as its traceback lives
        if not any(digests):
            raise errors[0]
        return digests

    try:
        return retry(read, FIRST_CONTACT_SECONDS)
    except RunError:
        raise
    except Exception as error:
        cause = Failure.of(error).cause
        raise InputError(f"A worker cannot read the source ({cause}). {_SHARING}") from error
