"""The zarr store that a run writes."""
