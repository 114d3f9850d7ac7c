"""Spectra and images with a known truth, and scores against it."""
