"""The amounts of given ions in each pixel, fitted jointly with its baseline and with the noise's weights.

The model is moved to the spectrum, which stays as it was measured. Under a baseline the channels are averaged into
cells, narrow on the ions and wide between them.
"""

import numpy as np

from daskdeconv.model.ions.among_zeros import fit_among_zeros
from daskdeconv.model.ions.design import (
    Placed,
    cell_edges,
    cell_means,
    channel_ranges,
    form_of,
    ion_columns,
    noise_weights,
)
from daskdeconv.model.ions.drift import Drift
from daskdeconv.model.ions.ion_list import Ions
from daskdeconv.model.ions.pixels import Pixels, Spectrum
from daskdeconv.model.limits import channel_spacing
from daskdeconv.model.operators.active_set import CONVERGED, stage_two
from daskdeconv.model.operators.baseline import Walk, make_filter, smooth
from daskdeconv.model.operators.columns import without_peaks
from daskdeconv.model.operators.gram import make_gram
from daskdeconv.model.operators.reductions import largest
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.point_lists import union_of_ranges
from daskdeconv.settings import Shape

_CORE = 1.5  # in widths: how far from an apex the cells are narrow
_MIN_PIN_CHANNELS = 7
_ON_CHANNELS = np.empty(0)


class AmountFit:
    """The fit of one list of ions in some pixels. An amount is the height that the ion would have at its own width."""

    def __init__(self, pixels: Pixels, drift: Drift, ions: Ions) -> None:
        mz = pixels.mz
        settings = pixels.settings
        self.pixels = pixels
        self.drift = drift
        self.ions = Ions(*(np.array(column, float) for column in ions))  # as the kernels are compiled
        self.form = form_of(settings.shape or Shape())
        self.shot = float(settings.shot_noise or 0)
        self.outer = np.searchsorted(mz, ions.mz + np.outer([-self.form.left, self.form.right], ions.fwhm))
        # The error of the shape is smooth, so it does not average out over the channels of a peak.
        channels_wide = (self.outer[1] - self.outer[0]) / (self.form.left + self.form.right)
        self.error = (settings.shape_error or 0) ** 2 * channels_wide
        if not settings.zero_baseline:
            self.core = np.searchsorted(mz, ions.mz + np.outer([-_CORE, _CORE], ions.fwhm))
            self.widths = fwhm_at(settings, mz) / channel_spacing(mz)
            self.edges = np.empty(len(mz) + 1, np.int64)
            usual = np.median(self.widths[:: len(mz) // 1000 + 1])
            self.wander = (usual / self.widths) ** (2 * settings.order) / settings.mu

    def amounts(self) -> np.ndarray:
        """As (pixels, ions). It is NaN where an ion has drifted off the axis, or the fit does not converge."""
        amounts = np.zeros((len(self.pixels), len(self.ions.mz)), np.float32)
        for row in range(len(amounts) * bool(amounts.size)):
            amounts[row] = self.solve(row)[0]
        return amounts

    def apexes(self, row: int) -> np.ndarray:
        shifts = self.drift.shifts
        return self.ions.mz + np.interp(self.ions.mz, shifts.knots, shifts.offsets[row])

    def solve(self, row: int, *, with_residual: bool = False) -> tuple[np.ndarray, Spectrum | None]:
        """The amounts in one pixel, and if wanted what the model leaves of its spectrum under the ions."""
        pixels = self.pixels
        apex = self.apexes(row)
        fwhm = self.ions.fwhm * self.drift.swell[row]
        here = self.ions._replace(mz=apex, fwhm=fwhm)
        solver = self._without_baseline if pixels.settings.zero_baseline else self._with_baseline
        heights, residual = solver(pixels.spectra[row], here, pixels.noise[row], with_residual)
        if apex[0] < pixels.mz[0] or apex[-1] > pixels.mz[-1]:
            heights[(apex + fwhm / 2 < pixels.mz[0]) | (apex - fwhm / 2 > pixels.mz[-1])] = np.nan
        return heights * self.drift.swell[row], residual

    def _without_baseline(
        self, spectrum: Spectrum, ions: Ions, noise: np.ndarray, with_residual: bool
    ) -> tuple[np.ndarray, Spectrum | None]:
        mz = self.pixels.mz
        heights, ranges, residual = fit_among_zeros(
            self.form, mz, spectrum.channels, spectrum.values, ions, self.outer, self.error, noise[0], self.shot
        )
        if not with_residual:
            return heights, None
        channels = union_of_ranges(ranges[0], ranges[1], len(mz)).astype(np.int32)
        return heights, Spectrum(channels, residual.astype(np.float32))

    def _ends(self, values: np.ndarray) -> np.ndarray:
        """Where a pinned baseline is held. A free one starts from there, which costs it no precision."""
        boundary = self.pixels.settings.boundary
        if not isinstance(boundary, str):
            return np.array(boundary)
        if boundary == "free":
            return np.full(2, values[0], float)
        first, last = np.maximum(_MIN_PIN_CHANNELS, 1.02 * self.widths[[0, -1]]).astype(int)
        return np.array([np.median(values[:first]), np.median(values[-last:])], float)

    def _walk(self, first: np.ndarray, places: np.ndarray) -> Walk:
        settings = self.pixels.settings
        steps = np.ones(len(places))
        steps[:-1] = places[1:] - places[:-1]
        spans = steps.copy()
        if settings.order == 2:
            spans[:-1] = (steps[:-1] + steps[1:]) / 2
        return Walk(steps, spans * self.wander[first], settings.order, settings.boundary != "free")

    def _with_baseline(
        self, spectrum: Spectrum, ions: Ions, noise: np.ndarray, with_residual: bool
    ) -> tuple[np.ndarray, Spectrum | None]:
        channels, values, measured = spectrum
        mz = self.pixels.mz
        apex, fwhm, tail, _ = ions
        start, stop = channel_ranges(mz, apex, fwhm, (self.form.left, self.form.right), self.outer)
        placed = Placed(apex, fwhm, tail, start, stop, np.interp(apex, self.pixels.noise_knots, noise))
        core = channel_ranges(mz, apex, fwhm, (_CORE, _CORE), self.core)
        edges = self.edges[: cell_edges(self.widths, core[0], core[1], self.edges) + 1]
        if measured is not None:  # so that a cell is either all measured or all gap
            edges = np.union1d(edges, np.flatnonzero(np.diff(measured)) + 1)
        cells = cell_means(mz, values, edges)
        on_cells = placed._replace(
            start=edges.searchsorted(placed.start, "right") - 1, stop=edges.searchsorted(placed.stop)
        )
        columns = ion_columns(self.form, cells.mz, cells.spread, on_cells)
        weights = noise_weights(columns, cells.mean, placed.floor, self.error, self.shot, True)
        weights *= cells.size if measured is None else cells.size * measured[edges[:-1]]

        low, high = self._ends(values)
        line = low + cells.place * ((high - low) / (len(values) - 1))
        y = cells.mean - line
        scale = max(largest(y, True), 1e-300)
        y /= scale
        walk = self._walk(edges[:-1], cells.place)
        filter = make_filter(walk, weights)
        heights, _, violation = stage_two(filter, y, columns, make_gram(filter, columns))
        if violation > CONVERGED:
            heights[:] = np.nan
        if not with_residual:
            return scale * heights, None
        baseline = line + scale * smooth(walk, weights, without_peaks(y, columns, heights))
        on_channels = ion_columns(self.form, mz, _ON_CHANNELS, placed)
        residual = without_peaks(values - np.interp(channels, cells.place, baseline), on_channels, scale * heights)
        if measured is not None:
            residual *= measured
        return scale * heights, Spectrum(channels, residual.astype(np.float32))
