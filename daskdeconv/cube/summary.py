"""The summary of a fit: the mean spectrum, and a few pixels as examples."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array, vstack

from daskdeconv.cube.mapping import SPECTRA, PixelMap
from daskdeconv.cube.outputs import is_fitted
from daskdeconv.model.result import Status
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.point_lists import PointLists, Rows
from daskdeconv.numerics.sampling import GOLDEN_RATIO
from daskdeconv.numerics.sums import Sums, sparse_row

EXAMPLES_PER_KIND = 4
TYPICAL, WORST = 0, 1
_CURVES = {"spectrum": SPECTRA, "baseline": "baseline"}  # by their names in the summary

Curves = dict[str, csr_array]  # of one pixel


def is_summarised(pixel_map: PixelMap) -> bool:
    return "status" in pixel_map.outputs


def summary_sums(fits: Mapping[str, Any], pixels: np.ndarray, all_pixels: int) -> Sums:
    """What the summary needs of a block, whose `pixels` are flat indices."""
    fitted = is_fitted(fits["status"])
    sums: dict[str, Any] = {"fitted": fitted.sum(), "merits": _best_merits(fits, pixels, all_pixels)}
    for name, key in _CURVES.items():
        sums[f"{name}_missing"], sums[f"{name}_sum"] = _sum_rows(fits[key], fitted)
    return sums


def _best_merits(fits: Mapping[str, Any], pixels: np.ndarray, all_pixels: int) -> csr_array:
    """For each kind of example, a number above 0 at each of a block's best pixels."""
    solved = fits["status"] == Status.SOLVED
    stuck = fits["status"] == Status.NOT_CONVERGED
    scattered = 1 - (pixels + 1) * GOLDEN_RATIO % 1  # its highest values are spread evenly over the image
    misfit = np.arctan2(fits["residual_rms"], fits["noise"], dtype=float)  # rises with their ratio, and is bounded
    merits = np.stack([np.where(solved, scattered, 0), np.where(solved | stuck, 1 + misfit + np.pi * stuck, 0)])
    best = np.argsort(-merits, axis=1, kind="stable")[:, :EXAMPLES_PER_KIND]
    kinds = np.repeat([TYPICAL, WORST], best.shape[1])
    return csr_array((np.nan_to_num(merits[kinds, best.ravel()]), (kinds, pixels[best.ravel()])), (2, all_pixels))


def curves_of(fits: Mapping[str, Any]) -> Curves:
    return {name: _as_matrix(fits[key]).astype(np.float32) for name, key in _CURVES.items()}


def with_examples(sums: Sums, fit_again: Callable[[list[int]], list[Curves]]) -> Sums:
    """Add the curves of the best pixels to the sums over all. Fitting them again is cheaper than keeping all rivals."""
    merits = sums["merits"].toarray()
    best = np.argsort(-merits, axis=1, kind="stable")[:, :EXAMPLES_PER_KIND]
    kind, rank = np.nonzero(np.take_along_axis(merits, best, axis=1))
    pixels, row = np.unique(best[kind, rank], return_inverse=True)
    curves = fit_again(pixels.tolist())
    examples = {"example_kind": kind.astype(np.uint8), "example_pixel": pixels[row]}
    for name in _CURVES:
        no_rows = sums[f"{name}_sum"][:0].astype(np.float32)
        examples[f"example_{name}"] = vstack([no_rows, *(curves[at][name] for at in row)], "csr")
    return {name: value for name, value in sums.items() if name != "merits"} | examples


def summary_of(sums: Sums, mz: np.ndarray) -> xr.Dataset:
    kinds = {"flag_values": [TYPICAL, WORST], "flag_meanings": "typical worst"}
    variables = {
        "mean_spectrum": ("mz", _mean(sums, "spectrum"), {"long_name": "mean of the spectra as fitted"}),
        "mean_baseline": ("mz", _mean(sums, "baseline"), {"long_name": "mean of the baselines"}),
        "spectrum": (("example", "mz"), sums["example_spectrum"].toarray(), {"long_name": "spectrum as fitted"}),
        "baseline": (("example", "mz"), sums["example_baseline"].toarray(), {"long_name": "baseline"}),
        "kind": ("example", sums["example_kind"], kinds),
        "pixel": ("example", sums["example_pixel"], {"long_name": "flat C-order index into the leading dimensions"}),
    }
    return xr.Dataset(variables, {"mz": mz})


def _mean(sums: Sums, name: str) -> np.ndarray:
    counts = sums["fitted"] - sums[f"{name}_missing"].toarray()[0]
    with np.errstate(invalid="ignore"):
        return (sums[f"{name}_sum"].toarray()[0] / counts).astype(np.float32)


def _as_matrix(cube: Rows | Entries) -> csr_array:
    if isinstance(cube, Entries):
        return csr_array((cube.values, (cube.row, cube.column)), (len(cube.background), cube.length))
    if isinstance(cube, PointLists):
        return csr_array((cube.value, cube.position, cube.starts), (len(cube), cube.channels))
    return csr_array(cube.astype(np.float32))


def _sum_rows(cube: Rows | Entries, chosen: np.ndarray) -> tuple[csr_array, csr_array]:
    """For each channel, the number of chosen rows without a finite value, and the sum of the others."""
    if not isinstance(cube, np.ndarray):
        points = _as_matrix(cube)
        if np.diff(points.indptr)[~chosen].any():
            points = points[np.flatnonzero(chosen)]
        finite = np.isfinite(points.data)
        missing = _added(points.indices[~finite], None, points.shape[1])
        return missing, _added(points.indices, np.where(finite, points.data, 0), points.shape[1])
    rows = cube if chosen.all() else cube[chosen]
    sums = rows.sum(axis=0, dtype=np.float64)
    missing = np.zeros(len(sums))
    if (gaps := ~np.isfinite(sums)).any():
        finite = np.isfinite(values := rows[:, gaps])
        missing[gaps] = (~finite).sum(axis=0)
        sums[gaps] = values.sum(axis=0, dtype=np.float64, where=finite)
    return sparse_row(missing), sparse_row(sums)


def _added(channels: np.ndarray, values: np.ndarray | None, length: int) -> csr_array:
    if not len(channels):
        return csr_array((1, length))
    return sparse_row(np.bincount(channels, values, length))
