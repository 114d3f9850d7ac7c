"""Compiling every kernel ahead of its first use, by using it."""

import warnings

import dask
import numpy as np
import xarray as xr

from daskdeconv.pipeline.aligning import Align
from daskdeconv.pipeline.fitting_steps import Deconvolve, IonImages
from daskdeconv.pipeline.intensity_steps import Smooth
from daskdeconv.pipeline.pipeline import Pipeline
from daskdeconv.simulation.spectra import simulate_tissue


def compile_kernels() -> None:
    """Compile them, or load them from the cache. Processes that are started later then need not."""
    tissue = simulate_tissue(0, shape=(4, 5), channels=1500, peaks=12)
    dense = xr.DataArray(tissue.intensity, {"mz": tissue.mz}, ("y", "x", "mz"))
    above = dense - dense.rolling(mz=75, center=True, min_periods=1).median()
    sparse = above.where(~(above < 3 * abs(above).median()), 0)
    pipelines = [
        Pipeline(Deconvolve(), IonImages()),
        Pipeline(Align(), Deconvolve()),
        Pipeline(Align(), Smooth()),
        Pipeline(Deconvolve(refine=False)),
    ]
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
        for cube in (dense, sparse):
            for dtype in (np.float32, np.float64):
                for pipeline in pipelines:
                    pipeline(cube.astype(dtype)).compute()
