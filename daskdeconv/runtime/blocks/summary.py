"""The summary of a fit, gathered block by block. It depends neither on the order of blocks nor on the workers."""

import io
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.sparse import csr_array, hstack, vstack

from daskdeconv.cube.mapping import GATHERED, SPECTRA, SUMMARISED
from daskdeconv.cube.outputs import is_fitted
from daskdeconv.model.result import Status
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.point_lists import PointLists, Rows
from daskdeconv.numerics.sampling import GOLDEN_RATIO

NEEDED_OUTPUTS = {"status", "noise", "residual_rms"}
EXAMPLES_PER_KIND = 4
TYPICAL, WORST = 0, 1
_COMPRESSED = ("missing", "sums", "curves", "gathered")
_PARTS = ("data", "indices", "indptr", "shape")


def _ranks(pixels: np.ndarray, fits: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each kind and pixel, a number that is lower for a better example, and NaN for none."""
    solved, stuck = fits["status"] == Status.SOLVED, fits["status"] == Status.NOT_CONVERGED
    scattered = (pixels + 1) * GOLDEN_RATIO % 1  # its lowest values are spread evenly over the image
    misfit = np.arctan2(fits["residual_rms"], fits["noise"], dtype=float)  # rises with their ratio, and is bounded
    return np.stack([np.where(solved, scattered, np.nan), np.where(solved | stuck, -misfit - np.pi * stuck, np.nan)])


def _best(kind: np.ndarray, rank: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    order = np.lexsort((pixel, rank))
    return np.concatenate([order[kind[order] == wanted][:EXAMPLES_PER_KIND] for wanted in (TYPICAL, WORST)])


class Tally(NamedTuple):
    """The sums over some pixels, and the best examples among them.

    Each row along m/z holds a spectrum and then a baseline. They are compressed, since both may be mostly zeros.
    """

    fitted: int  # pixels
    missing: csr_array  # one row: how many of those have no finite value
    sums: csr_array  # one row
    kind: np.ndarray
    rank: np.ndarray
    pixel: np.ndarray
    curves: csr_array  # a row for each example
    gathered: csr_array  # one row, for a second pass. It has no length if there is none to prepare.

    @classmethod
    def of_block(cls, pixels: np.ndarray, fits: Mapping[str, Any], cutoffs: tuple[float, ...]) -> Self:
        """The tally of a block, without the examples that finished blocks have already outranked."""
        fitted = is_fitted(fits["status"])
        cubes = fits.get(SUMMARISED, fits[SPECTRA]), fits["baseline"]
        missing, sums = zip(*(_sum_rows(cube, fitted) for cube in cubes), strict=True)
        ranks = _ranks(pixels, fits)
        kind, row = np.nonzero(ranks <= np.array(cutoffs)[:, np.newaxis])
        best = _best(kind, ranks[kind, row], pixels[row])
        kind = kind[best]
        row = row[best]
        curves = hstack([_take_rows(cube, row) for cube in cubes], "csr", np.float32)
        totals = hstack(missing, "csr"), hstack(sums, "csr")
        gathered = _one_row(fits.get(GATHERED, np.empty(0)))
        return cls(int(fitted.sum()), *totals, kind, ranks[kind, row], pixels[row], curves, gathered)

    def merged(self, other: Self) -> Self:
        kind, rank, pixel = map(np.concatenate, zip(self[3:6], other[3:6], strict=True))
        best = _best(kind, rank, pixel)
        curves = vstack([self.curves, other.curves], "csr")[best]
        totals = self.fitted + other.fitted, self.missing + other.missing, self.sums + other.sums
        # Once a run has learned from the sum, the blocks that it writes again gather nothing.
        gathered = self.gathered + other.gathered if self.gathered.shape == other.gathered.shape else _one_row(rank[:0])
        return type(self)(*totals, kind[best], rank[best], pixel[best], curves, gathered)

    def encode(self) -> bytes:
        arrays: dict[str, Any] = {}
        for name, value in self._asdict().items():
            if name in _COMPRESSED:
                arrays |= {f"{name}_{part}": getattr(value, part) for part in _PARTS}
            else:
                arrays[name] = value
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()

    @classmethod
    def decode(cls, content: bytes) -> Self:
        fields = {}
        with np.load(io.BytesIO(content)) as arrays:
            for name in cls._fields:
                if name in _COMPRESSED:
                    *parts, shape = (arrays[f"{name}_{part}"] for part in _PARTS)
                    fields[name] = csr_array(tuple(parts), tuple(shape))
                else:
                    fields[name] = arrays[name]
        return cls(**fields)

    def as_dataset(self, mz: np.ndarray) -> xr.Dataset:
        means = np.zeros(2 * len(mz), np.float32)
        with np.errstate(invalid="ignore", divide="ignore"):
            counts = self.fitted - self.missing[:, self.sums.indices].toarray()[0]
            means[self.sums.indices] = self.sums.data / counts
        means[self.missing.indices[self.missing.data == self.fitted] if self.fitted else ...] = np.nan
        spectra = self.curves[:, : len(mz)].toarray()
        baselines = self.curves[:, len(mz) :].toarray()
        kinds = {"flag_values": [TYPICAL, WORST], "flag_meanings": "typical worst"}
        variables = {
            "mean_spectrum": ("mz", means[: len(mz)], {"long_name": "mean of the spectra as fitted"}),
            "mean_baseline": ("mz", means[len(mz) :], {"long_name": "mean of the baselines"}),
            "spectrum": (("example", "mz"), spectra, {"long_name": "spectrum as fitted"}),
            "baseline": (("example", "mz"), baselines, {"long_name": "baseline"}),
            "kind": ("example", self.kind.astype(np.uint8), kinds),
            "pixel": ("example", self.pixel, {"long_name": "flat C-order index into the leading dimensions"}),
        }
        return xr.Dataset(variables, {"mz": mz})


def _as_matrix(cube: PointLists | Entries) -> csr_array:
    if isinstance(cube, Entries):
        return csr_array((cube.values, (cube.row, cube.column)), (len(cube.background), cube.length))
    return csr_array((cube.value, cube.position, cube.starts), (len(cube), cube.channels))


def _take_rows(cube: Rows | Entries, rows: np.ndarray) -> csr_array:
    if isinstance(cube, np.ndarray):
        return csr_array(cube[rows].astype(np.float32))
    return _as_matrix(cube)[rows]


def _sum_rows(cube: Rows | Entries, chosen: np.ndarray) -> tuple[csr_array, csr_array]:
    """For each channel, the number of chosen rows without a finite value, and the sum of the others."""
    if not isinstance(cube, np.ndarray):
        points = _as_matrix(cube)[np.flatnonzero(chosen)]
        finite = np.isfinite(points.data)
        channels = points.shape[1]
        return _added(points.indices[~finite], None, channels), _added(
            points.indices[finite], points.data[finite], channels
        )
    rows = cube if chosen.all() else cube[chosen]
    sums = rows.sum(axis=0, dtype=np.float64)
    missing = np.zeros(len(sums))
    if (gaps := ~np.isfinite(sums)).any():
        finite = np.isfinite(values := rows[:, gaps])
        missing[gaps] = (~finite).sum(axis=0)
        sums[gaps] = values.sum(axis=0, dtype=np.float64, where=finite)
    return _one_row(missing), _one_row(sums)


def _added(channels: np.ndarray, values: np.ndarray | None, length: int) -> csr_array:
    if not len(channels):
        return csr_array((1, length))
    return _one_row(np.bincount(channels, values, length))


def _one_row(values: np.ndarray) -> csr_array:
    used = np.flatnonzero(values).astype(np.int32)
    return csr_array((values[used], used, np.array([0, len(used)], np.int32)), (1, len(values)), np.float64)


class Leaders:
    """The best ranks among finished blocks. Later blocks need not store examples that cannot beat them."""

    def __init__(self) -> None:
        self._ranks: tuple[list[float], list[float]] = ([], [])

    def add(self, examples: Iterable[tuple[int, float]]) -> None:
        for kind, rank in examples:
            self._ranks[kind][:] = sorted([*self._ranks[kind], rank])[:EXAMPLES_PER_KIND]

    @property
    def cutoffs(self) -> tuple[float, ...]:
        return tuple(ranks[-1] if len(ranks) == EXAMPLES_PER_KIND else np.inf for ranks in self._ranks)
