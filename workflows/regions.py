"""From an image to a map of its regions, with scanpy. Usage: regions.py IMAGE FOLDER [REGIONS]

It needs `pip install scanpy`. Try it on daskdeconv-demo/tissue.imzML, which `daskdeconv demo` writes.
"""

import sys
from pathlib import Path

import scanpy as sc
from sklearn.cluster import KMeans

import daskdeconv

source = sys.argv[1]
folder = Path(sys.argv[2])
regions = int(sys.argv[3]) if len(sys.argv) > 3 else 4

daskdeconv.run(source, folder / "result.zarr", ion_images=True, baseline=False)
daskdeconv.export(folder / "result.zarr", folder / "ions.h5ad")

pixels = sc.read_h5ad(folder / "ions.h5ad")
sc.pp.scale(pixels)
sc.pp.pca(pixels, n_comps=2 * regions)
pixels.obs["region"] = KMeans(regions, n_init=10, random_state=0).fit_predict(pixels.obsm["X_pca"]).astype(str)
pixels.obs.to_csv(folder / "regions.csv")

axes = sc.pl.embedding(pixels, "spatial", color="region", marker="s", show=False)
axes.set_aspect("equal")
axes.invert_yaxis()
axes.figure.savefig(folder / "regions.png", bbox_inches="tight")
