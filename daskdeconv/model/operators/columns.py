"""The columns of the matrix L: the peak shape, laid out in m/z around any apex."""

from typing import NamedTuple

import numpy as np

from daskdeconv.model.compiled import inlined, kernel
from daskdeconv.model.operators.reductions import dot
from daskdeconv.model.shapes import NODES_PER_FWHM, ShapeTable, reach, shape_table
from daskdeconv.settings import Shape

TILE = 64
TABLE_BYTES = 128 * 2**20


class PeakGrid(NamedTuple):
    """An axis with its peaks. One whose apex lies from channel j up to j + 1 is zero outside start[j]:stop[j]."""

    mz: np.ndarray
    fwhm: np.ndarray
    start: np.ndarray  # never falls, nor does stop
    stop: np.ndarray
    shape: ShapeTable


class Columns(NamedTuple):
    """Some columns, in rising order of their apex. Column j is values[offset[j]:offset[j + 1]], from start[j] on."""

    start: np.ndarray
    offset: np.ndarray
    values: np.ndarray


class Tiles(NamedTuple):
    """L' by diagonals, for TILE channels at a time. Tiles beyond the table's budget are made when needed."""

    first: np.ndarray  # per tile: the offset in channels of its first diagonal
    row: np.ndarray  # (tiles + 1,): where its diagonals start in the table
    table: np.ndarray  # (diagonals, TILE)


def make_grid(mz: np.ndarray, fwhm: np.ndarray, shape: Shape) -> PeakGrid:
    left, right = (side + 1 / NODES_PER_FWHM for side in reach(shape))
    following = np.r_[mz[1:], mz[-1]]
    widest = np.maximum(fwhm, np.r_[fwhm[1:], fwhm[-1]])
    start = np.minimum.accumulate(np.searchsorted(mz, mz - left * widest)[::-1])[::-1].copy()
    stop = np.maximum.accumulate(np.searchsorted(mz, following + right * widest, "right"))
    return PeakGrid(mz, fwhm, start, stop, shape_table(shape))


def make_tiles(grid: PeakGrid, budget: int = TABLE_BYTES) -> Tiles:
    channels = np.arange(len(grid.mz))
    edges = np.arange(0, len(grid.mz), TILE)
    first = np.minimum.reduceat(grid.start - channels, edges)
    row = np.r_[0, np.cumsum(np.maximum.reduceat(grid.stop - channels, edges) - first)]
    kept = int(np.searchsorted(row * TILE * 8, budget, "right")) - 1
    tiles = Tiles(first, row, np.empty((row[kept], TILE)))
    _fill_table(grid, tiles, kept)
    return tiles


@inlined
def _look_up(pieces: np.ndarray, at: float) -> float:
    """The shape at a position that counts in pieces."""
    at = min(max(at, 0.0), len(pieces) - 1.0)
    piece = np.uint64(np.int64(at))
    x = at - np.floor(at)
    c0 = pieces[piece, 0]
    c1 = pieces[piece, 1]
    c2 = pieces[piece, 2]
    c3 = pieces[piece, 3]
    return c0 + x * (c1 + x * (c2 + x * c3))


@kernel
def _fill_tile(grid: PeakGrid, tile: int, first: int, diagonals: np.ndarray) -> None:
    mz = grid.mz
    pieces = grid.shape.pieces
    n = len(grid.mz)
    diagonals.fill(0.0)
    for j in range(tile * TILE, min((tile + 1) * TILE, n)):
        scale = NODES_PER_FWHM / grid.fwhm[j]
        for i in range(grid.start[j], grid.stop[j]):
            diagonals[i - j - first, j % TILE] = _look_up(pieces, (mz[i] - mz[j]) * scale + grid.shape.apex)


@kernel
def _fill_table(grid: PeakGrid, tiles: Tiles, count: int) -> None:
    for tile in range(count):
        _fill_tile(grid, tile, tiles.first[tile], tiles.table[tiles.row[tile] : tiles.row[tile + 1]])


@kernel
def correlate_within(grid: PeakGrid, tiles: Tiles, signal: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`L' signal` for the peaks in the `wanted` tiles, and zero for the others."""
    n = len(signal)
    count = len(tiles.first)
    margin = TILE
    for tile in range(count):
        margin = max(margin, TILE + tiles.row[tile + 1] - tiles.row[tile])
    padded = np.zeros(n + 2 * margin)
    result = np.zeros(count * TILE)
    inside = padded[margin:]
    for i in range(n):
        inside[i] = signal[i]
    spare = np.empty((margin, TILE))
    for tile in range(count):
        if not wanted[tile]:
            continue
        begin = tiles.row[tile]
        end = tiles.row[tile + 1]
        if end <= len(tiles.table):
            diagonals = tiles.table[begin:end]
        else:
            diagonals = spare[: end - begin]
            _fill_tile(grid, tile, tiles.first[tile], diagonals)
        out = result[tile * TILE :]
        window = padded[margin + tile * TILE + tiles.first[tile] :]
        for d in range(end - begin):
            for j in range(TILE):
                out[j] += diagonals[d, j] * window[d + j]
    return result[:n]


@kernel
def correlate(grid: PeakGrid, tiles: Tiles, signal: np.ndarray) -> np.ndarray:
    """`L' signal`, for the peaks at all channels."""
    return correlate_within(grid, tiles, signal, np.ones(len(tiles.first), np.bool_))


@kernel
def channels_below(mz: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    """The last channel that is not above each apex, or else the first."""
    channels = np.zeros(len(apexes), np.int64)
    span = len(mz)
    while span > 1:  # all searches advance together, so that their memory reads overlap
        half = span // 2
        for j in range(len(apexes)):
            channels[j] += half * (mz[channels[j] + half] <= apexes[j])
        span -= half
    return channels


@inlined
def _width_at(mz: np.ndarray, fwhm: np.ndarray, channel: int, apex: float) -> float:
    if channel + 1 == len(mz):
        return fwhm[channel]
    return fwhm[channel] + (fwhm[channel + 1] - fwhm[channel]) * (apex - mz[channel]) / (mz[channel + 1] - mz[channel])


@kernel
def make_columns(grid: PeakGrid, channels: np.ndarray, apexes: np.ndarray) -> Columns:
    """The column of each peak, given the channel below its apex."""
    start = np.empty(len(apexes), np.int64)
    offset = np.zeros(len(apexes) + 1, np.int64)
    for j, channel in enumerate(channels):
        start[j] = grid.start[channel]
        offset[j + 1] = offset[j] + grid.stop[channel] - start[j]
    values = np.empty(offset[-1])
    for j, apex in enumerate(apexes):
        scale = NODES_PER_FWHM / _width_at(grid.mz, grid.fwhm, channels[j], apex)
        mz = grid.mz[start[j] :]
        column = values[offset[j] : offset[j + 1]]
        for t in range(len(column)):
            column[t] = _look_up(grid.shape.pieces, (mz[t] - apex) * scale + grid.shape.apex)
    return Columns(start, offset, values)


@kernel
def project(columns: Columns, signal: np.ndarray) -> np.ndarray:
    """The product of each column with `signal`."""
    start, offset, values = columns
    products = np.empty(len(start))
    for j in range(len(start)):
        products[j] = dot(values[offset[j] : offset[j + 1]], signal[start[j] :])
    return products


@kernel
def without_peaks(y: np.ndarray, columns: Columns, heights: np.ndarray) -> np.ndarray:
    """`y - L heights`."""
    start, offset, values = columns
    rest = y.copy()
    for j, height in enumerate(heights):
        if height != 0:
            first = np.uint64(start[j])
            own = np.uint64(offset[j])
            for t in range(np.uint64(offset[j + 1]) - own):
                rest[first + t] -= height * values[own + t]
    return rest
