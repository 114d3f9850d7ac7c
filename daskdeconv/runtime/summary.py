"""The summary of a fit, gathered block by block. It depends neither on the order of blocks nor on the workers."""

import io
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from daskdeconv.cube.mapping import SPECTRA
from daskdeconv.model.result import Status
from daskdeconv.numerics.sampling import GOLDEN_RATIO

NEEDED_OUTPUTS = {"status", "noise", "residual_rms"}
EXAMPLES_PER_KIND = 4
TYPICAL, WORST = 0, 1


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
    """The sums over some pixels, and the best examples among them."""

    counts: np.ndarray  # (2, channels): of the spectra and of the baselines
    sums: np.ndarray
    kind: np.ndarray
    rank: np.ndarray
    pixel: np.ndarray
    curves: np.ndarray  # (examples, 2, channels)

    @classmethod
    def of_block(cls, pixels: np.ndarray, fits: Mapping[str, np.ndarray], cutoffs: tuple[float, ...]) -> Self:
        """The tally of a block, without the examples that finished blocks have already outranked."""
        fitted = np.isin(fits["status"], (Status.SOLVED, Status.NOT_CONVERGED))
        cubes = fits[SPECTRA], fits["baseline"]
        counts, sums = zip(*(_sum_rows(cube if fitted.all() else cube[fitted]) for cube in cubes), strict=True)
        ranks = _ranks(pixels, fits)
        kind, row = np.nonzero(ranks <= np.array(cutoffs)[:, np.newaxis])
        best = _best(kind, ranks[kind, row], pixels[row])
        kind, row = kind[best], row[best]
        curves = np.stack([cube[row] for cube in cubes], axis=1, dtype=np.float32)
        return cls(np.stack(counts), np.stack(sums), kind, ranks[kind, row], pixels[row], curves)

    def merged(self, other: Self) -> Self:
        kind, rank, pixel, curves = map(np.concatenate, zip(self[2:], other[2:], strict=True))
        best = _best(kind, rank, pixel)
        totals = np.add(self.counts, other.counts, dtype=np.int64), self.sums + other.sums
        return type(self)(*totals, kind[best], rank[best], pixel[best], curves[best])

    def encode(self) -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, **self._asdict())
        return buffer.getvalue()

    @classmethod
    def decode(cls, content: bytes) -> Self:
        with np.load(io.BytesIO(content)) as arrays:
            return cls(**arrays)

    def as_dataset(self, mz: np.ndarray) -> xr.Dataset:
        means = np.divide(self.sums, self.counts, out=np.full_like(self.sums, np.nan), where=self.counts > 0)
        kinds = {"flag_values": [TYPICAL, WORST], "flag_meanings": "typical worst"}
        variables = {
            "mean_spectrum": ("mz", means[0].astype(np.float32), {"long_name": "mean of the spectra as fitted"}),
            "mean_baseline": ("mz", means[1].astype(np.float32), {"long_name": "mean of the baselines"}),
            "spectrum": (("example", "mz"), self.curves[:, 0], {"long_name": "spectrum as fitted"}),
            "baseline": (("example", "mz"), self.curves[:, 1], {"long_name": "baseline"}),
            "kind": ("example", self.kind.astype(np.uint8), kinds),
            "pixel": ("example", self.pixel, {"long_name": "flat C-order index into the leading dimensions"}),
        }
        return xr.Dataset(variables, {"mz": mz})


def _sum_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each channel, the number of finite values and their sum."""
    sums = rows.sum(axis=0, dtype=np.float64)
    counts = np.full(len(sums), len(rows), np.int32)
    if (gaps := ~np.isfinite(sums)).any():
        finite = np.isfinite(values := rows[:, gaps])
        counts[gaps], sums[gaps] = finite.sum(axis=0), values.sum(axis=0, dtype=np.float64, where=finite)
    return counts, sums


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
