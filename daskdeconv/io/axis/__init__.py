"""The m/z axis of a source, and the kind of its spectra."""
