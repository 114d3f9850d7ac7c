"""Lazy xarray in, lazy xarray out."""
