"""The peaks of raw counts, with the shifts and factors that the steps before the fit have found."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskdeconv.cube.block import Block, scaled
from daskdeconv.cube.chain import Chain
from daskdeconv.cube.mapping import SPECTRA, PixelMap
from daskdeconv.cube.outputs import PEAK_CUBES, TABLE, table_entries
from daskdeconv.model.centroids.tolerance import nearest
from daskdeconv.numerics.entries import Entries
from daskdeconv.numerics.point_lists import Rows

_AMOUNTS: tuple[str, ...] = ("peaks", "peak_area_error", "table_height", "table_area", "table_area_error")
_AMOUNTS += ("baseline", "noise", "residual_rms", SPECTRA)


def with_corrected_peaks(chain: Chain, fit: PixelMap) -> PixelMap:
    """A map of peaks after the steps, which also says what those have found."""
    fit = replace(chain.before(fit), findings=partial(chain.findings, of_fit=fit.findings))
    if "status" not in fit.outputs:
        return fit
    mz = np.asarray(fit.axes["mz"]) if chain.is_centroided else chain.mz
    return replace(fit, function=partial(_corrected, chain, fit, mz), axes={**fit.axes, "mz": mz})


def _corrected(chain: Chain, fit: PixelMap, mz: np.ndarray, block: Block) -> Mapping[str, Any]:
    results = {SPECTRA: block.spectra, **fit.function(block)}
    if block.factors is not None:
        results |= {name: _scaled(results[name], block.factors) for name in _AMOUNTS if name in results}
    if block.shifts is not None:
        results |= _moved_peaks(results, block, mz, chain)
        results |= _moved_curves(results, block, mz, chain)
    return results


def _scaled(values: Rows | Entries, factors: np.ndarray) -> Rows | Entries:
    if isinstance(values, Entries):
        return replace(values, values=values.values * factors[values.row])
    return scaled(values, factors)


def _moved_peaks(results: Mapping[str, Any], block: Block, mz: np.ndarray, chain: Chain) -> dict[str, Any]:
    """The table, and any cubes. All their entries are the same peaks, by pixel and then by m/z."""
    assert block.shifts is not None
    table = results["table_mz"]
    apexes = table.values - block.shifts.at(table.row, table.values)
    low, high = chain.limits
    kept = (apexes >= low) & (apexes <= high)
    pixel = table.row[kept]
    apexes = apexes[kept]
    channel = nearest(mz, apexes)

    moved: dict[str, Any] = {"n_peaks": np.bincount(pixel, minlength=len(block.spectra)).astype(np.int32)}
    if not chain.is_centroided:
        channel = _apart(pixel, channel, len(mz))
        offsets = (apexes - mz[channel]).astype(np.float32)
        apexes = mz[channel] + offsets
        for name in PEAK_CUBES:
            values = offsets if name == "peak_offset" else results[name].values[kept]
            moved[name] = Entries(pixel, channel, values, results[name].background, len(mz))
    known = [name for name in TABLE if len(results[name].values) == len(kept)]
    columns = {name.removeprefix("table_"): results[name].values[kept] for name in known}
    columns |= {"mz": apexes, "channel_mz": mz[channel]}
    return moved | table_entries(pixel, columns, len(block.spectra), table.length)


def _apart(pixel: np.ndarray, channel: np.ndarray, channels: int) -> np.ndarray:
    """A cube has room for one peak in a channel, so those that have come to share one take the next."""
    peak = np.arange(len(pixel))
    own = pixel.astype(np.int64) * (channels + len(pixel)) - peak  # keeps the running maximum within a pixel
    later = np.searchsorted(pixel, pixel, "right") - 1 - peak
    return np.minimum(np.maximum.accumulate(channel + own) - own, channels - 1 - later)


def _moved_curves(results: Mapping[str, Any], block: Block, mz: np.ndarray, chain: Chain) -> dict[str, Any]:
    """The baseline, and the spectra that the summary shows."""
    if chain.is_centroided:
        channels = np.searchsorted(mz, results["table_channel_mz"].values)
        return {SPECTRA: replace(results[SPECTRA], position=channels)}
    curves = {SPECTRA: chain.moved(results[SPECTRA], block.shifts)}
    if isinstance(results["baseline"], Entries):
        return curves | {"baseline": replace(results["baseline"], length=len(mz))}
    return curves | {"baseline": chain.moved(results["baseline"], block.shifts)}
