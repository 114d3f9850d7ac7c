"""Small simulated images for the tests of pipelines and of the examples."""

import xarray as xr

from daskdeconv.io.export.imzml import write_profile_imzml
from daskdeconv.simulation.spectra import simulate_tissue


def make_slide(seed=0):
    """8 x 10 pixels, of which the corners are not measured."""
    tissue = simulate_tissue(seed, shape=(8, 10), channels=1500, peaks=12)
    coords = {"y": range(1, 9), "x": range(1, 11), "mz": tissue.mz}
    return xr.DataArray(tissue.intensity, coords, ("y", "x", "mz"), "intensity", {"name": "slide"})


def write_slide(path, seed=0):
    tissue = simulate_tissue(seed, shape=(8, 10), channels=4000, peaks=20)
    write_profile_imzml(path, tissue.mz, tissue.scan(), {"pixel_size_x_um": 50, "pixel_size_y_um": 50})
    return path
