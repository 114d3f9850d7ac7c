"""Deconvolve an image and list its tallest peaks. Usage: first_fit.py IMAGE"""

import sys

import daskdeconv

cube = daskdeconv.open_cube(sys.argv[1])
settings = daskdeconv.estimate(cube)
print(settings)

result = daskdeconv.deconvolve(cube, settings=settings)  # lazy: nothing is solved yet
print(daskdeconv.peak_table(result).nlargest(10, "height").compute().to_string())
