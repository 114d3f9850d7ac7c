"""Several images on one list of features."""
