"""What is learned once, from a sample of spectra."""
