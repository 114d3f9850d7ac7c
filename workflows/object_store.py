"""From imzML in a bucket to a result in a bucket. Usage: object_store.py SOURCE_URL TARGET_URL

Needs the extra `s3` or `gcs`. Credentials come from the environment or the provider's own files, here and on each
worker. Set DASK_SCHEDULER_ADDRESS to use a cluster near the bucket.
"""

import sys

import xarray as xr

import daskdeconv

source, target = sys.argv[1:]
daskdeconv.run(source, target, baseline=False)  # run again, it resumes

# Reading needs no daskdeconv, and fetches only the chunks that it touches.
mean = xr.open_zarr(target, group="summary")
strongest = float((mean["mean_spectrum"] - mean["mean_baseline"]).idxmax().compute())
image = xr.open_zarr(target)["peaks"].sel(mz=slice(0.999 * strongest, 1.001 * strongest)).sum("mz")
print(f"The strongest ion, at m/z {strongest:.1f}, has a peak in {int((image > 0).sum()):,} pixels.")
