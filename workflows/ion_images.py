"""From a slide to one image per ion, for overlay on histology. Usage: ion_images.py IMAGE FOLDER"""

import sys
from pathlib import Path

import daskdeconv
from daskdeconv import Pipeline, steps

source, folder = sys.argv[1], Path(sys.argv[2])
store = folder / "result.zarr"

pipeline = Pipeline(steps.Align(), steps.Deconvolve(), steps.IonImages())
pipeline.run(source, store, baseline=False)  # if this is interrupted, run the script again

daskdeconv.export(store, folder / "ions.ome.tif")
daskdeconv.export(store, folder / "features.csv", features=True)
daskdeconv.write_report(store, folder / "report.html")
