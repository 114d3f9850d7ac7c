"""Small inputs and stored results, for the tests of reports and of the command line."""

import numpy as np
import xarray as xr

from daskdeconv.io.export.imzml import write_profile_imzml
from daskdeconv.simulation.spectra import simulate_tissue

NAME = '<img src=x onerror="document.title=1"></script>[bold]µ & {{ 7 * 7 }}'
TISSUE = simulate_tissue(shape=(9, 12), channels=1500, peaks=9)
LEFT, TOP = 21, 5  # the coordinates of the first column and row
REGIONS = np.array([["10"] * 4 + [""] * 3 + ["2"] * 3 + ["=edge"] * 2] * 9, object)
LABELS = ["=1+1", "-2.txt", "@cmd", " +x", 'a "b", c\nd', "<i>µ</i>"]


def write_tissue(path):
    pixels = (((x + LEFT - 1, y + TOP - 1), intensity) for (x, y), intensity in TISSUE.scan())
    write_profile_imzml(path, TISSUE.mz, pixels, {"name": NAME, "pixel_size_x_um": 20, "pixel_size_y_um": 12.5})
    return path


def list_of_spectra():
    intensity = TISSUE.intensity[4, 3 : 3 + len(LABELS)]
    return xr.DataArray(intensity, {"spectrum": LABELS, "mz": TISSUE.mz}, attrs={"name": NAME})


def volume():
    plane = TISSUE.intensity[:3, :4]
    coords = {"z": [2, 3], "y": [1, 2, 3], "x": [1, 2, 3, 4], "mz": TISSUE.mz}
    return xr.DataArray(np.stack([plane * np.nan, plane]), coords).chunk(z=1, y=2)
