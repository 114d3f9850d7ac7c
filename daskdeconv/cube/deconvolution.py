"""The joint fit, mapped over a cube."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.mapping import Output, PixelMap, map_pixels
from daskdeconv.cube.sampling import sample_spectra
from daskdeconv.errors import InputError
from daskdeconv.model.fit.fitting import fit_spectra
from daskdeconv.model.instrument.estimation import resolve_settings
from daskdeconv.model.result import Status
from daskdeconv.settings import Settings, with_changes
from daskdeconv.version import __version__

_FLAGS = {
    "flag_values": [status.value for status in Status],
    "flag_meanings": " ".join(status.name.lower() for status in Status),
}
OUTPUTS = {
    "peaks": Output("float32", attrs={"long_name": "peak height, at the channel nearest to the apex"}),
    "peak_offset": Output("float32", attrs={"long_name": "m/z of the apex minus m/z of the channel"}),
    "peak_snr": Output("float32", attrs={"long_name": "peak height over the noise on it"}),
    "baseline": Output("float32", attrs={"long_name": "baseline"}),
    "status": Output("uint8", None, Status.PENDING.value, {"long_name": "outcome of the fit", **_FLAGS}),
    "n_peaks": Output("int32", None, 0, {"long_name": "number of peaks"}),
    "noise": Output("float32", None, attrs={"long_name": "typical standard deviation of the noise"}),
    "residual_rms": Output("float32", None, attrs={"long_name": "root mean square of the residual"}),
    "kkt_residual": Output("float32", None, attrs={"long_name": "relative violation of the optimality conditions"}),
}


def _fit(mz: np.ndarray, settings: Settings, spectra: np.ndarray) -> dict[str, np.ndarray]:
    fits = fit_spectra(spectra, mz, settings)
    peaks = fits.peaks
    per_peak = {"peaks": peaks.height, "peak_offset": peaks.mz - mz[peaks.channel], "peak_snr": peaks.snr}
    return fits._asdict() | {name: fits.on_channels(values) for name, values in per_peak.items()}


def deconvolution_map(mz: np.ndarray, settings: Settings) -> PixelMap:
    """The fit with resolved settings, as a function of pixels."""
    attrs = {"daskdeconv_version": __version__, "settings": settings.model_dump_json()}
    return PixelMap(partial(_fit, mz, settings), OUTPUTS, {"mz": mz}, attrs)


def stored_settings(result: xr.Dataset) -> Settings:
    """The resolved settings that made a result."""
    if not isinstance(result, xr.Dataset) or "settings" not in result.attrs or not {"peaks", "status"} <= set(result):
        raise InputError("This is not a result with its attributes. Pass the Dataset from deconvolve or run.")
    return Settings.model_validate_json(result.attrs["settings"])


def estimate(cube: xr.DataArray, *, settings: Settings | None = None, **options: Any) -> Settings:
    """Choose the settings that are not given, from a bounded and deterministic sample of the cube.

    Parameters
    ----------
    cube
        Spectra along the dimension ``mz``.
    settings, **options
        What is already known, whole or as keywords. Keywords take precedence.

    Returns
    -------
    Settings
        With ``fwhm`` as knots, and ``shape`` and ``mu`` filled in. They reproduce the run.
    """
    given, checked = with_changes(settings, **options), checked_cube(cube)
    if cube.attrs.get("spectrum_type") == "centroid":
        raise InputError(
            "These spectra are centroided: their peaks are already picked, so there is no shape or baseline left to "
            "fit. Export the data from the instrument's software as profile spectra."
        )
    return resolve_settings(given, cube["mz"].values, partial(sample_spectra, checked))


def deconvolve(cube: xr.DataArray, *, settings: Settings | None = None, **options: Any) -> xr.Dataset:
    """Fit peaks and baseline jointly in every spectrum, lazily.

    Parameters
    ----------
    cube
        Spectra along the dimension ``mz``, in any dimension order and chunking.
    settings, **options
        See `Settings`. What is not given is estimated at once, as by `estimate`.

    Returns
    -------
    xarray.Dataset
        ``peaks``, ``peak_offset``, ``peak_snr`` and ``baseline`` per channel, and ``status``, ``n_peaks``, ``noise``,
        ``residual_rms`` and ``kkt_residual`` per pixel. ``mz`` is the last dimension, and rises.
    """
    resolved, checked = estimate(cube, settings=settings, **options), checked_cube(cube)
    return map_pixels(checked, deconvolution_map(checked["mz"].values, resolved))
