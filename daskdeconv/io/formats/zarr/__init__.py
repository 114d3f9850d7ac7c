"""Cubes in zarr stores, whoever wrote them."""
