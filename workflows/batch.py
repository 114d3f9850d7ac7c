"""One recipe and one list of features for many slides. Usage: batch.py RECIPE FOLDER IMAGE..."""

import sys
from pathlib import Path

import pandas as pd
import xarray as xr

from daskdeconv import Pipeline, steps

recipe, folder, slides = Pipeline.load(sys.argv[1]), Path(sys.argv[2]), [Path(name) for name in sys.argv[3:]]
if len({slide.stem for slide in slides}) < len(slides):
    sys.exit("The slides need different names, since the results are named after them.")

# The first slide's features serve for all, so that the slides can be compared ion by ion.
features, means = None, {}
for slide in slides:
    store = folder / f"{slide.stem}.zarr"
    Pipeline(*recipe, steps.IonImages(features)).run(slide, store, baseline=False)  # finished slides are not redone
    heights = xr.open_zarr(store, group="ions")["height"]
    features = heights["mz"].values
    means[slide.stem] = heights.mean(heights.dims[:-1]).values

table = pd.DataFrame(means, index=pd.Index(features, name="mz"))
table.to_parquet(folder / "mean_heights.parquet")
print(table)
