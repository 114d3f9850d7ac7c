"""Small windows of the spectra, on a lattice that follows each peak, and what they say of its place and width."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import kernel
from daskdeconv.model.ions.pixels import Pixels
from daskdeconv.model.limits import channel_spacing
from daskdeconv.model.shapes import shape_values
from daskdeconv.settings import Shape

NODES_PER_WIDTH = 3


@kernel
def lattice_means(
    mz: np.ndarray, channels: np.ndarray, values: np.ndarray, centres: np.ndarray, widths: np.ndarray, out: np.ndarray
) -> None:
    """Write the mean of a spectrum around each node of each window. A channel reaches halfway to its neighbours."""
    one = np.uint64(1)
    last = np.uint64(len(mz) - 1)
    nodes = out.shape[1]
    for window in range(len(centres)):
        scale = NODES_PER_WIDTH / widths[window]
        begin = centres[window] - nodes / 2 / scale
        point = 0
        span = len(channels)
        while span > 1:
            point += span // 2 * (mz[np.uint64(channels[np.uint64(point + span // 2)])] <= begin)
            span -= span // 2
        node = 0
        total = 0.0
        for t in range(np.uint64(point), np.uint64(len(channels))):
            channel = np.uint64(channels[t])
            low = max(((mz[channel - one] + mz[channel]) / 2 - begin) * scale, 0.0) if channel else 0.0
            high = ((mz[channel] + mz[channel + one]) / 2 - begin) * scale if channel < last else np.inf
            while high >= node + 1 and node < nodes:
                out[window, node] = total + max(node + 1 - low, 0.0) * values[t]
                total = 0.0
                node += 1
                low = max(low, node)
            if node == nodes:
                break
            total += max(high - low, 0.0) * values[t]
        for rest in range(node, nodes):
            out[window, rest] = total
            total = 0.0


def windows_of(pixels: Pixels, centres: np.ndarray, widths: np.ndarray, reach: int) -> np.ndarray:
    """As (pixels, windows, nodes), for `centres` and `widths` that are (pixels, windows)."""
    windows = np.empty((*centres.shape, 2 * reach + 1))
    centres = np.array(centres, order="C")
    widths = np.array(np.broadcast_to(widths, centres.shape), order="C")
    for row, spectrum in enumerate(pixels.spectra):
        lattice_means(pixels.mz, spectrum.channels, spectrum.values, centres[row], widths[row], windows[row])
    return windows


def node_offsets(reach: int) -> np.ndarray:
    """In widths."""
    return np.arange(-reach, reach + 1) / NODES_PER_WIDTH


def channels_per_node(mz: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> np.ndarray:
    channel = np.searchsorted(mz, centres).clip(1, len(mz) - 2)
    spacing = channel_spacing(mz[(channel[:, np.newaxis] + (-1, 0, 1)).ravel()])[1::3] if len(channel) else 1
    return widths / spacing / NODES_PER_WIDTH


class Probe(NamedTuple):
    """Filters that read a peak from its window: the height, the height times the shift, and that times the swell."""

    taps: np.ndarray  # (3, nodes)
    floor_gain: np.ndarray  # (3,): the variance of each reading, if that of every node is 1
    shot_gain: np.ndarray  # the same, if that of each node is the shape there

    def read(self, windows: np.ndarray) -> np.ndarray:
        """As (3, ...)."""
        return np.einsum("kn,...n->k...", self.taps, windows)


@lru_cache(8)
def probe_for(shape: Shape, reach: int, baseline_terms: int) -> Probe:
    """It is blind to a polynomial with a number of `baseline_terms`."""
    offsets = node_offsets(reach)[:, np.newaxis] + np.linspace(-0.2, 0.2, 9)
    peak = shape_values(shape, offsets).mean(axis=1)
    slopes = (shape_values(shape, offsets - 0.02) - shape_values(shape, offsets + 0.02)) / 0.04
    curves = [peak, slopes.mean(axis=1), (offsets * slopes).mean(axis=1) - peak]
    curves += [node_offsets(reach) ** power for power in range(baseline_terms)]
    roots = (1 + 2 * peak) ** -0.5  # of weights between those for even noise and those for counts
    taps = (np.linalg.pinv((curves * roots).T) * roots)[:3]
    return Probe(taps, (taps**2).sum(axis=1), taps**2 @ peak)
