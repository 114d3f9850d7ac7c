"""Blocks of spectra that are either dense or compressed by rows, and the change from one to the other."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

Spectra: TypeAlias = np.ndarray | csr_array


class Points(NamedTuple):
    """The values other than zero, row after row."""

    starts: np.ndarray  # row r has the points from starts[r] up to starts[r + 1]
    channels: np.ndarray
    values: np.ndarray
    unmeasured: np.ndarray  # per row


def unmeasured_rows(spectra: Spectra) -> np.ndarray:
    if isinstance(spectra, np.ndarray):
        return np.asarray(np.isnan(spectra).all(axis=1))
    unmeasured = np.zeros(spectra.shape[0], bool)
    unmeasured[np.searchsorted(spectra.indptr, np.flatnonzero(np.isnan(spectra.data)), "right") - 1] = True
    return unmeasured


def as_dense(spectra: Spectra) -> np.ndarray:
    if isinstance(spectra, np.ndarray):
        return spectra
    dense = spectra.toarray().astype(np.result_type(spectra.dtype, np.float32), copy=False)
    dense[unmeasured_rows(spectra)] = np.nan
    return dense


def points_of(spectra: Spectra) -> Points:
    unmeasured = unmeasured_rows(spectra)
    if isinstance(spectra, np.ndarray):
        rows, channels = np.divmod(np.flatnonzero((spectra != 0) & ~unmeasured[:, np.newaxis]), spectra.shape[1])
        starts = np.searchsorted(rows, np.arange(len(spectra) + 1))
        return Points(starts, channels, spectra[rows, channels].astype(np.float64), unmeasured)
    starts = spectra.indptr.astype(np.int64)
    return Points(starts, spectra.indices.astype(np.int64), spectra.data.astype(np.float64), unmeasured)
