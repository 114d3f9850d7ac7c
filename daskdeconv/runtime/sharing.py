"""Giving the workers one object that many tasks use."""

import pickle
import uuid
from typing import Any

import cloudpickle
import dask
from distributed import Client, Future

from daskdeconv.errors import InputError


def share(client: Client, value: Any, name: str) -> Future:
    """Unlike scattered data, it outlives the workers that hold it."""
    try:
        pickled = cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"A step cannot be sent to the workers ({error}). Open files and make locks inside its function."
        ) from error
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):  # a long axis is large
        return client.submit(pickle.loads, pickled, key=f"{name}-{uuid.uuid4().hex}")
