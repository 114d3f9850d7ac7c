"""The bounded part of a result that a report shows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskdeconv.cube.outputs import is_fitted
from daskdeconv.cube.summary import TYPICAL, WORST
from daskdeconv.model.result import Status
from daskdeconv.numerics.sampling import sample_rows
from daskdeconv.report.fits import Fit, describe_fit
from daskdeconv.report.ions import IonList, View, read_ions
from daskdeconv.results.gathering import DRIFT, TIC, Result
from daskdeconv.results.pixels import image_order, pixel_at, pixel_name
from daskdeconv.results.wording import counted

_MAP_SIDE = 600  # larger images are shown at every n-th pixel
_LIST_ROWS = 400
_MEAN_PEAKS = 2000
_EXAMPLES_PER_KIND = 3
_SAMPLED_PIXELS = 24
_DIAGNOSTICS = ["status", "n_peaks", "noise", "residual_rms", "misfit", TIC, DRIFT]


class Overview(NamedTuple):
    diagnostics: xr.Dataset  # of every pixel, loaded
    view: View  # the pixels in the maps, or in the list
    mean: Fit | None
    ions: dict[str, IonList]  # by kind
    examples: dict[str, list[Fit]]  # by kind


def read_overview(result: Result, targets: pd.DataFrame | None = None) -> Overview:
    names = [name for name in _DIAGNOSTICS if name in result.fits]
    diagnostics = result.fits[names].transpose(*image_order(result.fits["status"].dims)).compute()
    status = diagnostics["status"]
    view = choose_view(status.copy(data=is_fitted(status.values)))
    if not is_fitted(status.values).any():
        return Overview(diagnostics, view, None, {}, {})
    if result.summary is not None:
        summary = result.summary.compute()
        mean = _stored_mean(result, summary)
        examples = _stored_examples(result, summary)
    else:
        mean = _sampled_mean(result, status)
        examples = _examples_without_data(result, diagnostics)
    return Overview(diagnostics, view, mean, read_ions(result, mean, status, view, targets), examples)


def choose_view(fitted: xr.DataArray, images_in_a_row: int = 1) -> View:
    """The start of a list, or the fullest plane of an image."""
    if fitted.ndim < 2:
        return {dim: slice(0, min(size, _LIST_ROWS), 1) for dim, size in fitted.sizes.items()}
    fullest = fitted.values.sum(axis=(-2, -1)).argmax()
    plane = pixel_at({dim: fitted.sizes[dim] for dim in fitted.dims[:-2]}, int(fullest))
    step = -(-max(fitted.shape[-2:]) * images_in_a_row // _MAP_SIDE)
    return {**plane, **{dim: slice(0, fitted.sizes[dim], step) for dim in fitted.dims[-2:]}}


def _mean_fit(result: Result, remark: str, spectrum: np.ndarray, baseline: np.ndarray | None) -> Fit:
    """A mean spectrum with its tallest peaks marked: the features if there are any, or else its own maxima."""
    mz = result.fits["mz"].values
    signal = np.nan_to_num(spectrum if baseline is None else spectrum - baseline)
    if result.ions is not None and result.ions.size:
        positions = np.sort(result.ions["mz"].values)
    else:
        positions = _tallest_maxima(mz, signal, result.fwhm_at(mz))
    curves = {"mean": spectrum} if baseline is None else {"mean": spectrum, "baseline": baseline}
    return Fit("Mean spectrum", remark, curves, positions, np.interp(positions, mz, signal), result.fwhm_at(positions))


def _tallest_maxima(mz: np.ndarray, signal: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    """Where `signal` is highest within most of a peak width, and clear of its own scatter."""
    scatter = 1.48 * np.median(np.abs(signal - np.median(signal)))
    inner = signal[1:-1]
    maxima = 1 + np.flatnonzero((inner > signal[:-2]) & (inner >= signal[2:]) & (inner > 4 * scatter))
    starts, stops = np.searchsorted(mz, mz[maxima] + np.outer((-0.7, 0.7), fwhm[maxima]))
    tops = maxima[[signal[at] >= signal[a:b].max() for at, a, b in zip(maxima, starts, stops, strict=True)]]
    return np.sort(mz[tops[np.argsort(-signal[tops])[:_MEAN_PEAKS]]])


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
    status = result.fits["status"]
    pixel = pixel_at(status.sizes, flat_index)
    fitted = result.fits[pixel].drop_vars(["peak_snr", "kkt_residual"], errors="ignore")
    if stored is not None:
        fitted = fitted.assign(baseline=("mz", stored["baseline"].values))
    data = None if stored is None else stored["spectrum"].values
    return describe_fit(pixel_name(status, pixel), fitted.compute(), result.settings, data)


def _sampled_mean(result: Result, status: xr.DataArray) -> Fit:
    """Without a summary there are no data, but the fitted curves of some pixels tell much the same."""
    in_order = status.transpose(*result.fits["status"].dims).values
    fitted = np.flatnonzero(is_fitted(in_order))
    fits = [_example(result, flat) for flat in fitted[sample_rows(len(fitted), _SAMPLED_PIXELS)]]
    means = {name: np.mean([fit.curves[name] for fit in fits], axis=0) for name in fits[0].curves}
    return _mean_fit(result, f"The mean of {counted(len(fits), 'fitted curve')}", means["fit"], means.get("baseline"))


def _examples_without_data(result: Result, diagnostics: xr.Dataset) -> dict[str, list[Fit]]:
    flat = diagnostics.transpose(*result.fits["status"].dims)
    status, residual, noise = (flat[name].values.ravel() for name in ("status", "residual_rms", "noise"))
    fitted = np.flatnonzero(is_fitted(status))
    misfit = residual[fitted] / np.maximum(noise[fitted], np.finfo(np.float32).eps * residual[fitted] + 1e-30)
    ranked = fitted[np.lexsort((misfit, status[fitted] == Status.NOT_CONVERGED))]
    worst = ranked[::-1][: min(_EXAMPLES_PER_KIND, len(ranked) // 2)]
    typical = ranked[sample_rows(len(ranked) - len(worst), _EXAMPLES_PER_KIND)]
    return {"typical": [_example(result, at) for at in typical], "worst": [_example(result, at) for at in worst]}
