"""Arrays, and what JSON can hold around them, as one object. The same values give the same bytes."""

import io
import json
from collections.abc import Mapping
from functools import partial
from typing import Any
from zipfile import BadZipFile

import numcodecs
import numpy as np
from scipy.sparse import csr_array, issparse

_DENSE = "$dense"
_SPARSE = "$sparse"


def pack(value: Mapping[str, Any]) -> bytes:
    """An npz file in a Zstandard frame. Its first array is the JSON, which names the others."""
    arrays: list[np.ndarray] = []
    outline = json.dumps(value, default=partial(_set_aside, arrays), sort_keys=True)
    buffer = io.BytesIO()
    np.savez(buffer, np.frombuffer(outline.encode(), np.uint8), *arrays)
    return bytes(numcodecs.Zstd(-1).encode(buffer.getbuffer()))


def _set_aside(arrays: list[np.ndarray], value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if issparse(value):
        rows = csr_array(value)
        return {_SPARSE: [rows.data, rows.indices, rows.indptr], "shape": rows.shape}
    if not isinstance(value, np.ndarray) or value.dtype.hasobject:
        raise TypeError(f"A {type(value).__name__} cannot be stored")
    arrays.append(value)
    return {_DENSE: len(arrays)}


def unpack(content: bytes) -> dict[str, Any]:
    """Raises `ValueError` if the content is damaged."""
    try:
        with np.load(io.BytesIO(numcodecs.Zstd().decode(content))) as arrays:
            return dict(json.loads(arrays["arr_0"].tobytes(), object_hook=partial(_put_back, arrays)))
    except (RuntimeError, SystemError, MemoryError, EOFError, KeyError, OSError, BadZipFile) as error:
        raise ValueError("The content is damaged") from error


def _put_back(arrays: Mapping[str, np.ndarray], value: dict[str, Any]) -> Any:
    if _DENSE in value:
        return arrays[f"arr_{value[_DENSE]}"]
    if _SPARSE in value:
        return csr_array(tuple(value[_SPARSE]), tuple(value["shape"]))
    return value
