"""The joint fit, mapped over a cube."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from daskdeconv.cube.block import Block
from daskdeconv.cube.checks import checked_cube
from daskdeconv.cube.mapping import SUMS, Findings, PixelMap, map_pixels
from daskdeconv.cube.outputs import (
    BASELINE,
    DIAGNOSTICS,
    PEAK,
    PEAK_CUBES,
    TABLE,
    TABLE_BESIDE_CUBES,
    TIC,
    as_outputs,
    is_fitted,
)
from daskdeconv.cube.points import is_centroided
from daskdeconv.cube.sampling import sample_for_settings
from daskdeconv.errors import InputError
from daskdeconv.keywords import SettingsKeywords, takes_settings
from daskdeconv.model.fit.fitting import fit_spectra, most_peaks
from daskdeconv.model.instrument.estimation import resolve_settings
from daskdeconv.model.misfit import clipping_warning
from daskdeconv.model.result import Fits
from daskdeconv.numerics.sums import Sums
from daskdeconv.settings import Settings, with_changes
from daskdeconv.version import __version__

Survey = Callable[[Block, Fits], Sums]


def _fit(mz: np.ndarray, settings: Settings, length: int, survey: Survey | None, block: Block) -> dict[str, Any]:
    fits = fit_spectra(block.spectra, mz, settings)
    sums: Sums = {"fitted_pixels": int(is_fitted(fits.status).sum()), "clipped_pixels": int(fits.is_clipped.sum())}
    if survey:
        sums = {**sums, **survey(block, fits)}
    return as_outputs(fits, mz, settings, length) | {"tic": block.tic, SUMS: sums}


def _findings(sums: Sums) -> Findings:
    warning = clipping_warning(int(sums.get("clipped_pixels", 0)), int(sums.get("fitted_pixels", 0)))
    return Findings(warnings=(warning,) if warning else ())


def deconvolution_map(
    mz: np.ndarray, settings: Settings, *, cubes: bool = True, survey: Survey | None = None
) -> PixelMap:
    """The fit with resolved settings, as a function of pixels. `survey` gives the sums of spectra and their fits."""
    attrs = {"daskdeconv_version": __version__, "settings": settings.model_dump_json()}
    outputs = DIAGNOSTICS | TABLE
    if cubes:
        baseline = replace(BASELINE, compression="sparse") if settings.zero_baseline else BASELINE
        outputs = PEAK_CUBES | {"baseline": baseline} | DIAGNOSTICS | TABLE_BESIDE_CUBES
    length = most_peaks(mz, settings)
    function = partial(_fit, mz, settings, length, survey)
    axes: dict[str, Any] = {"mz": mz, PEAK: range(length)}
    return PixelMap(function, outputs | TIC, axes, attrs, takes_points=bool(settings.zero_baseline), findings=_findings)


def has_peaks(result: xr.Dataset) -> bool:
    """Whether a Dataset holds peaks, as cubes or as a table."""
    return "status" in result and ("peaks" in result or "table_mz" in result)


def stored_settings(result: xr.Dataset) -> Settings:
    """The resolved settings that made a result."""
    if not isinstance(result, xr.Dataset) or "settings" not in result.attrs or not has_peaks(result):
        raise InputError("This is not a result with its attributes. Pass the Dataset from deconvolve or run.")
    return Settings.model_validate_json(result.attrs["settings"])


def check_profile(cube: xr.DataArray) -> None:
    if is_centroided(cube):
        raise InputError(
            "These spectra are centroided: their peaks are already picked, so there is no shape or baseline left to "
            "fit. Use run, which takes them as given and can make their ion images, or export the data from the "
            "instrument's software as profile spectra."
        )


@takes_settings
def estimate(cube: xr.DataArray, *, settings: Settings | None = None, **options: Unpack[SettingsKeywords]) -> Settings:
    """Choose the settings that are not given, from a bounded and deterministic sample of the cube.

    Parameters
    ----------
    cube
        Spectra along the dimension ``mz``.
    settings
        What is already known. The keywords below take precedence.
    **options

    Returns
    -------
    Settings
        With ``fwhm`` as knots, and all else that is learned of the instrument filled in. They reproduce the run.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import daskdeconv
    >>> mz = np.arange(1000, 1200, 0.1)
    >>> peaks = sum(500 * np.exp2(-4 * ((mz - apex) / 0.8) ** 2) for apex in range(1010, 1200, 20))
    >>> spectra = np.random.default_rng(0).normal(50 + peaks, 1, (4, len(mz)))
    >>> settings = daskdeconv.estimate(xr.DataArray(spectra, {"mz": mz}, ("spectrum", "mz")))
    >>> round(settings.fwhm[0][1], 1)
    0.8
    """
    given = with_changes(settings, **options)
    checked = checked_cube(cube)
    check_profile(cube)
    return resolve_settings(given, cube["mz"].values, partial(sample_for_settings, checked))


@takes_settings
def deconvolve(
    cube: xr.DataArray, *, settings: Settings | None = None, **options: Unpack[SettingsKeywords]
) -> xr.Dataset:
    """Fit peaks and baseline jointly in every spectrum, lazily.

    Parameters
    ----------
    cube
        Spectra along the dimension ``mz``, in any dimension order and chunking.
    settings
        What is already known. The keywords below take precedence, and the rest is estimated at once, as by `estimate`.
    **options

    Returns
    -------
    xarray.Dataset
        Per channel, with a rising ``mz`` as the last dimension: ``baseline``, and at each peak's nearest channel its
        height in ``peaks``, with ``peak_offset``, ``peak_snr``, ``peak_fwhm``, ``peak_tail``, ``peak_mz_error`` and
        ``peak_area_error``. Per pixel: ``status``, ``n_peaks``, ``noise``, ``residual_rms``, ``kkt_residual``,
        ``misfit`` and ``tic``.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import daskdeconv
    >>> mz = np.arange(1000, 1040, 0.1)
    >>> spectra = np.random.default_rng(0).normal(50 + 500 * np.exp2(-4 * (mz - 1020) ** 2), 1, (3, len(mz)))
    >>> cube = xr.DataArray(spectra, {"mz": mz}, ("spectrum", "mz"))
    >>> result = daskdeconv.deconvolve(cube, fwhm=1.0, snr=6).compute()
    >>> result["peaks"].idxmax("mz").values.round(1)
    array([1020., 1020., 1020.])
    """
    resolved = estimate(cube, settings=settings, **options)
    checked = checked_cube(cube)
    return map_pixels(checked, deconvolution_map(checked["mz"].values, resolved))
