"""From a sheet with the columns source and genotype to each ion's mean by genotype. Usage: genotypes.py SHEET FOLDER"""

import sys
from pathlib import Path

import pandas as pd

import daskdeconv

sheet = sys.argv[1]
folder = Path(sys.argv[2])

daskdeconv.run_study(sheet, folder / "study.zarr", cubes=False)  # finished sections are not fitted again
daskdeconv.export(folder / "study.zarr", folder / "means.csv", means=True, normalize="tic")

# The sections are the replicates, and not their pixels.
means = pd.read_csv(folder / "means.csv")
groups = means.filter(["genotype", "region"])
table = means.loc[:, "pixels":].drop(columns="pixels").groupby([groups[name] for name in groups], dropna=False).mean().T
table.to_csv(folder / "by_genotype.csv", index_label="mz")
print(table)
