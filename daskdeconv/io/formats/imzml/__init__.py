"""imzML: an XML index, and a binary file of spectra beside it."""
