"""The bounded part of a result that a report shows."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr

from daskdeconv.model.result import Status
from daskdeconv.model.shapes import fwhm_at
from daskdeconv.numerics.sampling import sample_rows
from daskdeconv.report.fits import Fit, describe_fit
from daskdeconv.results.gathering import Result, is_fitted
from daskdeconv.results.pixels import image_dims, pixel_at, pixel_name
from daskdeconv.results.wording import counted
from daskdeconv.runtime.summary import TYPICAL, WORST

_MAP_SIDE = 600  # larger images are shown at every n-th pixel
_LIST_ROWS = 400
_ION_COUNT = 12
_LABELLED_PEAKS = 300
_EXAMPLES_PER_KIND = 3
_SAMPLED_PIXELS = 24
_ION_IMAGE_BYTES = 2 * 2**30  # the most that is decoded for the ion images
_DIAGNOSTICS = ["status", "n_peaks", "noise", "residual_rms"]

View = dict[Hashable, slice | int]


class Ion(NamedTuple):
    mz: float
    heights: np.ndarray  # over the view, NaN where nothing was fitted or read


class Overview(NamedTuple):
    diagnostics: xr.Dataset  # of every pixel, loaded
    view: View  # the pixels in the maps, or in the list
    mean: Fit | None
    ions: list[Ion]
    ions_are_cropped: bool
    examples: dict[str, list[Fit]]  # by kind


def read_overview(result: Result) -> Overview:
    diagnostics = result.fits[_DIAGNOSTICS].transpose(*image_dims(result.fits["peaks"])).compute()
    status = diagnostics["status"]
    view = _choose_view(status)
    if not is_fitted(status.values).any():
        return Overview(diagnostics, view, None, [], False, {})
    if result.summary is not None:
        summary = result.summary.compute()
        mean, examples = _stored_mean(result, summary), _stored_examples(result, summary)
    else:
        mean, examples = _sampled_mean(result, status), _examples_without_data(result, diagnostics)
    ions, cropped = _strongest_ions(result, mean, status, view)
    return Overview(diagnostics, view, mean, ions, cropped, examples)


def _choose_view(status: xr.DataArray) -> View:
    """The start of a list, or the fullest plane of an image."""
    if status.ndim < 2:
        return {dim: slice(0, min(size, _LIST_ROWS), 1) for dim, size in status.sizes.items()}
    fullest = is_fitted(status.values).sum(axis=(-2, -1)).argmax()
    plane = pixel_at({dim: status.sizes[dim] for dim in status.dims[:-2]}, int(fullest))
    step = -(-max(status.shape[-2:]) // _MAP_SIDE)
    return {**plane, **{dim: slice(0, status.sizes[dim], step) for dim in status.dims[-2:]}}


def _mean_fit(result: Result, remark: str, spectrum: np.ndarray, baseline: np.ndarray | None) -> Fit:
    """A mean spectrum with its tallest peaks marked: the features if there are any, or else its own maxima."""
    mz = result.fits["mz"].values
    signal = np.nan_to_num(spectrum if baseline is None else spectrum - baseline)
    if result.ions is not None and result.ions.size:
        positions = np.sort(result.ions["mz"].values)
    else:
        positions = _tallest_maxima(mz, signal, fwhm_at(result.settings, mz))
    curves = {"mean": spectrum} if baseline is None else {"mean": spectrum, "baseline": baseline}
    return Fit("Mean spectrum", remark, curves, positions, np.interp(positions, mz, signal))


def _tallest_maxima(mz: np.ndarray, signal: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Where `signal` is highest within most of a peak width, and clear of its own scatter."""
    scatter = 1.48 * np.median(np.abs(signal - np.median(signal)))
    inner = signal[1:-1]
    maxima = 1 + np.flatnonzero((inner > signal[:-2]) & (inner >= signal[2:]) & (inner > 4 * scatter))
    starts, stops = np.searchsorted(mz, mz[maxima] + np.outer((-0.7, 0.7), fwhm[maxima]))
    tops = maxima[[signal[at] >= signal[a:b].max() for at, a, b in zip(maxima, starts, stops, strict=True)]]
    return np.sort(mz[tops[np.argsort(-signal[tops])[:_LABELLED_PEAKS]]])


def _stored_mean(result: Result, summary: xr.Dataset) -> Fit:
    return _mean_fit(
        result, "The mean of all fitted spectra", summary["mean_spectrum"].values, summary["mean_baseline"].values
    )


def _stored_examples(result: Result, summary: xr.Dataset) -> dict[str, list[Fit]]:
    """In a small result, a pixel may be stored as both kinds. It is shown once."""
    kinds, flat = summary["kind"].values, summary["pixel"].values
    worst = np.flatnonzero(kinds == WORST)[: min(_EXAMPLES_PER_KIND, len(set(flat)) // 2)]
    others = np.flatnonzero((kinds == TYPICAL) & ~np.isin(flat, flat[worst]))
    chosen = {"typical": others[:_EXAMPLES_PER_KIND], "worst": worst if len(others) else np.flatnonzero(kinds == WORST)}
    return {
        kind: [_example(result, int(flat[at]), summary.isel(example=at)) for at in examples]
        for kind, examples in chosen.items()
    }


def _example(result: Result, flat_index: int, stored: xr.Dataset | None = None) -> Fit:
    peaks = result.fits["peaks"]
    pixel = pixel_at({dim: peaks.sizes[dim] for dim in peaks.dims[:-1]}, flat_index)
    fitted = result.fits[pixel].drop_vars(["peak_snr", "kkt_residual"], errors="ignore")
    if stored is not None:
        fitted = fitted.assign(baseline=("mz", stored["baseline"].values))
    data = None if stored is None else stored["spectrum"].values
    return describe_fit(pixel_name(peaks, pixel), fitted.compute(), result.settings, data)


def _sampled_mean(result: Result, status: xr.DataArray) -> Fit:
    """Without a summary there are no data, but the fitted curves of some pixels tell much the same."""
    in_order = status.transpose(*result.fits["peaks"].dims[:-1]).values
    fitted = np.flatnonzero(is_fitted(in_order))
    fits = [_example(result, flat) for flat in fitted[sample_rows(len(fitted), _SAMPLED_PIXELS)]]
    means = {name: np.mean([fit.curves[name] for fit in fits], axis=0) for name in fits[0].curves}
    return _mean_fit(result, f"The mean of {counted(len(fits), 'fitted curve')}", means["fit"], means.get("baseline"))


def _examples_without_data(result: Result, diagnostics: xr.Dataset) -> dict[str, list[Fit]]:
    flat = diagnostics.transpose(*result.fits["peaks"].dims[:-1])
    status, residual, noise = (flat[name].values.ravel() for name in ("status", "residual_rms", "noise"))
    fitted = np.flatnonzero(is_fitted(status))
    misfit = residual[fitted] / np.maximum(noise[fitted], np.finfo(np.float32).eps * residual[fitted] + 1e-30)
    ranked = fitted[np.lexsort((misfit, status[fitted] == Status.NOT_CONVERGED))]
    worst = ranked[::-1][: min(_EXAMPLES_PER_KIND, len(ranked) // 2)]
    typical = ranked[sample_rows(len(ranked) - len(worst), _EXAMPLES_PER_KIND)]
    return {"typical": [_example(result, at) for at in typical], "worst": [_example(result, at) for at in worst]}


def _strongest_ions(result: Result, mean: Fit, status: xr.DataArray, view: View) -> tuple[list[Ion], bool]:
    """Stored ion images, or else the sum of the peaks within half a width of each of the mean's tallest."""
    positions = np.sort(mean.peak_mz[np.argsort(-mean.peak_height)[:_ION_COUNT]])
    if not len(positions):
        return [], False
    if result.ions is not None and result.ions.size:
        source = result.ions
        windows = [slice(at, at + 1) for at in (np.flatnonzero(source["mz"].values == mz)[0] for mz in positions)]
    else:
        source, reach = result.fits["peaks"], fwhm_at(result.settings, positions) / 2
        ends = np.searchsorted(source["mz"].values, [positions - reach, positions + reach])
        windows = [slice(start, stop) for start, stop in ends.T.tolist()]
    part = _affordable_part(source, view, windows)
    ions = []
    for position, values in zip(positions, _sum_windows(source, part, windows), strict=True):
        image = xr.full_like(status, np.nan, np.float32).variable
        image[part] = values.variable
        ions.append(Ion(position, np.where(is_fitted(status[view].values), image[view].values, np.nan)))
    return [ion for ion in ions if (ion.heights > 0).any()], part != view


def _sum_windows(source: xr.DataArray, part: View, windows: list[slice]) -> Sequence[xr.DataArray]:
    last = source.dims[-1]
    sums = [source[{**part, last: window}].sum([last], skipna=False) for window in windows]
    # dask reads only the chunks under a slice if it is the only one. Several make it read whole shards.
    return [one.compute() for one in sums] if "preferred_chunks" in source.encoding else dask.compute(*sums)


def _affordable_part(source: xr.DataArray, view: View, windows: list[slice]) -> View:
    """As much of the view, around its centre, as can be read in these windows within the limit."""
    if not source.chunks:
        return view
    chunk = {dim: max(sizes) for dim, sizes in source.chunksizes.items()} | source.encoding.get("preferred_chunks", {})
    step = chunk[source.dims[-1]]
    channels = step * sum((window.stop - 1) // step - window.start // step + 1 for window in windows)
    spans = {dim: part for dim, part in view.items() if isinstance(part, slice)}
    pixels = np.prod([spans[dim].stop if dim in spans else chunk[dim] for dim in view], dtype=float)
    cost = pixels * channels * source.dtype.itemsize
    if cost <= _ION_IMAGE_BYTES or not spans:
        return view
    share = (_ION_IMAGE_BYTES / cost) ** (1 / len(spans))
    margins = {dim: int(part.stop * (1 - share) / 2) // part.step * part.step for dim, part in spans.items()}
    return view | {dim: slice(margins[dim], part.stop - margins[dim], part.step) for dim, part in spans.items()}
